"""The schooling model on the common interface."""

from collections.abc import Mapping, Sequence
from typing import Literal

import jax
import jax.numpy as jnp
from jax.numpy import exp, log

from gge.modelling.declarations import Column, Parameter, Setup, Unknown
from gge.modelling.model import Model
from gge.modelling.values import Named, Values
from gge.models.schooling import authors, equations as eq, setups
from gge.models.schooling.second_order import curvatures
from gge.models.sectors import declarations as shared, inversion
from gge.models.sectors.demand import SEXES, ByName, market_hours, structure, time_summary
from gge.models.sectors.model import Sectors, check_elasticities

_PARAMETERS = {
    "hat_c": Parameter(0.2, "[0, inf)", "subsistence consumption, in the units of (F.2)"),
    "beta_f": Parameter(0.2, "(0, inf)", "women's disutility of a year in school"),
    "tbeta": Parameter(0.45, "(0, inf)", "women's disutility of school over men's"),
    **shared.PARAMETERS,
    # Lower than in `sectors`, because human capital now makes part of modern productivity.
    **{k: Parameter(z, "(0, inf)", shared.PARAMETERS[k].doc) for k, z in (("Z_ArAh", 0.1), ("Z_SrSh", 0.15))},
    "Z_Sr": Parameter(1.0, "(0, inf)", "productivity of modern services"),
    "nu": Parameter(0.58, "(0, 1)", "curvature of human capital in schooling"),
    "zeta": Parameter(0.32, "(0, inf)", "return to schooling"),
    "rho": Parameter(0.04, "(0, inf)", "discount rate"),
    "T": Parameter(60.0, "(0, inf)", "years of life from the start of school", from_data=True),
}
_YEARS = {f"schooling_{g}": f"{who}'s years of schooling" for g, who in shared.WHO.items()}
_SUBSISTENCE = "subsistence over consumption"


class Schooling(Model):
    """Schooling, structural change and the wage gap across income groups (Karapanagiotis and Reimers 2023)."""

    closure: Literal["consistent", "appendix", "authors"] = "consistent"
    years: Literal["chosen", "none"] = "chosen"

    label = "group"
    data = Sectors.data
    data_note = shared.ILLUSTRATIVE
    parameters = _PARAMETERS
    columns = shared.COLUMNS | {
        "schooling_f": Column("(0, inf)", _YEARS["schooling_f"], aliases=("sf",)),
        "schooling_m": Column("(0, inf)", _YEARS["schooling_m"], aliases=("sm",)),
        "subsistence_share": Column("[0, 1)", _SUBSISTENCE, aliases=("gamma",)),
    }
    factors = shared.FACTORS | {"subsistence": ("hat_c",), "school_costs": ("beta_f", "tbeta"), "life": ("T",)}
    reform = {"hat_c": 0.0}
    time_use = shared.TIME_USE
    glossary = (
        shared.GLOSSARY
        | _YEARS
        | {
            "schooling_ratio": "women's years of schooling over men's",
            "subsistence_share": _SUBSISTENCE,
            "budget_gap": "purchases less earnings, as a share of purchases",
            "time_constraint_gap_f": "women's hours over their endowment, less one",
            "time_constraint_gap_m": "the same for the hours that men's optimality conditions imply",
            "curvature_min": "smaller eigenvalue of the Hessian of utility in the two schooling choices",
            "curvature_max": "larger eigenvalue; if positive, the root is not the couple's optimum",
        }
    )

    @property
    def _in_school(self) -> Sequence[str]:
        return SEXES if self.years == "chosen" else ()

    @property
    def unknowns(self) -> Mapping[str, Unknown]:
        years = {f"schooling_{g}": Unknown(8.0, "(0, inf)", _YEARS[f"schooling_{g}"]) for g in self._in_school}
        return {**Sectors.unknowns, **years}

    @property
    def headline(self) -> Sequence[str]:
        return ("wage_ratio", *(f"schooling_{g}" for g in self._in_school), "market_ratio")

    def _years(self, x: Values) -> ByName:
        return {g: x[f"schooling_{g}"] if self._in_school else jnp.zeros(()) for g in SEXES}

    def _allocation(self, x: Values, p: Values) -> eq.Allocation:
        if self.closure == "authors":
            return authors.allocate(x.wage_ratio, self._years(x), p)
        return eq.allocate(x.wage_ratio, self._years(x), p, self.closure == "consistent")

    def _benefit(self, a: eq.Allocation, x: Values, p: Values, g: str) -> jax.Array:
        home_services = authors.home_services(a) if self.closure == "authors" else a.demand.share["Sh"]
        return eq.schooling_benefit(a, x[f"schooling_{g}"], p, g, home_services)

    def conditions(self, x: Values, p: Values) -> Named:
        a = self._allocation(x, p)
        wage = authors.wage_condition(a, p) if self.closure == "authors" else eq.wage_condition(a, p)  # (D.23)
        return {"wage_equation": wage} | {
            f"school_margin_{g}": log(self._benefit(a, x, p, g) / eq.schooling_cost(p, g))  # (E.2), (E.3)
            for g in self._in_school
        }

    def outcomes(self, x: Values, p: Values) -> Named:
        a, years = self._allocation(x, p), self._years(x)
        found = {"wage_ratio": x.wage_ratio} | {f"schooling_{g}": years[g] for g in SEXES}
        found |= {"subsistence_share": a.subsistence_share} | a.hours | time_summary(a.hours)
        found |= structure(a.demand, p) | dict(eq.gaps(a, p))
        if self._in_school:
            found["schooling_ratio"] = years["f"] / years["m"]
            found["curvature_min"], found["curvature_max"] = curvatures(a, years, p)
        return found

    def identities(self, x: Values, p: Values) -> Named:
        return eq.gaps(self._allocation(x, p), p) if self.closure == "consistent" else {}

    def check_parameters(self, p: Values) -> Named:
        return check_elasticities(p)

    def check_solution(self, x: Values, p: Values) -> Named:
        return {
            "consumption must exceed subsistence": self._allocation(x, p).subsistence_share < 1,
            **self._within_life(x, p),
        }

    def _within_life(self, x: Values, p: Values) -> Named:
        return {f"schooling_{g} must be below the horizon T": x[f"schooling_{g}"] < p.T for g in self._in_school}

    def cautions(self, x: Values, p: Values) -> Named:
        if not self._in_school:
            return {}
        text = (
            "the schooling conditions mark a saddle, not the couple's optimum (curvature_max > 0), so "
            "comparative statics can have surprising signs"
        )
        return {text: curvatures(self._allocation(x, p), self._years(x), p)[1] > 0}

    # Calibration

    @property
    def calibration(self) -> Setup:
        if not self._in_school:
            own = Sectors.calibration
            return Setup(("hat_c", *own.free), (*own.targets, "subsistence_share"))
        # Where Walras' law holds, the other nine targets imply the wage ratio.
        targets = setups.TARGETS[:-1] if self.closure == "consistent" else setups.TARGETS
        return Setup((*setups.FREE, "tbeta"), targets)

    @property
    def setups(self) -> Mapping[str, Setup]:
        return setups.SETUPS if self._in_school else {}

    def check_data(self, d: Values) -> Named:
        checks = dict(inversion.check_shares(d)) | dict(self._within_life(d, d))
        for g in self._in_school:
            text = f"schooling_{g} must be low enough for one more year to raise lifetime earnings"
            checks[text] = (eq.net_return(d[f"schooling_{g}"], d) > 0) | (d[f"schooling_{g}"] >= d.T)
        return checks

    def moments(self, d: Values) -> Named:
        ratio = {"schooling_ratio": d.schooling_f / d.schooling_m} if self._in_school else {}
        return dict(Sectors().moments(d)) | ratio

    def _careers(self, d: Values) -> eq.Careers:
        return eq.careers(d.wage_ratio, self._years(d), d, self.closure == "consistent")

    def measured(self, d: Values) -> Named:
        life = self._careers(d)
        at_home = life.earning_power["f"] / life.earning_power["m"]
        modern = (at_home * life.wedge["m"] / life.wedge["f"]) ** (1 / d.eta)  # (B.3)
        if self.closure == "authors":
            modern = authors.modern_weight_factor(life)
        found = inversion.female_weights(d, modern, at_home)
        if self._in_school:
            hours, years = inversion.observed_hours(d), self._years(d)
            gain = {g: exp(d.rho * s) * eq.net_return(s, d) * market_hours(hours, g) for g, s in years.items()}
            found["tbeta"] = life.home_ratio * gain["f"] / gain["m"]  # (E.5)
        return found

    def start(self, d: Values) -> Named:
        life = self._careers(d)
        found = inversion.rough_start(d, life.earning_power["f"])
        found["varphi"] /= 1 - d.subsistence_share
        # Given those, hat_c and beta_f are scaled so that the observed wage ratio and years nearly solve the model.
        names = [name for name in self.parameters if name not in found]
        rough = {name: d[name] for name in names} | found
        per_unit = self._allocation(d, Values(rough | {"hat_c": 1e-6})).subsistence_share / 1e-6
        found["hat_c"] = rough["hat_c"] = d.subsistence_share / per_unit
        if self._in_school:
            a = self._allocation(d, Values(rough))
            found["beta_f"] = self._benefit(a, d, d, "f")
        return found

    def closed_form(self, d: Values) -> Named:
        if self.closure != "consistent":
            return {}
        life, hours, gamma = self._careers(d), inversion.observed_hours(d), d.subsistence_share
        found, at_data, leisure_share = inversion.invert(d, life.home_ratio, life.earning_power["f"])
        spending = hours["Lf_Sr"] / (at_data.female["Sr"] * at_data.share["Sr"])
        found["varphi"] = leisure_share / (1 - gamma)
        found["hat_c"] = gamma * spending * eq.goods_per_hour(life, at_data, d)
        if self._in_school:
            a = eq.Allocation(life, at_data, hours, spending, gamma, d.Lm)
            found["beta_f"] = self._benefit(a, d, d, "f")
            found["tbeta"] = found["beta_f"] / self._benefit(a, d, d, "m")
        return found
