"""From observed hours back to the demand system's parameters."""

from typing import Any

import jax
from jax.numpy import exp, log

from gge.modelling.values import Named, Values
from gge.models.sectors.demand import (
    ACTIVITIES,
    GOODS,
    MODERN,
    SECTORS,
    SEXES,
    ByName,
    Demand,
    elasticity,
    labour_costs,
)

#: Shares that are rounded for print may miss a sum of one by this much; they are then rescaled.
_ROUNDING = 0.01


def _total(d: Values, g: str) -> jax.Array:
    return sum((d[f"L{g}_{k}"] for k in GOODS), d[f"L{g}_l"])


def check_shares(d: Values) -> Named:
    return {
        f"the seven time shares L{g}_Ah to L{g}_l must sum to one": abs(_total(d, g) - 1) <= _ROUNDING for g in SEXES
    }


def observed_hours(d: Values) -> ByName:
    """The time shares, as parts of each sex's endowment."""
    return {f"L{g}_{k}": d[f"L{g}"] * d[f"L{g}_{k}"] / _total(d, g) for g in SEXES for k in ACTIVITIES}


def female_weights(d: Values, modern: Any = 1.0, at_home: Any = 1.0) -> ByName:
    """xi_k from the ratio of hours (B.3, C.16, C.29; 1e). The two factors are the human-capital terms D_k."""
    hours, weights = observed_hours(d), {}
    for k in ACTIVITIES:
        odds = d.wage_ratio * (hours[f"Lf_{k}"] / hours[f"Lm_{k}"]) ** (1 / elasticity(d, k))
        odds *= modern if k in MODERN else at_home
        weights[f"xi_{k}"] = odds / (1 + odds)
    return weights


def invert(d: Values, home_ratio: jax.Array, earning_power: Any) -> tuple[ByName, Demand, jax.Array]:
    """The five Z's, the demand system at the data, and spending on leisure over spending on goods."""
    hours = observed_hours(d)
    female, log_q = labour_costs(d.wage_ratio, home_ratio, d)
    spending = {k: hours[f"Lf_{k}"] / female[k] for k in ACTIVITIES}
    on_goods = sum(spending[k] for k in GOODS)
    share = {k: spending[k] / on_goods for k in GOODS}
    found, modern_ratio, log_z = {}, {}, {}
    for i in SECTORS:
        r, h = f"{i}r", f"{i}h"
        m = modern_ratio[i] = share[r] / share[h]
        found[f"Z_{r}{h}"] = m ** (1 / (d.sigma - 1)) * exp(log_q[h] - log_q[r]) / earning_power
        bundle = log(share[r]) + (d.sigma - d.epsilon) / (d.sigma - 1) * log(1 + 1 / m)
        log_z[i] = bundle / (d.epsilon - 1) - log_q[r]
    found |= {f"Z_{i}rSr": exp(log_z[i] - log_z["S"]) for i in ("A", "M")}
    return found, Demand(female, log_q, modern_ratio, share), spending["l"] / on_goods


def rough_start(d: Values, earning_power: Any = 1.0) -> ByName:
    """Orders of magnitude only: as if the sexes were alike, so that the couple's hours measured spending."""
    h = {k: d[f"Lf_{k}"] + d[f"Lm_{k}"] for k in ACTIVITIES}
    found = {f"Z_{i}r{i}h": (h[f"{i}r"] / h[f"{i}h"]) ** (1 / (d.sigma - 1)) / earning_power for i in SECTORS}
    for i in ("A", "M"):
        modern_part = {j: h[f"{j}r"] / (h[f"{j}r"] + h[f"{j}h"]) for j in (i, "S")}
        bundles = (modern_part["S"] / modern_part[i]) ** ((d.sigma - d.epsilon) / (d.sigma - 1))
        found[f"Z_{i}rSr"] = (h[f"{i}r"] / h["Sr"] * bundles) ** (1 / (d.epsilon - 1))
    return found | {"varphi": h["l"] / sum(h[k] for k in GOODS)}
