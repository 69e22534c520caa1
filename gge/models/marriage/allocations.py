"""How singles and couples spend time and money (section A). Time is 1 = leisure + home + (1 + Phi) paid.

All households are solved as one array: the single woman, the single man, then a couple at each Pareto weight.
A first axis of length two is the woman and the man; a single household gives its absent member no time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import exp, log

from gge.execution.tracing import Array
from gge.modelling.values import Values
from gge.models.ces import log_ces, logit
from gge.models.crra import crra
from gge.solver.elementwise import scalar_roots

HOURS_A_WEEK = 118
WOMAN, MAN = 0, 1

# Constants by kind of household: single woman, single man, couple.
_MEMBERS = np.array([[1.0, 0.0, 1.0], [0.0, 1.0, 1.0]])
#: Home goods at which their utility is zero, so that a change in their weight hardly shifts its level.
_REFERENCE_HOME = np.array([21.72, 10.51, 23.475]) / HOURS_A_WEEK
#: Incomes, in male wages, at which the average tax rate is t0.
_REFERENCE_INCOME = np.array([0.30, 0.30, 0.45])
_SHARED = ("s1", "theta", "sl", "t0", "t1", "pe", "z", "Phi")


class Households(NamedTuple):
    members: np.ndarray
    weight: jax.Array  # of each member's utility
    wage: jax.Array
    hours_per_unit: jax.Array  # each member's hours in a unit of home labour H
    other_income: jax.Array
    home_taste: jax.Array
    log_reference_income: jax.Array
    reference_home: np.ndarray


class Prices(NamedTuple):
    """What a household faces at one level of taxable income."""

    kept: jax.Array  # 1 - T^A
    average: jax.Array  # w^A
    marginal: jax.Array  # w^M
    hours_per_good: jax.Array
    equipment_per_good: jax.Array
    marginal_cost: jax.Array  # D^M
    average_cost: jax.Array  # D^A


class Allocation(NamedTuple):
    consumption: jax.Array
    leisure: jax.Array
    home: jax.Array
    paid: jax.Array
    home_goods: jax.Array


def households(p: Values, mu: jax.Array) -> Households:
    """The two singles, and one couple for each of the husband's weights `mu`."""
    kind = np.array([0, 1, *[2] * len(mu)])

    def by_kind(of_singles: Array, of_couples: jax.Array) -> jax.Array:
        couples = jnp.broadcast_to(of_couples, (*np.shape(of_singles)[:-1], len(mu)))
        return jnp.concatenate([jnp.asarray(of_singles), couples], axis=-1)

    log_x_w = (logit(p.eta0) - log(p.wage_ratio)) / p.eta1  # (A.2.3)
    log_x_h = log_ces(p.eta0, log_x_w, 0 * log_x_w, 1 - p.eta1)
    return Households(
        members=_MEMBERS[:, kind],
        weight=by_kind(np.ones((2, 2)), jnp.stack([1 - mu, mu])),
        wage=p.w_m * jnp.array([[p.wage_ratio], [1.0]]),
        hours_per_unit=by_kind(np.eye(2), exp(jnp.array([[log_x_w], [0.0]]) - log_x_h)),
        other_income=by_kind(jnp.stack([p.y_f, p.y_m]), p.y_c),
        home_taste=by_kind(jnp.stack([p.sg_f, p.sg_m]), p.sg_c),
        log_reference_income=np.log(_REFERENCE_INCOME[kind]) + log(p.w_m),
        reference_home=_REFERENCE_HOME[kind],
    )


def singles_and_couples(by_member: jax.Array) -> tuple[jax.Array, jax.Array]:
    """An array over members and households, as (the single woman and man, the couples' wives and husbands)."""
    return jnp.stack([by_member[WOMAN, 0], by_member[MAN, 1]]), by_member[:, 2:]


def total(by_member: jax.Array, h: Households) -> jax.Array:
    return h.members[WOMAN] * by_member[WOMAN] + h.members[MAN] * by_member[MAN]


def prices(log_income: jax.Array, h: Households, p: Values) -> Prices:
    kept = (1 - p.t0) * exp(-p.t1 * (log_income - h.log_reference_income))
    average = h.wage * kept / (1 + p.Phi)
    labour_cost = total(h.hours_per_unit * average, h)
    x_e = (1 - p.t1) * labour_cost * (1 - p.theta) / (p.pe * p.theta)  # (A.2.4)
    x_g = p.z * _power(x_e, 1 - p.theta)  # (A.2.5)
    marginal_cost, average_cost = (1 - p.t1) * labour_cost / (p.theta * x_g), (labour_cost + p.pe * x_e) / x_g
    return Prices(kept, average, (1 - p.t1) * average, h.hours_per_unit / x_g, x_e / x_g, marginal_cost, average_cost)


def _power(x: jax.Array, exponent: jax.Array) -> jax.Array:
    return exp(exponent * log(x))  # its derivatives are far shorter than those of **


def _choices(log_income: jax.Array, h: Households, p: Values) -> Allocation:
    """The first-order conditions (A.2.1) and the full-income budget (A.2.2), at the taxes of this income."""
    faced = prices(log_income, h, p)
    consumption = _power(h.weight, 1 / p.s1)
    leisure = _power(h.weight * p.sl / faced.marginal, 1 / p.s1)
    goods = _power(h.home_taste / faced.marginal_cost, 1 / p.s1)
    cost = total(consumption + faced.average * leisure, h) + faced.average_cost * goods
    scale = (total(faced.average, h) + h.other_income * faced.kept) / cost
    home = scale * goods * faced.hours_per_good
    paid = (1 - scale * leisure - home) / (1 + p.Phi)
    return Allocation(scale * consumption, scale * leisure, home, paid, scale * goods)


@jax.jit
def _income_gap(log_income: jax.Array, args: tuple[Households, dict[str, jax.Array]]) -> jax.Array:
    h, p = args[0], Values(args[1])
    earned = total(h.wage * _choices(log_income, h, p).paid, h)
    return (earned + h.other_income - exp(log_income)) / h.wage[MAN]


def allocate(h: Households, p: Values) -> Allocation:
    """Every household's choices, at the taxable income that those choices themselves produce."""
    log_income = scalar_roots(_income_gap, h.log_reference_income, (h, {name: p[name] for name in _SHARED}))
    return _choices(log_income, h, p)


def utilities(chosen: Allocation, h: Households, p: Values) -> jax.Array:
    """Each member's flow of utility."""
    amounts = [chosen.consumption, chosen.leisure, jnp.stack([chosen.home_goods, h.reference_home])]
    of_consumption, of_leisure, of_home = crra(jnp.stack(amounts), p.s1)
    return of_consumption + p.sl * of_leisure + h.home_taste * (of_home[0] - of_home[1])
