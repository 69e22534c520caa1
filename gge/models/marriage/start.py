"""Starting values for calibration, derived from one year's data as if bargaining were egalitarian."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.numpy import exp, log
from jax.scipy.special import ndtri

from gge.model import Named, Values
from gge.models.marriage import allocations, matching
from gge.models.marriage.allocations import HOURS_A_WEEK, Allocation, BySex

GROUPS = {"wives": ("c", "f"), "husbands": ("c", "m"), "single_women": ("f", "f"), "single_men": ("m", "m")}
_COARSE_NODES = 32


def _observed(d: Values, kind: str) -> tuple[BySex, BySex, BySex]:
    """Paid, home and leisure time of a household's members."""
    paid, home = (
        {i: d[f"{use}_{group}"] / HOURS_A_WEEK for group, (k, i) in GROUPS.items() if k == kind}
        for use in ("paid", "home")
    )
    return paid, home, {i: 1 - home[i] - (1 + d.Phi) * paid[i] for i in paid}


def _household(d: Values, kind: str, log_income: jax.Array, weights: BySex) -> tuple[Allocation, jax.Array, jax.Array]:
    """The observed allocation at this taxable income, and the weights of leisure and home goods that fit it."""
    (paid, home, leisure), faced = _observed(d, kind), allocations.prices(log_income, d, kind)
    i = next(iter(weights))
    goods = home[i] / faced.hours_per_good[i]
    spent = exp(log_income) * faced.kept - d.pe * faced.equipment_per_good * goods
    scale = spent / sum(weight ** (1 / d.s1) for weight in weights.values())
    consumption = {j: scale * weight ** (1 / d.s1) for j, weight in weights.items()}
    of_leisure = faced.marginal[i] * (leisure[i] / scale) ** d.s1 / weights[i]
    return Allocation(consumption, leisure, home, paid, goods), of_leisure, faced.marginal_cost * (goods / scale) ** d.s1


def _bisect(too_high: Any, low: Any, high: Any) -> jax.Array:
    def halve(_: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        middle = (ends[0] + ends[1]) / 2
        over = too_high(middle)
        return jnp.where(over, ends[0], middle), jnp.where(over, middle, ends[1])

    return jax.lax.fori_loop(0, 20, halve, (low, high))[0]


def from_data(values: Named) -> Named:
    found: dict[str, jax.Array] = {}
    d = Values({**values})

    def earned(kind: str) -> jax.Array:
        return sum(w * _observed(d, kind)[0][i] for i, w in allocations.wages(d, kind).items())

    # The spouses' home hours give eta0, their leisure gives mu, and the levels give sl and sg_c.
    _, home, leisure = _observed(d, "c")
    odds = d.wage_ratio * (home["f"] / home["m"]) ** d.eta1
    found["eta0"] = odds / (1 + odds)
    d = Values({**values, **found})
    mu = 1 / (1 + d.wage_ratio * (leisure["f"] / leisure["m"]) ** d.s1)
    chosen = {}
    chosen["c"], found["sl"], found["sg_c"] = _household(d, "c", log(earned("c") + d.y_c), {"f": 1 - mu, "m": mu})

    # Singles share sl, so their leisure reveals their other income.
    for i in "fm":
        log_income = _bisect(
            lambda y, i=i: _household(d, i, y, {i: 1.0})[1] < found["sl"], log(0.02 * d.w_m), log(5 * d.w_m)
        )
        chosen[i], _, found[f"sg_{i}"] = _household(d, i, log_income, {i: 1.0})
        found[f"y_{i}"] = exp(log_income) - earned(i)
    d = Values({**values, **found})

    # The marriage rate gives one threshold, and then the divorce rate gives the other.
    marry_at = -d.s0 * ndtri(d.marriage_rate)

    def too_many_divorces(divorce_at: jax.Array) -> jax.Array:
        at = matching.grid(divorce_at, marry_at, d, _COARSE_NODES)
        return matching.divorce_rate(at, matching.married_by_age(at, d)) > d.divorce_rate

    at = matching.grid(_bisect(too_many_divorces, marry_at - 5 * d.s0, marry_at), marry_at, d, _COARSE_NODES)

    # With equal gains the Bellman equation is linear, W = k + e + beta K W, and W = 0 at divorce gives k.
    flows = jnp.stack([jnp.ones_like(at.quality), at.quality], axis=1)
    of_constant, of_quality = jnp.linalg.solve(jnp.eye(len(flows)) - d.beta * at.stay, flows).T
    k = -of_quality[0] / of_constant[0]
    gain = k * of_constant + of_quality
    found["dc"] = gain[1]
    common = (1 - d.beta) * gain[1] - d.beta * at.wed @ (gain - gain[1]) - k
    married = allocations.utilities(chosen["c"], d, "c")
    q = {i: married[i] - allocations.utilities(chosen[i], d, i)[i] + common for i in "fm"}
    return found | {"q": (q["f"] + q["m"]) / 2, "dq": q["f"] - q["m"]}
