"""Starting values for calibration, derived from one year's data as if bargaining were egalitarian."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.numpy import exp, log
from jax.scipy.special import ndtri

from gge.modelling.values import Named, Values
from gge.models.marriage import allocations, matching
from gge.models.marriage.allocations import HOURS_A_WEEK, MAN, WOMAN, Allocation, singles_and_couples, total
from gge.solver.aliases import Numbers
from gge.solver.linear import pivoted_solve

_COARSE_NODES = 32


def _observed(d: Values, use: str) -> jax.Array:
    """Shares of time by member, for the single woman, the single man and the couple."""
    women, men = [d[f"{use}_single_women"]] * 2, [d[f"{use}_single_men"]] * 2
    return jnp.array([[*women, d[f"{use}_wives"]], [*men, d[f"{use}_husbands"]]]) / HOURS_A_WEEK


def _tastes(d: Values, mu: jax.Array) -> tuple[Named, Allocation]:
    """The weights of leisure and home goods, and the singles' incomes, under which the data are optimal."""
    h, paid, home = allocations.households(d, mu[None]), _observed(d, "paid"), _observed(d, "home")
    leisure, earned = 1 - home - (1 + d.Phi) * paid, total(h.wage * paid, h)

    def at_income(log_income: jax.Array) -> tuple[jax.Array, jax.Array, Allocation]:
        faced = allocations.prices(log_income, h, d)
        goods = total(home, h) / total(faced.hours_per_good, h)
        spent = exp(log_income) * faced.kept - d.pe * faced.equipment_per_good * goods
        scale = spent / total(h.weight ** (1 / d.s1), h)
        of_leisure = total(faced.marginal * (leisure / scale) ** d.s1, h) / total(h.weight, h)
        of_home = faced.marginal_cost * (goods / scale) ** d.s1
        return of_leisure, of_home, Allocation(scale * h.weight ** (1 / d.s1), leisure, home, paid, goods)

    # The couple's income is assumed, which gives sl. Singles share sl, so their leisure reveals their income.
    sl = at_income(log(earned + d.y_c))[0][2]
    log_income = _bisect(lambda y: at_income(y)[0] < sl, log(earned / 2), log(earned * 20))
    _, of_home, chosen = at_income(log_income)
    found = dict(zip(("sg_f", "sg_m", "sg_c"), of_home, strict=True))
    return found | dict(zip(("y_f", "y_m"), (exp(log_income) - earned)[:2], strict=True)) | {"sl": sl}, chosen


def _bisect(too_high: Callable[[jax.Array], jax.Array], low: Numbers, high: Numbers) -> jax.Array:
    def halve(_: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        middle = (ends[0] + ends[1]) / 2
        over = too_high(middle)
        return jnp.where(over, ends[0], middle), jnp.where(over, middle, ends[1])

    return jax.lax.fori_loop(0, 20, halve, (low, high))[0]


def from_data(values: Named) -> Named:
    d = Values(values)

    # The spouses' home hours give eta0, and their leisure gives mu.
    home, leisure = (_observed(d, "home")[:, 2], 1 - (_observed(d, "home") + (1 + d.Phi) * _observed(d, "paid"))[:, 2])
    odds = d.wage_ratio * (home[WOMAN] / home[MAN]) ** d.eta1
    mu = 1 / (1 + d.wage_ratio * (leisure[WOMAN] / leisure[MAN]) ** d.s1)
    found = {"eta0": odds / (1 + odds)}
    tastes, chosen = _tastes(Values({**values, **found}), mu)
    found |= tastes
    d = Values({**values, **found})

    # The marriage rate gives one threshold, and then the divorce rate gives the other.
    marry_at = -d.s0 * ndtri(d.marriage_rate)

    def too_many_divorces(divorce_at: jax.Array) -> jax.Array:
        at = matching.grid(divorce_at, marry_at, d, _COARSE_NODES)
        return matching.divorce_rate(at, matching.married_by_age(at, d)) > d.divorce_rate

    at = matching.grid(_bisect(too_many_divorces, marry_at - 5 * d.s0, marry_at), marry_at, d, _COARSE_NODES)

    # With equal gains the Bellman equation is linear, W = k + e + beta K W, and W = 0 at divorce gives k.
    flows = jnp.stack([jnp.ones_like(at.quality), at.quality], axis=1)
    of_constant, of_quality = pivoted_solve(jnp.eye(len(flows)) - d.beta * at.stay, flows).T
    k = -of_quality[0] / of_constant[0]
    gain = k * of_constant + of_quality
    found["dc"] = gain[1]
    common = (1 - d.beta) * gain[1] - d.beta * at.wed @ (gain - gain[1]) - k
    single, married = singles_and_couples(allocations.utilities(chosen, allocations.households(d, mu[None]), d))
    q = married[:, 0] - single + common
    return found | {"q": q.mean(), "dq": q[WOMAN] - q[MAN]}
