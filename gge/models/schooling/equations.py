"""The schooling model's equations, for the `consistent` and `appendix` closures. Labels are the appendix's.

The two differ in one thing. In the appendix firms pay for T - s undiscounted years while households are
credited d(s) discounted ones; `consistent` discounts both, and then Walras' law holds.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.numpy import exp, log
from jax.typing import ArrayLike

from gge.modelling.values import Named, Values
from gge.models.sectors import demand as shared
from gge.models.sectors.demand import Demand, demand, market_hours
from gge.models.sectors.sets import (
    GOODS,
    HOME_SERVICES,
    IS_MODERN,
    LEISURE,
    MEN,
    MODERN,
    WOMEN,
)


class Careers(NamedTuple):
    """What years of schooling make of an hour."""

    earning_power: Array  # a_g [sex]
    home_ratio: Array  # r: the price of her non-market hour over his
    wedge: Array  # kappa_g [sex]: years credited to the household over years paid by firms
    horizon: Array  # the length of life in (E.2) and (E.3)
    output_scale: ArrayLike  # the factor T that (F.1) keeps


class Allocation(NamedTuple):
    careers: Careers
    demand: Demand
    hours: Array  # [sex, activity]
    spending: Array  # C: on goods, in female hours
    subsistence_share: Array  # gamma
    male_hours_wanted: Array  # before (D.18) scales them to the endowment


def discounted_years(s: ArrayLike, p: Values) -> Array:
    """d(s)."""
    return (exp(-p.rho * s) - exp(-p.rho * p.T)) / p.rho


def human_capital(s: Array, p: Values) -> Array:
    """H(s) (C.6)."""
    return exp(p.zeta * s ** (1 - p.nu) / (1 - p.nu))


def earning_power(s: Array, p: Values) -> Array:
    return discounted_years(s, p) * human_capital(s, p) / discounted_years(0.0, p)


def net_return(s: Array, p: Values) -> Array:
    """G(s): what one more year adds to lifetime earnings, as a fraction of them."""
    return p.zeta * s**-p.nu - exp(-p.rho * s) / discounted_years(s, p)


def careers(wage_ratio: Array, years: Array, p: Values, consistent: bool) -> Careers:
    power, lifetime = earning_power(years, p), discounted_years(0.0, p)
    home_ratio = wage_ratio * power[WOMEN] / power[MEN]
    if consistent:
        return Careers(power, home_ratio, jnp.ones_like(power), lifetime, 1.0)
    return Careers(power, home_ratio, discounted_years(years, p) / lifetime / (1 - years / p.T), p.T, p.T)


def goods_per_hour(life: Careers, at_prices: Demand, p: Values) -> Array:
    """Q (F.1): the consumption that one female hour's worth of spending buys."""
    return life.output_scale * p.Z_Sr * life.earning_power[WOMEN] * shared.goods_per_hour(at_prices, p)


def spend_time(life: Careers, at_prices: Demand, subsistence: Array, p: Values) -> Allocation:
    """Hours, given the cost of `subsistence` in female hours. Women's add up by construction (D.13, F.4)."""
    paid = at_prices.cost_share * jnp.where(IS_MODERN, life.wedge[:, None], 1.0)  # [sex, activity]
    in_work, in_leisure = jnp.sum(paid[WOMEN, GOODS] * at_prices.share), p.varphi * paid[WOMEN, LEISURE]
    spending = (p.Lf + in_leisure * subsistence) / (in_work + in_leisure)  # (F.4)
    gamma = subsistence / spending  # (F.3)
    cost = jnp.append(at_prices.share, p.varphi * (1 - gamma)) * spending  # (C.54)
    women, wanted = paid[WOMEN] * cost, paid[MEN] * cost * life.home_ratio
    men = p.Lm * wanted / wanted.sum()  # (D.18)
    return Allocation(life, at_prices, jnp.stack([women, men]), spending, gamma, wanted.sum())


def allocate(wage_ratio: Array, years: Array, p: Values, consistent: bool) -> Allocation:
    life = careers(wage_ratio, years, p, consistent)
    at_prices = demand(wage_ratio, life.home_ratio, life.earning_power[WOMEN], p)
    return spend_time(life, at_prices, p.hat_c / goods_per_hour(life, at_prices, p), p)


def wage_condition(a: Allocation, p: Values) -> Array:
    """(D.23): spending on goods and leisure equals full income."""
    full_income = p.Lf + p.Lm / a.careers.home_ratio
    return log(a.spending * (1 + p.varphi * (1 - a.subsistence_share)) / full_income)


def schooling_benefit(a: Allocation, s: Array, p: Values, home_services: Array) -> Array:
    """The right sides of (E.2) and (E.3), valued at the date that school ends. `home_services` is e_Sh."""
    spent_on_each = a.demand.cost_share[:, HOME_SERVICES] * home_services
    utility_of_an_hour = spent_on_each / a.hours[:, HOME_SERVICES] / (1 - a.subsistence_share)
    return exp(p.rho * s) * a.careers.horizon * net_return(s, p) * market_hours(a.hours) * utility_of_an_hour


def schooling_cost(p: Values) -> Array:
    """beta_g."""
    return jnp.stack([p.beta_f, p.beta_f / p.tbeta])


def lifetime_utility(a: Allocation, years: Array, scale: ArrayLike, p: Values) -> Array:
    """(C.1)."""
    consumption = a.spending * goods_per_hour(a.careers, a.demand, p)
    flow = log(scale * consumption - p.hat_c) + p.varphi * shared.log_leisure(a.demand, a.hours)
    return discounted_years(0.0, p) * flow - schooling_cost(p) @ (1 - exp(-p.rho * years)) / p.rho


def gaps(a: Allocation, p: Values) -> Named:
    """By how much the budget (C.7) and the two time constraints fail."""
    purchases, market = a.spending * a.demand.share[MODERN].sum(), market_hours(a.hours)
    earnings = market[WOMEN] + market[MEN] / a.careers.home_ratio
    return {
        "budget_gap": 1 - earnings / purchases,
        "time_constraint_gap": jnp.stack([a.hours[WOMEN].sum(), a.male_hours_wanted]) / p.L - 1,
    }
