"""How singles and couples spend time and money (section A). Time is 1 = leisure + home + (1 + Phi) paid.

A household is "c" (a couple), "f" or "m" (a single woman or man). A couple's Pareto weight may be an array.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.numpy import exp, log

from gge.economics.ces import log_ces, logit
from gge.model import Values
from gge.solver.elementwise import scalar_roots

HOURS_A_WEEK = 118
BySex = dict[str, Any]

#: Home goods at which their utility is zero, so that a change in their weight hardly shifts its level.
_REFERENCE_HOME = {"c": 23.475 / HOURS_A_WEEK, "f": 21.72 / HOURS_A_WEEK, "m": 10.51 / HOURS_A_WEEK}
#: Incomes, in male wages, at which the average tax rate is t0.
_REFERENCE_INCOME = {"c": 0.45, "f": 0.30, "m": 0.30}
_USED = ("s1", "theta", "sl", "eta0", "eta1", "t0", "t1", "w_m", "wage_ratio", "pe", "z", "Phi")


class Prices(NamedTuple):
    """What a household faces at one level of taxable income."""

    kept: jax.Array  # 1 - T^A
    average: BySex  # w^A
    marginal: BySex  # w^M
    hours_per_good: BySex
    equipment_per_good: jax.Array
    marginal_cost: jax.Array  # D^M
    average_cost: jax.Array  # D^A


class Allocation(NamedTuple):
    consumption: BySex
    leisure: BySex
    home: BySex
    paid: BySex
    home_goods: jax.Array


def wages(p: Values, kind: str) -> BySex:
    both = {"f": p.wage_ratio * p.w_m, "m": p.w_m}
    return both if kind == "c" else {kind: both[kind]}


def _hours_per_unit(p: Values, kind: str) -> BySex:
    """Each member's hours in a unit of home labour H (A.2.3)."""
    if kind != "c":
        return {kind: 1.0}
    log_x_w = (logit(p.eta0) - log(p.wage_ratio)) / p.eta1
    log_x_h = log_ces(p.eta0, log_x_w, 0 * log_x_w, 1 - p.eta1)
    return {"f": exp(log_x_w - log_x_h), "m": exp(-log_x_h)}


def prices(log_income: jax.Array, p: Values, kind: str) -> Prices:
    kept = (1 - p.t0) * exp(-p.t1 * (log_income - log(_REFERENCE_INCOME[kind] * p.w_m)))
    average = {i: w * kept / (1 + p.Phi) for i, w in wages(p, kind).items()}
    marginal = {i: (1 - p.t1) * w for i, w in average.items()}
    hours = _hours_per_unit(p, kind)
    labour_cost = sum(hours[i] * average[i] for i in hours)
    x_e = (1 - p.t1) * labour_cost * (1 - p.theta) / (p.pe * p.theta)  # (A.2.4)
    x_g = p.z * x_e ** (1 - p.theta)  # (A.2.5)
    marginal_cost, average_cost = (1 - p.t1) * labour_cost / (p.theta * x_g), (labour_cost + p.pe * x_e) / x_g
    return Prices(kept, average, marginal, {i: b / x_g for i, b in hours.items()}, x_e / x_g, marginal_cost, average_cost)


def _choices(log_income: jax.Array, weights: BySex, p: Values, kind: str) -> Allocation:
    """The first-order conditions (A.2.1) and the full-income budget (A.2.2), at the taxes of this income."""
    faced, power = prices(log_income, p, kind), 1 / p.s1
    consumption = {i: weight**power for i, weight in weights.items()}
    leisure = {i: (weight * p.sl / faced.marginal[i]) ** power for i, weight in weights.items()}
    goods = (p[f"sg_{kind}"] / faced.marginal_cost) ** power
    cost = sum(consumption[i] + faced.average[i] * leisure[i] for i in weights) + faced.average_cost * goods
    scale = (sum(faced.average.values()) + p[f"y_{kind}"] * faced.kept) / cost
    home = {i: scale * goods * faced.hours_per_good[i] for i in weights}
    paid = {i: (1 - scale * leisure[i] - home[i]) / (1 + p.Phi) for i in weights}
    consumption, leisure = ({i: scale * amounts[i] for i in weights} for amounts in (consumption, leisure))
    return Allocation(consumption, leisure, home, paid, scale * goods)


def _income_gap(kind: str, log_income: jax.Array, args: tuple[BySex, dict[str, jax.Array]]) -> jax.Array:
    weights, p = args[0], Values(args[1])
    paid = _choices(log_income, weights, p, kind).paid
    return (sum(w * paid[i] for i, w in wages(p, kind).items()) + p[f"y_{kind}"] - exp(log_income)) / p.w_m


def allocate(p: Values, kind: str, mu: Any = None) -> Allocation:
    """The household's choices, at the taxable income that they themselves produce. `mu` is the husband's weight."""
    weights = {"f": 1 - mu, "m": mu} if kind == "c" else {kind: jnp.ones(())}
    used = {name: p[name] for name in (*_USED, f"sg_{kind}", f"y_{kind}")}
    guess = jnp.full(jnp.shape(mu) if kind == "c" else (), log(_REFERENCE_INCOME[kind] * p.w_m))
    log_income = scalar_roots(functools.partial(_income_gap, kind), guess, (weights, used))
    return _choices(log_income, weights, p, kind)


def _felicity(x: Any, p: Values) -> jax.Array:
    """(x^(1 - s1) - 1)/(1 - s1), and its limit ln x with the right derivatives."""
    t = (1 - p.s1) * log(x)
    near_limit = jnp.abs(t) < 1e-3
    series = log(x) * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t / 120))))
    return jnp.where(near_limit, series, jnp.expm1(t) / jnp.where(near_limit, 1.0, 1 - p.s1))


def utilities(chosen: Allocation, p: Values, kind: str) -> BySex:
    """Each member's flow of utility."""
    shared = p[f"sg_{kind}"] * (_felicity(chosen.home_goods, p) - _felicity(_REFERENCE_HOME[kind], p))
    return {i: _felicity(c, p) + p.sl * _felicity(chosen.leisure[i], p) + shared for i, c in chosen.consumption.items()}
