"""Whether the schooling conditions mark the couple's optimum, or only a stationary point."""

import jax
import jax.numpy as jnp
from jax.numpy import exp, log

from gge.modelling.values import Values
from gge.models.schooling import equations as eq
from gge.models.sectors.demand import elasticity
from gge.models.sectors.sets import LEISURE, MODERN, TRADITIONAL


def _price_change(shares: jax.Array, changes: jax.Array, substitution: jax.Array) -> jax.Array:
    """The log change of CES price indices (inputs first), exact to second order: all that a Hessian sees."""
    mean = jnp.sum(shares * changes, axis=0)
    return mean + (1 - substitution) / 2 * jnp.sum(shares * (changes - mean) ** 2, axis=0)


def curvatures(a: eq.Allocation, years: jax.Array, p: Values) -> tuple[jax.Array, jax.Array]:
    """Eigenvalues of the Hessian of (C.1) in (s_f, s_m), at given prices and with all else chosen optimally."""
    e, gamma, lifetime = a.demand.share, a.subsistence_share, eq.discounted_years(0.0, p)
    income_shares = jnp.stack([p.Lf, p.Lm / a.careers.home_ratio]) / (p.Lf + p.Lm / a.careers.home_ratio)
    costs = eq.schooling_cost(p) * lifetime / a.careers.horizon
    by_sector = e[MODERN] + e[TRADITIONAL]
    in_sector = jnp.stack([e[MODERN], e[TRADITIONAL]]) / by_sector

    def utility(s: jax.Array) -> jax.Array:
        dearer_time = log(eq.earning_power(s, p) / eq.earning_power(years, p))
        at_home = _price_change(a.demand.cost_share, dearer_time[:, None], elasticity(p))
        sectors = _price_change(in_sector, jnp.stack([jnp.zeros_like(by_sector), at_home[TRADITIONAL]]), p.sigma)
        price = _price_change(by_sector, sectors, p.epsilon)
        spare = income_shares @ exp(dearer_time) - gamma / (1 + p.varphi * (1 - gamma)) * exp(price)
        flow = (1 + p.varphi) * log(spare) - price - p.varphi * at_home[LEISURE]
        return lifetime * flow - costs @ (1 - exp(-p.rho * s)) / p.rho

    hessian = jax.jacfwd(jax.jacfwd(utility))(years)
    middle = (hessian[0, 0] + hessian[1, 1]) / 2
    radius = jnp.hypot((hessian[0, 0] - hessian[1, 1]) / 2, hessian[0, 1])
    return middle - radius, middle + radius
