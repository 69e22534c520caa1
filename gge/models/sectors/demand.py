"""The demand system of `sectors` and `schooling`.

Activities are agriculture, manufacturing and services (A, M, S), each traditional (h) or modern (r), and
leisure (l). Labels such as B.4 are Karapanagiotis and Reimers' (2023); those such as (1g) are Reimers' (2020).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.numpy import exp, log

from gge.modelling.values import Values
from gge.models.ces import log_ces, log_ces_shares

SECTORS = ("A", "M", "S")
GOODS = ("Ah", "Mh", "Sh", "Ar", "Mr", "Sr")
ACTIVITIES = (*GOODS, "l")
MODERN = ("Ar", "Mr", "Sr")
SEXES = ("f", "m")
ByName = dict[str, jax.Array]


class Demand(NamedTuple):
    female: ByName  # I_k: women's share in the cost of each activity
    log_q: ByName  # ln q_k: the labour composite that one female wage buys
    modern_ratio: ByName  # m_i: modern over traditional spending in each sector
    share: ByName  # e_k: shares of the six goods in spending on goods


def elasticity(p: Values, k: str) -> jax.Array:
    return p.eta_l if k == "l" else p.eta


def labour_costs(wage_ratio: jax.Array, home_ratio: jax.Array, p: Values) -> tuple[ByName, ByName]:
    """I_k (B.4, 1g) and ln q_k (B.8, 1i). Firms face the wage ratio, households the price ratio of their hours."""
    xi = jnp.array([p[f"xi_{k}"] for k in ACTIVITIES])
    ratio = jnp.array([wage_ratio if k in MODERN else home_ratio for k in ACTIVITIES])
    unit_cost = (xi, -log(xi), -log(ratio * (1 - xi)), 1 - jnp.array([elasticity(p, k) for k in ACTIVITIES]))
    female, log_q = exp(log_ces_shares(*unit_cost)[0]), -log_ces(*unit_cost)
    return dict(zip(ACTIVITIES, female, strict=True)), dict(zip(ACTIVITIES, log_q, strict=True))


def demand(wage_ratio: jax.Array, home_ratio: jax.Array, earning_power: Any, p: Values) -> Demand:
    """Spending shares (C.39-C.48; 21-29). `earning_power` is a_f, the value of a woman's hour over her wage."""
    female, log_q = labour_costs(wage_ratio, home_ratio, p)
    modern_ratio, spending = {}, {}
    for i in SECTORS:
        r, h = f"{i}r", f"{i}h"
        m = modern_ratio[i] = exp((p.sigma - 1) * (log(p[f"Z_{r}{h}"] * earning_power) + log_q[r] - log_q[h]))
        log_z = 0.0 if i == "S" else log(p[f"Z_{r}Sr"])
        spending[r] = exp((p.epsilon - 1) * (log_z + log_q[r]) + (p.epsilon - p.sigma) / (p.sigma - 1) * log(1 + 1 / m))
        spending[h] = spending[r] / m
    total = sum(spending.values())
    return Demand(female, log_q, modern_ratio, {k: spending[k] / total for k in GOODS})


def structure(demand: Demand, p: Values) -> ByName:
    """Expenditure shares, and modern prices relative to modern services (B.9, 1j)."""
    log_q = demand.log_q
    prices = {f"price_{k}_Sr": exp(log_q["Sr"] - log_q[k]) / p[f"Z_{k}Sr"] for k in ("Ar", "Mr")}
    return {f"share_{k}": demand.share[k] for k in GOODS} | prices


def market_hours(hours: ByName, g: str) -> jax.Array:
    """M_g."""
    return hours[f"L{g}_Ar"] + hours[f"L{g}_Mr"] + hours[f"L{g}_Sr"]


def time_summary(hours: ByName) -> ByName:
    """The five ratios of women's hours that the Z's are fitted to, and totals by sex."""
    pairs = [(f"{i}r", f"{i}h") for i in SECTORS] + [("Ar", "Sr"), ("Mr", "Sr")]
    found = {f"Lf_{a}{b}": hours[f"Lf_{a}"] / hours[f"Lf_{b}"] for a, b in pairs}
    for g in SEXES:
        found[f"market_{g}"] = market_hours(hours, g)
        found[f"traditional_{g}"] = hours[f"L{g}_Ah"] + hours[f"L{g}_Mh"] + hours[f"L{g}_Sh"]
    return found | {"market_ratio": found["market_f"] / found["market_m"]}
