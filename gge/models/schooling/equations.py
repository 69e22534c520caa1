"""The schooling model's equations, for the `consistent` and `appendix` closures. Labels are the appendix's.

The two differ in one thing. In the appendix firms pay for T - s undiscounted years while households are
credited d(s) discounted ones; `consistent` discounts both, and then Walras' law holds.
"""

from typing import Any, NamedTuple

import jax
from jax.numpy import exp, log

from gge.modelling.values import Named, Values
from gge.models.sectors.demand import ACTIVITIES, GOODS, MODERN, SEXES, ByName, Demand, demand, market_hours


class Careers(NamedTuple):
    """What years of schooling make of an hour, for each sex."""

    earning_power: ByName  # a_g
    home_ratio: jax.Array  # r: the price of her non-market hour over his
    wedge: dict[str, Any]  # kappa_g: years credited to the household over years paid by firms
    horizon: jax.Array  # the length of life in (E.2) and (E.3)
    output_scale: Any  # the factor T that (F.1) keeps


class Allocation(NamedTuple):
    careers: Careers
    demand: Demand
    hours: ByName
    spending: jax.Array  # C: on goods, in female hours
    subsistence_share: jax.Array  # gamma
    male_hours_wanted: jax.Array  # before (D.18) scales them to the endowment


def discounted_years(s: Any, p: Values) -> jax.Array:
    """d(s)."""
    return (exp(-p.rho * s) - exp(-p.rho * p.T)) / p.rho


def human_capital(s: jax.Array, p: Values) -> jax.Array:
    """H(s) (C.6)."""
    return exp(p.zeta * s ** (1 - p.nu) / (1 - p.nu))


def earning_power(s: jax.Array, p: Values) -> jax.Array:
    return discounted_years(s, p) * human_capital(s, p) / discounted_years(0.0, p)


def net_return(s: jax.Array, p: Values) -> jax.Array:
    """G(s): what one more year adds to lifetime earnings, as a fraction of them."""
    return p.zeta * s**-p.nu - exp(-p.rho * s) / discounted_years(s, p)


def careers(wage_ratio: jax.Array, years: ByName, p: Values, consistent: bool) -> Careers:
    power, lifetime = {g: earning_power(years[g], p) for g in SEXES}, discounted_years(0.0, p)
    home_ratio = wage_ratio * power["f"] / power["m"]
    if consistent:
        return Careers(power, home_ratio, dict.fromkeys(SEXES, 1.0), lifetime, 1.0)
    wedge = {g: discounted_years(years[g], p) / lifetime / (1 - years[g] / p.T) for g in SEXES}
    return Careers(power, home_ratio, wedge, p.T, p.T)


def goods_per_hour(life: Careers, at_prices: Demand, p: Values) -> jax.Array:
    """Q (F.1): the consumption that one female hour's worth of spending buys."""
    e = at_prices.share
    modern_services = p.Z_Sr * exp(at_prices.log_q["Sr"]) * life.earning_power["f"] * e["Sr"]
    all_services = (1 + 1 / at_prices.modern_ratio["S"]) ** (p.sigma / (p.sigma - 1))
    return life.output_scale * modern_services * all_services * (e["Sr"] + e["Sh"]) ** (p.epsilon / (1 - p.epsilon))


def spend_time(life: Careers, at_prices: Demand, subsistence: jax.Array, p: Values) -> Allocation:
    """Hours, given the cost of `subsistence` in female hours. Women's add up by construction (D.13, F.4)."""
    female = at_prices.female
    wedge = {g: {k: life.wedge[g] if k in MODERN else 1.0 for k in ACTIVITIES} for g in SEXES}
    in_work = sum(female[k] * wedge["f"][k] * at_prices.share[k] for k in GOODS)
    spending = (p.Lf + p.varphi * female["l"] * subsistence) / (in_work + p.varphi * female["l"])  # (F.4)
    gamma = subsistence / spending  # (F.3)
    share = at_prices.share | {"l": p.varphi * (1 - gamma)}  # (C.54)
    women = {f"Lf_{k}": female[k] * wedge["f"][k] * share[k] * spending for k in ACTIVITIES}
    wanted = {k: (1 - female[k]) * wedge["m"][k] * share[k] * spending * life.home_ratio for k in ACTIVITIES}
    total = sum((wanted[k] for k in GOODS), wanted["l"])
    men = {f"Lm_{k}": p.Lm * wanted[k] / total for k in ACTIVITIES}  # (D.18)
    return Allocation(life, at_prices, women | men, spending, gamma, total)


def allocate(wage_ratio: jax.Array, years: ByName, p: Values, consistent: bool) -> Allocation:
    life = careers(wage_ratio, years, p, consistent)
    at_prices = demand(wage_ratio, life.home_ratio, life.earning_power["f"], p)
    return spend_time(life, at_prices, p.hat_c / goods_per_hour(life, at_prices, p), p)


def wage_condition(a: Allocation, p: Values) -> jax.Array:
    """(D.23): spending on goods and leisure equals full income."""
    full_income = p.Lf + p.Lm / a.careers.home_ratio
    return log(a.spending * (1 + p.varphi * (1 - a.subsistence_share)) / full_income)


def schooling_benefit(a: Allocation, s: jax.Array, p: Values, g: str, home_services: jax.Array) -> jax.Array:
    """The right side of (E.2) and (E.3), valued at the date that school ends. `home_services` is e_Sh."""
    cost_share = a.demand.female["Sh"] if g == "f" else 1 - a.demand.female["Sh"]
    utility_of_an_hour = cost_share * home_services / a.hours[f"L{g}_Sh"] / (1 - a.subsistence_share)
    return exp(p.rho * s) * a.careers.horizon * net_return(s, p) * market_hours(a.hours, g) * utility_of_an_hour


def schooling_cost(p: Values, g: str) -> jax.Array:
    """beta_g."""
    return p.beta_f if g == "f" else p.beta_f / p.tbeta


def gaps(a: Allocation, p: Values) -> Named:
    """By how much the budget (C.7) and the two time constraints fail."""
    purchases = a.spending * sum(a.demand.share[k] for k in MODERN)
    earnings = market_hours(a.hours, "f") + market_hours(a.hours, "m") / a.careers.home_ratio
    return {
        "budget_gap": 1 - earnings / purchases,
        "time_constraint_gap_f": sum(a.hours[f"Lf_{k}"] for k in ACTIVITIES) / p.Lf - 1,
        "time_constraint_gap_m": a.male_hours_wanted / p.Lm - 1,
    }
