"""The demand system of `sectors` and `schooling`.

Activities are agriculture, manufacturing and services (A, M, S), each traditional (h) or modern (r), and
leisure (l). Labels such as B.4 are Karapanagiotis and Reimers' (2024); those such as (1g) are Reimers' (2020).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.numpy import exp, log
from jax.typing import ArrayLike

from gge.modelling.sets import over
from gge.modelling.values import Named, Values
from gge.models.ces import log_ces, log_ces_shares
from gge.models.sectors.sets import (
    HOME_SERVICES,
    IS_LEISURE,
    IS_MODERN,
    LEISURE,
    MEN,
    MODERN,
    MODERN_SERVICES,
    OTHER,
    SERVICES,
    TRADITIONAL,
    WOMEN,
)


class Demand(NamedTuple):
    female: Array  # I_k [activity]: women's share in the cost
    log_q: Array  # ln q_k [activity]: the labour composite that one female wage buys
    modern_ratio: Array  # m_i [sector]: modern over traditional spending
    share: Array  # e_k [good]: shares in spending on goods

    @property
    def cost_share(self) -> Array:
        """[sex, activity]."""
        return jnp.stack([self.female, 1 - self.female])


def elasticity(p: Values) -> Array:
    """Between the sexes, in each activity."""
    return jnp.where(IS_LEISURE, p.eta_l, p.eta)


def labour_costs(wage_ratio: Array, home_ratio: Array, p: Values) -> tuple[Array, Array]:
    """I_k (B.4, 1g) and ln q_k (B.8, 1i). Firms face the wage ratio, households the price ratio of their hours."""
    xi, ratio = p.xi, jnp.where(IS_MODERN, wage_ratio, home_ratio)
    unit_cost = (xi, -log(xi), -log(ratio * (1 - xi)), 1 - elasticity(p))
    return exp(log_ces_shares(*unit_cost)[0]), -log_ces(*unit_cost)


def demand(wage_ratio: Array, home_ratio: Array, earning_power: ArrayLike, p: Values) -> Demand:
    """Spending shares (C.39-C.48; 21-29). `earning_power` is a_f, the value of a woman's hour over her wage."""
    female, log_q = labour_costs(wage_ratio, home_ratio, p)
    m = exp((p.sigma - 1) * (log(p.Z_modern * earning_power) + log_q[MODERN] - log_q[TRADITIONAL]))  # (C.40, 19c)
    log_z = jnp.append(log(p.Z_other), 0.0)
    bundle = (p.epsilon - p.sigma) / (p.sigma - 1) * log(1 + 1 / m)
    modern = exp((p.epsilon - 1) * (log_z + log_q[MODERN]) + bundle)  # (C.48, 24c)
    spending = jnp.concatenate([modern / m, modern])
    return Demand(female, log_q, m, spending / spending.sum())


def goods_per_hour(at_prices: Demand, p: Values) -> Array:
    """Q (F.1) where Z_Sr and a_f are 1: the consumption that one female hour's worth of spending buys."""
    modern, at_home = at_prices.share[MODERN_SERVICES], at_prices.share[HOME_SERVICES]
    modern_services = exp(at_prices.log_q[MODERN_SERVICES]) * modern
    all_services = (1 + 1 / at_prices.modern_ratio[SERVICES]) ** (p.sigma / (p.sigma - 1))
    return modern_services * all_services * (modern + at_home) ** (p.epsilon / (1 - p.epsilon))


def log_leisure(at_prices: Demand, hours: Array) -> Array:
    """ln L_l, the couple's composite of leisure."""
    return at_prices.log_q[LEISURE] + log(hours[WOMEN, LEISURE] / at_prices.female[LEISURE])


def structure(demand: Demand, p: Values) -> Named:
    """Expenditure shares, and modern prices relative to modern services (B.9, 1j)."""
    log_q = demand.log_q[MODERN]
    return {"share": demand.share, "price": exp(log_q[SERVICES] - log_q[OTHER]) / p.Z_other}


def market_hours(hours: Array) -> Array:
    """M_g, from hours by sex and activity."""
    return hours[:, MODERN].sum(axis=1)


def time_summary(hours: Array) -> Named:
    """The hours, the five ratios of women's hours that the Z's are fitted to, and totals by sex."""
    modern, market = hours[WOMEN, MODERN], market_hours(hours)
    return {
        "hours": hours,
        "Lf_modern": modern / hours[WOMEN, TRADITIONAL],
        "Lf_other": modern[OTHER] / modern[SERVICES],
        "work": over(jnp.stack([market, hours[:, TRADITIONAL].sum(axis=1)], axis=1), "sex", "work"),
        "market_ratio": market[WOMEN] / market[MEN],
    }
