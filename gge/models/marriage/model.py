"""The marriage model on the common interface: allocations, bargaining and thresholds as one equilibrium."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from gge.declarations import Unknown
from gge.errors import InputError
from gge.model import Model, Named, Values
from gge.models.marriage import declarations as declared
from gge.models.marriage import matching
from gge.models.marriage.allocations import HOURS_A_WEEK, allocate, utilities
from gge.models.marriage.start import GROUPS, from_data

_FEWEST_NODES, _MOST_NODES = 8, 512


class Marriage(Model):
    """Time use, bargaining, marriage and divorce (Knowles 2012, appendix), under gge's own calibration."""

    bargaining: Literal["mixed", "fixed"] = "mixed"
    nodes: int = 64

    label = "year"
    base = "1975"
    numerical_options = ("nodes",)
    data = Path(__file__).with_name("data.csv")
    data_note = (
        "This is the appendix's model under gge's own calibration, not the paper's results: the appendix "
        "prints no parameter values, and w_m, pe, z and t1 in the bundled table are assumed, not data."
    )
    parameters = declared.PARAMETERS
    columns = declared.COLUMNS
    calibration = declared.CALIBRATION
    factors = declared.FACTORS
    glossary = declared.GLOSSARY
    headline = ("marriage_rate", "divorce_rate", "paid_wives", "paid_husbands")
    time_use = {g.replace("_", " "): {use: f"{use}_{g}" for use in ("paid", "home", "leisure")} for g in GROUPS}

    @property
    def unknowns(self) -> Mapping[str, Unknown]:
        if not _FEWEST_NODES <= self.nodes <= _MOST_NODES:
            raise InputError(f"Option nodes must be in [{_FEWEST_NODES}, {_MOST_NODES}].")
        at_nodes = np.ones(self.nodes + 2)
        found = {
            "divorce_at": Unknown(0.0, doc="divorce threshold"),
            "spread": Unknown(0.4, "(0, inf)", "marriage threshold less divorce threshold"),
            "gain_f": Unknown(at_nodes, doc="wife's gain over divorce, at each node"),
            "gain_m": Unknown(at_nodes, doc="husband's gain over divorce"),
        }
        if self.bargaining == "mixed":
            found["mu_egalitarian"] = Unknown(0.55 * at_nodes, "(0, 1)", "weight that equalises the gains")
            found["mu_nash"] = Unknown(0.55 * at_nodes, "(0, 1)", "weight that maximises their product")
        return found

    def _grid(self, x: Values, p: Values) -> matching.Grid:
        return matching.grid(x.divorce_at, x.divorce_at + x.spread, p, self.nodes)

    def _weights(self, x: Values, p: Values) -> jax.Array:
        """The husband's weight at each node. Under bargaining: as agreed, as egalitarian and as Nash's."""
        if self.bargaining == "fixed":
            return jnp.full((1, self.nodes + 2), p.mu)
        return jnp.stack([p.omega * x.mu_egalitarian + (1 - p.omega) * x.mu_nash, x.mu_egalitarian, x.mu_nash])

    def conditions(self, x: Values, p: Values) -> Named:
        at, married = self._grid(x, p), utilities(allocate(p, "c", self._weights(x, p)), p, "c")
        gain_at: dict[str, Any] = {}  # G_ij(mu), for each of the weights
        for i, taste in (("f", p.q + p.dq / 2), ("m", p.q - p.dq / 2)):
            single_flow = utilities(allocate(p, i), p, i)[i] + taste
            gain_at[i] = married[i] + matching.gain_beyond_utility(at, x[f"gain_{i}"], single_flow, p)
        bellman = {f"gain_{i}": x[f"gain_{i}"] - gain_at[i][0] for i in "fm"}  # section C, step 1
        if self.bargaining == "fixed":  # nothing can be traded, so whoever gains less decides
            least = jnp.minimum(x.gain_f, x.gain_m)
            return {"divorce_at": least[0], "spread": least[1] - p.dc} | bellman
        return bellman | {
            "divorce_at": gain_at["m"][1, 0],  # no weight leaves both better off than divorce
            "spread": jnp.where(x.mu_nash[1] > 0.5, x.gain_m[1], x.gain_f[1]) - p.dc,  # for whoever gains less
            "mu_egalitarian": gain_at["m"][1] - gain_at["f"][1],
            # By the envelope condition mu dU_m + (1 - mu) dU_f = 0; this form is regular at zero surplus.
            "mu_nash": x.mu_nash * gain_at["m"][2] - (1 - x.mu_nash) * gain_at["f"][2],
        }

    def guess(self, p: Values) -> Named:
        divorce_at, spread = -0.15 * p.s0, 1.5 * p.s0
        gain = p.dc * (matching.grid(divorce_at, divorce_at + spread, p, self.nodes).quality - divorce_at) / spread
        return {"divorce_at": divorce_at, "spread": spread, "gain_f": gain, "gain_m": gain}

    def outcomes(self, x: Values, p: Values) -> Named:
        at, mu = self._grid(x, p), self._weights(x, p)[0]
        married = matching.married_by_age(at, p)
        couples = married.sum(axis=0) / married.sum()
        chosen = {kind: allocate(p, kind, mu) for kind in "cfm"}
        found = {"marriage_rate": at.marriage_rate, "divorce_rate": matching.divorce_rate(at, married)}
        for use in ("paid", "home", "leisure"):
            for group, (kind, i) in GROUPS.items():
                time = getattr(chosen[kind], use)[i]
                found[f"{use}_{group}"] = HOURS_A_WEEK * (couples @ time if kind == "c" else time)
        return found | {
            "married_share": married.sum() / matching.AGES,
            "pareto_weight": couples @ mu,
            "divorce_threshold": at.quality[0],
            "marriage_threshold": at.quality[1],
        }

    def _quadrature_error(self, x: Values, p: Values) -> jax.Array:
        at = self._grid(x, p)
        return matching.quadrature_error(at, matching.married_by_age(at, p))

    def check_solution(self, x: Values, p: Values) -> Named:
        chosen = {kind: allocate(p, kind, self._weights(x, p)[0]) for kind in "cfm"}
        return {
            f"paid_{group} must not be negative at any match quality (the appendix has no corner)": (
                chosen[kind].paid[i] >= 0
            )
            for group, (kind, i) in GROUPS.items()
        } | {
            f"the marriage threshold must be below {matching.TOP} s0": x.divorce_at + x.spread < matching.TOP * p.s0,
            "the nodes must resolve the shock to match quality; raise the option nodes": (
                self._quadrature_error(x, p) < 1e-3
            ),
        }

    def cautions(self, x: Values, p: Values) -> Named:
        text = "quadrature errs by over 1e-6 a year; raise the option nodes, or s0 if quality drifts above 7 s0"
        return {text: self._quadrature_error(x, p) > 1e-6}

    def check_data(self, d: Values) -> Named:
        return {
            f"home_{g} + (1 + Phi) paid_{g} must be below {HOURS_A_WEEK} hours": self.moments(d)[f"leisure_{g}"] > 0
            for g in GROUPS
        } | {
            "hours must be weekly hours, not shares of time": sum(d[name] for name in declared.COLUMNS) > len(GROUPS) + 2
        }

    def moments(self, d: Values) -> Named:
        return {f"leisure_{g}": HOURS_A_WEEK - d[f"home_{g}"] - (1 + d.Phi) * d[f"paid_{g}"] for g in GROUPS}

    def start(self, d: Values) -> Named:
        return from_data({name: d[name] for name in (*self.parameters, *self.columns)})

    def calibrated_as(self) -> Model:
        return self.with_options(bargaining="mixed")

    def recorded(self, x: Values, p: Values) -> Named:
        return {"mu": self.calibrated_as().outcomes(x, p)["pareto_weight"]}
