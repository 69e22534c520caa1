"""From observed hours back to the demand system's parameters."""

import jax.numpy as jnp
from jax import Array
from jax.numpy import exp, log
from jax.typing import ArrayLike

from gge.modelling.values import Named, Values
from gge.models.sectors.demand import Demand, elasticity, labour_costs
from gge.models.sectors.sets import GOODS, IS_MODERN, LEISURE, MEN, MODERN, OTHER, SERVICES, SETS, TRADITIONAL, WOMEN

#: Shares that are rounded for print may miss a sum of one by this much; they are then rescaled.
_ROUNDING = 0.01


def check_shares(d: Values) -> Named:
    adds_up = abs(d.hours.sum(axis=1) - 1) <= _ROUNDING
    rules = (f"the seven time shares L{g}_Ah to L{g}_l must sum to one" for g in SETS["sex"])
    return dict(zip(rules, adds_up, strict=True))


def observed_hours(d: Values) -> Array:
    """The time shares, as parts of each sex's endowment."""
    return d.L[:, None] * d.hours / d.hours.sum(axis=1, keepdims=True)


def female_weights(d: Values, modern: ArrayLike = 1.0, at_home: ArrayLike = 1.0) -> Array:
    """xi_k from the ratio of hours (B.3, C.16, C.29; 1e). The two factors are the human-capital terms D_k."""
    hours = observed_hours(d)
    odds = d.wage_ratio * (hours[WOMEN] / hours[MEN]) ** (1 / elasticity(d)) * jnp.where(IS_MODERN, modern, at_home)
    return odds / (1 + odds)


def invert(d: Values, home_ratio: Array, earning_power: ArrayLike) -> tuple[dict[str, Array], Demand, Array]:
    """The five Z's, the demand system at the data, and spending on leisure over spending on goods."""
    female, log_q = labour_costs(d.wage_ratio, home_ratio, d)
    spending = observed_hours(d)[WOMEN] / female
    on_goods = spending[GOODS].sum()
    share = spending[GOODS] / on_goods
    m = share[MODERN] / share[TRADITIONAL]
    z_modern = m ** (1 / (d.sigma - 1)) * exp(log_q[TRADITIONAL] - log_q[MODERN]) / earning_power  # (C.40, 19c)
    bundle = log(share[MODERN]) + (d.sigma - d.epsilon) / (d.sigma - 1) * log(1 + 1 / m)
    log_z = bundle / (d.epsilon - 1) - log_q[MODERN]  # (C.48, 24c)
    found = {"Z_modern": z_modern, "Z_other": exp(log_z[OTHER] - log_z[SERVICES])}
    return found, Demand(female, log_q, m, share), spending[LEISURE] / on_goods


def rough_start(d: Values, earning_power: ArrayLike = 1.0) -> dict[str, Array]:
    """Orders of magnitude only: as if the sexes were alike, so that the couple's hours measured spending."""
    hours = d.hours.sum(axis=0)
    modern, traditional = hours[MODERN], hours[TRADITIONAL]
    modern_part = modern / (modern + traditional)
    bundles = (modern_part[SERVICES] / modern_part[OTHER]) ** ((d.sigma - d.epsilon) / (d.sigma - 1))
    return {
        "Z_modern": (modern / traditional) ** (1 / (d.sigma - 1)) / earning_power,
        "Z_other": (modern[OTHER] / modern[SERVICES] * bundles) ** (1 / (d.epsilon - 1)),
        "varphi": hours[LEISURE] / hours[GOODS].sum(),
    }
