"""The `authors` closure: what github.com/pi-kappa-devel/structural-schooling computes at commit fe2811a.

It is the appendix's system with the six differences that docs/models/schooling.md numbers and measures.
"""

import jax
from jax.numpy import log

from gge.modelling.values import Values
from gge.models.schooling import equations as eq
from gge.models.sectors.demand import ACTIVITIES, SEXES, ByName, demand


def wage_condition(a: eq.Allocation, p: Values) -> jax.Array:
    """Difference 1: (D.23) without leisure, and with the two income shares inverted."""
    total = {g: sum(a.hours[f"L{g}_{k}"] for k in ACTIVITIES) for g in SEXES}
    female_income = 1 / (1 + total["m"] / (a.careers.home_ratio * total["f"]))  # (D.19)
    return log(a.demand.female["Sh"] / (female_income * a.demand.share["Sh"]) * a.hours["Lf_Sh"] / p.Lf)


def home_services(a: eq.Allocation) -> jax.Array:
    """Difference 2: (E.2) and (E.3) take half of all services, not their traditional part."""
    return (a.demand.share["Sr"] + a.demand.share["Sh"]) / 2


def allocate(wage_ratio: jax.Array, years: ByName, p: Values) -> eq.Allocation:
    life = eq.careers(wage_ratio, years, p, consistent=False)
    at_prices = demand(wage_ratio, life.home_ratio, life.earning_power["f"], p)

    # Difference 3: (F.1) with the ratio of modern to traditional services inverted.
    inverted = at_prices._replace(modern_ratio={"S": 1 / at_prices.modern_ratio["S"]})
    subsistence = p.hat_c / eq.goods_per_hour(life, inverted, p)

    # Difference 4: men's modern hours carry women's wedge.
    a = eq.spend_time(life._replace(wedge=dict.fromkeys(SEXES, life.wedge["f"])), at_prices, subsistence, p)

    # Difference 5: the ratio between traditional agriculture and manufacturing passes through services.
    e, hours = at_prices.share, dict(a.hours)
    for g in SEXES:
        for own, other in (("A", "M"), ("M", "A")):
            time_share = a.hours[f"L{g}_{other}h"] / p[f"L{g}"]
            hours[f"L{g}_{own}h"] /= 1 + time_share * (e[f"{other}r"] / e["Sr"] - 1)
    return a._replace(hours=hours)


def modern_weight_factor(life: eq.Careers) -> jax.Array:
    """Difference 6: the weights of modern work are measured by the rule for traditional work."""
    return life.earning_power["f"] / life.earning_power["m"]
