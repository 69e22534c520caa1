"""Whether the schooling conditions mark the couple's optimum, or only a stationary point."""

import jax
import jax.numpy as jnp
from jax.numpy import exp, log

from gge.modelling.values import Values
from gge.models.schooling import equations as eq
from gge.models.sectors.demand import SECTORS, SEXES, ByName, elasticity

_AT_HOME = ("Ah", "Mh", "Sh", "l")


def _price_change(shares: jax.Array, changes: jax.Array, substitution: jax.Array) -> jax.Array:
    """The log change of CES price indices (inputs first), exact to second order: all that a Hessian sees."""
    mean = jnp.sum(shares * changes, axis=0)
    return mean + (1 - substitution) / 2 * jnp.sum(shares * (changes - mean) ** 2, axis=0)


def curvatures(a: eq.Allocation, years: ByName, p: Values) -> tuple[jax.Array, jax.Array]:
    """Eigenvalues of the Hessian of (C.1) in (s_f, s_m), at given prices and with all else chosen optimally."""
    e, gamma, lifetime = a.demand.share, a.subsistence_share, eq.discounted_years(0.0, p)
    chosen = jnp.stack([years[g] for g in SEXES])
    income_shares = jnp.stack([p.Lf, p.Lm / a.careers.home_ratio]) / (p.Lf + p.Lm / a.careers.home_ratio)
    costs = jnp.stack([eq.schooling_cost(p, g) for g in SEXES]) * lifetime / a.careers.horizon
    modern, traditional = (jnp.stack([e[f"{i}{kind}"] for i in SECTORS]) for kind in "rh")
    female = jnp.stack([a.demand.female[k] for k in _AT_HOME])
    substitution = jnp.stack([elasticity(p, k) for k in _AT_HOME])

    def utility(s: jax.Array) -> jax.Array:
        dearer_time = log(eq.earning_power(s, p) / eq.earning_power(chosen, p))
        at_home = _price_change(jnp.stack([female, 1 - female]), dearer_time[:, None], substitution)
        in_sector = jnp.stack([modern, traditional]) / (modern + traditional)
        sectors = _price_change(in_sector, jnp.stack([jnp.zeros(3), at_home[:3]]), p.sigma)
        price = _price_change(modern + traditional, sectors, p.epsilon)
        spare = income_shares @ exp(dearer_time) - gamma / (1 + p.varphi * (1 - gamma)) * exp(price)
        flow = (1 + p.varphi) * log(spare) - price - p.varphi * at_home[3]
        return lifetime * flow - costs @ (1 - exp(-p.rho * s)) / p.rho

    hessian = jax.jacfwd(jax.jacfwd(utility))(chosen)
    middle = (hessian[0, 0] + hessian[1, 1]) / 2
    radius = jnp.hypot((hessian[0, 0] - hessian[1, 1]) / 2, hessian[0, 1])
    return middle - radius, middle + radius
