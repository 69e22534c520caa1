"""One date of the fertility model, per working couple and divided by productivity. Numbers are the thesis's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from gge.modelling.values import Named, Values
from gge.solver.elementwise import scalar_roots

YEARS_A_PERIOD = 25
_OF_A_DATE = ("alpha", "B", "phi", "beta", "gamma", "D")


class Date(NamedTuple):
    k: jax.Array  # capital
    h: jax.Array  # child-care time, the wife's first
    wife: jax.Array  # time in the market
    husband: jax.Array
    mental_wage: jax.Array
    rental_rate: jax.Array
    children: jax.Array  # n, in couples
    consumption: jax.Array  # of the working couple
    saving: jax.Array
    output: jax.Array


def date(k: jax.Array, h: jax.Array, p: Values) -> Date:
    wife, husband = jnp.maximum(1 - h, 0.0), jnp.minimum(1.0, 2 - h)
    per_mind = k / (2 - h)  # (9)
    mental_wage = (1 - p.alpha) * per_mind**p.alpha  # (3)
    rental_rate = p.alpha * per_mind ** (p.alpha - 1)  # (4)
    income = husband * (mental_wage + p.B) + wife * p.phi * mental_wage  # (2), (8)
    output = k**p.alpha * (2 - h) ** (1 - p.alpha) + p.B * husband  # (1)
    consumption = income / (1 + p.beta)  # (5), (6)
    return Date(k, h, wife, husband, mental_wage, rental_rate, p.D * h, consumption, p.beta * consumption, output)


def child_care(now: Date, p: Values) -> jax.Array:
    """The couple's choice of h: (12) while the wife works, 1 once she stops, more if the husband helps."""
    weight = p.gamma / (1 + p.beta + p.gamma)
    wife_works = weight * (p.B / now.mental_wage + 1 + p.phi) / p.phi
    return jnp.maximum(2 * weight, jnp.minimum(1.0, wife_works))


def next_capital(now: Date, p: Values) -> jax.Array:
    """(10), (15)."""
    return now.saving / ((1 + p.mu) * now.children)


def _child_care_gap(log_h: jax.Array, given: tuple[jax.Array, dict[str, jax.Array]]) -> jax.Array:
    k, p = given[0], Values(given[1])
    return log_h - jnp.log(child_care(date(k, jnp.exp(log_h), p), p))


def next_date(now: Date, p: Values) -> Date:
    k = next_capital(now, p)
    return date(
        k, jnp.exp(scalar_roots(_child_care_gap, jnp.log(now.h), (k, {name: p[name] for name in _OF_A_DATE}))), p
    )


def lifetime_utility(now: Date, later: Date, scale: ArrayLike, p: Values) -> jax.Array:
    """Of the working couple, who retire on their saving at the `later` date."""
    when_old = (1 + later.rental_rate - p.delta) * now.saving
    return jnp.log(scale * now.consumption) + p.beta * jnp.log(scale * when_old) + p.gamma * jnp.log(now.children)


def goods_market(now: Date, k_next: jax.Array, p: Values) -> jax.Array:
    """(11), as a share of output. The old own the capital; government consumes what women are not paid."""
    old = (1 + now.rental_rate - p.delta) * now.k
    investment = (1 + p.mu) * now.children * k_next - (1 - p.delta) * now.k
    government = (1 - p.phi) * now.wife * now.mental_wage
    return (now.consumption + old + investment + government) / now.output - 1


def report(now: Date, children_before: jax.Array, p: Values) -> Named:
    return {
        "output_per_capita": now.output / (now.children + 1 + 1 / children_before),  # footnote 16
        "hours_ratio": now.wife / now.husband,
        "earnings_ratio": 2 * p.phi * now.mental_wage / (now.mental_wage + p.B),  # footnote 12
        "skill_ratio": p.B / now.mental_wage,
        "annual_return": (1 + now.rental_rate - p.delta) ** (1 / YEARS_A_PERIOD) - 1,
        "fertility": now.children,
        "capital": now.k,
        "child_care": now.h,
        "output": now.output,
        "mental_wage": now.mental_wage,
        "rental_rate": now.rental_rate,
        "market_f": now.wife,
        "market_m": now.husband,
        "care_f": 1 - now.wife,
        "care_m": 1 - now.husband,
    }


def exact_calibration(d: Values) -> Named:
    """The one solution of the five targets, for a steady state in which wives work."""
    h = 1 - d.hours_ratio
    phi = d.earnings_ratio * (1 + d.skill_ratio) / 2
    rental_rate = (1 + d.annual_return) ** YEARS_A_PERIOD - 1 + d.delta
    per_child = d.fertility / h
    beta_over_gamma = d.alpha * (2 - h) * per_child * (1 + d.mu) / ((1 - d.alpha) * phi * rental_rate)
    gamma = 1 / ((d.skill_ratio + 1 + phi) / (phi * h) - 1 - beta_over_gamma)
    physical_wage = d.skill_ratio * (1 - d.alpha) * (d.alpha / rental_rate) ** (d.alpha / (1 - d.alpha))
    return {"beta": beta_over_gamma * gamma, "gamma": gamma, "B": physical_wage, "D": per_child, "phi": phi}
