"""The technology model on the common interface."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal, NamedTuple, Self

import jax
from jax.numpy import exp, log
from jax.typing import ArrayLike

from gge.modelling.declarations import Parameter, Setup
from gge.modelling.model import Model
from gge.modelling.values import Named, Values
from gge.models.technology import declarations as declared, equations as eq, utility
from gge.models.technology.closed_form import closed_form
from gge.models.technology.equations import SEXES, BySex


class _Economy(NamedTuple):
    """Everything that is explicit once wages and hours are known."""

    wage: BySex
    hired: BySex
    firms: eq.Firms
    goods: dict[str, jax.Array]


class Technology(Model):
    """Firms' technology choice, home production and gender gaps (Shirai, Nagamachi and Eguchi 2013)."""

    technology: Literal["chosen", "frozen"] = "chosen"
    effort: Literal["fixed", "chosen"] = "fixed"
    capital: bool = False
    leisure: Literal["separable", "composite"] = "separable"
    taxes: Literal["common", "by_sex"] = "common"

    label = "country"
    base = "US"
    decompose_options = {"technology": "frozen"}
    data = Path(__file__).with_name("data.csv")
    errors_note = (
        "The bundled standard errors are S.D./sqrt(n) of the hours in Tables 10 and 11. They leave out "
        "correlations, survey design and the error in wages, output, skills and taxes. Some printed S.D.s "
        "look misprinted (0.308 for US wives' market hours, where the range allows 0.287). Those of single "
        "women's market hours are far too small in the Netherlands (0.013), Italy (0.024) and the UK (0.032), "
        "against 0.12-0.17 elsewhere, and so are the standard errors built on them. Japan has none."
    )
    welfare_note = (
        "A couple here divides its consumption by fixed weights, so a wife's share does not rise with her earnings. "
        "Whatever draws her into the market can therefore leave her worse off, and her husband better off. That is "
        "a property of the model. With bargaining, as in gge's marriage, her share moves with her wage."
    )
    unknowns = declared.UNKNOWNS
    columns = declared.COLUMNS
    glossary = declared.GLOSSARY
    headline = ("wage_gap", "time_gap_single", "time_gap_couple")
    time_use = {
        who: {"market": f"market_{person}", "home": f"home_{person}"} for person, who in declared.PEOPLE.items()
    }

    @property
    def sets(self) -> Mapping[str, Sequence[str]]:
        return {"sex": SEXES} if self.taxes == "by_sex" else {}

    @property
    def element_names(self) -> Mapping[str, str]:
        return {"tau_l": "tau_l_{sex}"} if self.taxes == "by_sex" else {}

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        return (
            declared.FIRMS
            | (declared.COMPOSITE_LEISURE if self.leisure == "composite" else declared.SEPARABLE_LEISURE)
            | declared.HOUSEHOLDS
            | (declared.CHOSEN_EFFORT if self.effort == "chosen" else {})
            | declared.COUNTRY
            | (declared.TAXES_BY_SEX if self.taxes == "by_sex" else {})
            | (declared.CAPITAL if self.capital else {})
        )

    def _economy(self, x: Values, p: Values) -> _Economy:
        wage, hired = {s: x[f"wage_{s}"] for s in SEXES}, eq.labour(x, p)
        log_ratio = eq.log_chosen_ratio(hired, p) if self.technology == "chosen" else log(p.A_ratio)
        firms = eq.firms(hired, log_ratio, p, self.capital)
        unearned = eq.unearned_income(wage, hired, firms.output, p, self.capital)
        return _Economy(wage, hired, firms, eq.goods(x, wage, unearned, p))

    def _effort(self, x: Values, p: Values) -> BySex | None:
        return eq.chosen_effort(x, p) if self.effort == "chosen" else None

    def conditions(self, x: Values, p: Values) -> Named:
        wage, _, firms, goods = self._economy(x, p)
        of_leisure = (eq.composite_leisure if self.leisure == "composite" else eq.separable_leisure)(x, p)
        spouses = eq.couple_margins(x, wage, goods["couple"], p, self._effort(x, p), of_leisure)
        conditions = {}
        for s in SEXES:
            conditions[f"wage_{s}"] = log(wage[s]) - firms.log_wage[s]  # (3)
            single = eq.single_margins(x, wage, goods[f"single_{s}"], p, s)
            for person, margins in ((f"single_{s}", single), (f"couple_{s}", spouses[s])):
                # Positive at zero hours: someone who values leisure above the wage stays out of the market.
                conditions[f"market_{person}"] = margins.leisure - margins.market  # (6), (12)
                conditions[f"home_{person}"] = margins.leisure - margins.home  # (6), (23)
        return conditions

    def outcomes(self, x: Values, p: Values) -> Named:
        wage, hired, firms, _ = self._economy(x, p)
        found = {
            "wage_gap": p.skill_ratio * wage["m"] / wage["f"],
            **_time_gaps(x),
            "output": firms.output,
            **{name: x[name] for name in (*declared.HOURS, "wage_m", "wage_f")},
            "technology_ratio": exp(firms.log_a["m"] - firms.log_a["f"]),
            "transfer": eq.transfer(wage, hired, firms.output, p, self.capital),
        }
        if self.effort == "chosen":
            found |= {f"effort_{s}": z for s, z in eq.chosen_effort(x, p).items()}
        if self.capital:
            found["rental_rate"] = p.capital_share * firms.output / p.capital
        if self.leisure == "composite":
            found["frisch_elasticity"] = eq.frisch_elasticity(x, p)
        return found

    def identities(self, x: Values, p: Values) -> Named:
        _, _, firms, goods = self._economy(x, p)
        couples, singles = eq.population(p)
        bought = couples * goods["couple"] + sum(singles[s] * goods[f"single_{s}"] for s in SEXES)
        return {"goods_market": bought / firms.output - 1}  # (14)

    def guess(self, p: Values) -> Named:
        hours = Values({name: declared.UNKNOWNS[name].guess for name in declared.HOURS})
        firms = eq.firms(eq.labour(hours, p), 0 * p.v, p, self.capital)
        return {f"wage_{s}": exp(firms.log_wage[s]) for s in SEXES}

    def check_parameters(self, p: Values) -> Named:
        return {
            "sigma must not be 0, where the production function (1) has no limit": p.sigma != 0,
            "omega must exceed sigma": p.omega > p.sigma,
        }

    def cautions(self, x: Values, p: Values) -> Named:
        found = {}
        if self.technology == "chosen":
            text = "omega <= sigma/(1 - sigma), so the technology in (4) is not firms' optimum; raise omega"
            found[text] = p.omega <= p.sigma / (1 - p.sigma)
        if self.effort == "chosen":
            text = "omega_H <= 1/(1 - rho), so the effort in (25) is not the couple's optimum; raise omega_H"
            found[text] = p.omega_H * (1 - p.rho) <= 1
        return found

    def utilities(self, x: Values, p: Values, scale: ArrayLike) -> Named:
        made = utility.log_home_goods(x, self._economy(x, p).goods, self._effort(x, p), p)
        return utility.utilities(x, made, scale, p, self.leisure == "composite")

    def population(self, p: Values) -> Named:
        couples, singles = eq.population(p)
        married = ("couple",) if self.leisure == "composite" else ("couple_m", "couple_f")
        return {f"single_{s}": singles[s] for s in SEXES} | dict.fromkeys(married, couples)

    @property
    def tastes(self) -> Sequence[str]:
        curvatures = ("gamma", "epsilon") if self.leisure == "composite" else ("gamma",)
        return (*self._couple_preferences, "alpha_single_m", "alpha_single_f", *curvatures)

    @property
    def _couple_preferences(self) -> tuple[str, str]:
        return ("a_m", "b") if self.leisure == "composite" else ("alpha_m", "alpha_f")

    @property
    def calibration(self) -> Setup:
        singles = [f"{name}_single_{s}" for name in ("xi", "alpha") for s in SEXES]
        return Setup(("v", "B", "xi", "z_m", *self._couple_preferences, *singles), tuple(declared.COLUMNS))

    def check_data(self, d: Values) -> Named:
        return {
            f"market_{person} + home_{person} must be below 1, as shares of the day": eq.leisure(d, person) > 0
            for person in declared.PEOPLE
        }

    def moments(self, d: Values) -> Named:
        return _time_gaps(d)

    def start(self, d: Values) -> Named:
        # A neutral economy: technology that just offsets skill, so that equal hours earn equal pay. Of the
        # targets only output is looked at, because B and the weights of goods carry its unit.
        theta = d.capital_share if self.capital else 0.0
        aggregate = (d.output / d.capital**theta) ** (1 / (1 - theta)) if self.capital else d.output
        a_m = aggregate / (0.15 * eq.skill(d, "m")) / 2 ** (1 / d.sigma)
        odds = 4 * (d.output / 0.04) ** -d.eta
        weights = dict.fromkeys(("xi", "xi_single_m", "xi_single_f"), odds / (1 + odds))
        return weights | {"v": d.skill_ratio**-d.omega, "B": 2 * a_m**d.omega}

    def closed_form(self, d: Values) -> Named:
        return closed_form(d, self.capital, self.leisure == "composite")

    def calibrated_as(self) -> Self:
        # The data are an optimum of firms, and z_m + z_f = 1 pins down effort (section 4.1).
        return self.with_options(technology="chosen", effort="fixed")

    def recorded(self, x: Values, p: Values) -> Named:
        found = {"A_ratio": exp(eq.log_chosen_ratio(eq.labour(x, p), p))}
        if self.effort == "chosen":
            z_m, z_f, inputs = p.z_m, 1 - p.z_m, p.skill_ratio * x.home_couple_m / x.home_couple_f
            v_h = (z_m / z_f) ** (p.omega_H - 1) * inputs**-p.rho  # (25)
            found |= {"v_H": v_h, "B_H": z_m**p.omega_H + v_h * z_f**p.omega_H}  # (26)
        return found

    @property
    def factors(self) -> Mapping[str, Sequence[str]]:
        frozen = self.technology == "frozen"
        return {
            "technology": ("A_ratio",) if frozen else ("v",),
            "effort": ("v_H", "B_H") if self.effort == "chosen" else ("z_m",),
            "skill": ("skill_ratio",),
            "preference": (*self._couple_preferences, "alpha_single_m", "alpha_single_f"),
            "tax": ("tau_c", "tau_l", "tau_k") if self.capital else ("tau_c", "tau_l"),
            "population": ("couples", "singles_m", "singles_f"),
            # Not in the paper's experiments.
            "frontier": (*(("v", "B") if frozen else ("B",)), *(("capital", "capital_share") if self.capital else ())),
            "home_goods": ("xi", "xi_single_m", "xi_single_f"),
        }

    @property
    def reform(self) -> Mapping[str, float]:
        return {"A_ratio" if self.technology == "frozen" else "v": 1.0}

    @property
    def experiments(self) -> Sequence[Sequence[str]]:
        others = ("effort", "skill", "preference", "tax", "population")
        independent = [(factor,) for factor in ("technology", *others)]
        conditional = [("technology", factor) for factor in others]
        return [*independent, *conditional, *(("technology", f, "preference") for f in ("effort", "skill"))]


def _time_gaps(x: Values) -> Named:
    return {f"time_gap_{kind}": x[f"home_{kind}_m"] / x[f"home_{kind}_f"] for kind in ("single", "couple")}
