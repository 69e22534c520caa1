"""The `authors` closure: what github.com/pi-kappa-devel/structural-schooling computes at commit fe2811a.

It is the appendix's system with the six differences that docs/models/schooling.md numbers and measures.
"""

import jax.numpy as jnp
from jax import Array
from jax.numpy import log

from gge.modelling.values import Values
from gge.models.schooling import equations as eq
from gge.models.sectors.demand import demand
from gge.models.sectors.sets import HOME_SERVICES, MEN, MODERN, MODERN_SERVICES, OTHER, SERVICES, WOMEN


def wage_condition(a: eq.Allocation, p: Values) -> Array:
    """Difference 1: (D.23) without leisure, and with the two income shares inverted."""
    total = a.hours.sum(axis=1)
    female_income = 1 / (1 + total[MEN] / (a.careers.home_ratio * total[WOMEN]))  # (D.19)
    female, share, hours = (
        by_activity[HOME_SERVICES] for by_activity in (a.demand.female, a.demand.share, a.hours[WOMEN])
    )
    return log(female / (female_income * share) * hours / p.Lf)


def home_services(a: eq.Allocation) -> Array:
    """Difference 2: (E.2) and (E.3) take half of all services, not their traditional part."""
    return (a.demand.share[MODERN_SERVICES] + a.demand.share[HOME_SERVICES]) / 2


def allocate(wage_ratio: Array, years: Array, p: Values) -> eq.Allocation:
    life = eq.careers(wage_ratio, years, p, consistent=False)
    at_prices = demand(wage_ratio, life.home_ratio, life.earning_power[WOMEN], p)

    # Difference 3: (F.1) with the ratio of modern to traditional services inverted.
    inverted = at_prices._replace(modern_ratio=1 / at_prices.modern_ratio)
    subsistence = p.hat_c / eq.goods_per_hour(life, inverted, p)

    # Difference 4: men's modern hours carry women's wedge.
    a = eq.spend_time(life._replace(wedge=jnp.full_like(life.wedge, life.wedge[WOMEN])), at_prices, subsistence, p)

    # Difference 5: the ratio between traditional agriculture and manufacturing passes through services.
    modern = at_prices.share[MODERN]
    excess = a.hours[:, OTHER] / p.L[:, None] * (modern[OTHER] / modern[SERVICES] - 1)
    return a._replace(hours=a.hours.at[:, OTHER].divide(1 + excess[:, ::-1]))  # each by the other's


def modern_weight_factor(life: eq.Careers) -> Array:
    """Difference 6: the weights of modern work are measured by the rule for traditional work."""
    return life.earning_power[WOMEN] / life.earning_power[MEN]
