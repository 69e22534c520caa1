"""Two-input CES aggregates in logs, with the Cobb-Douglas limit exact in value and in derivatives."""

import jax
import jax.numpy as jnp

_SERIES_BELOW = 1e-2


def logit(share: jax.Array) -> jax.Array:
    return jnp.log(share / (1 - share))


def log_shares(log_odds: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Logs of two shares that sum to one, from the log of their ratio."""
    log_second = -jnp.log(1 + jnp.exp(log_odds))
    return log_odds + log_second, log_second


def log_ces_shares(
    weight: jax.Array, log_a: jax.Array, log_b: jax.Array, power: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Logs of the elasticities of `log_ces` to a and to b, which are their cost shares at an optimum."""
    return log_shares(logit(weight) + power * (log_a - log_b))


def log_ces(weight: jax.Array, log_a: jax.Array, log_b: jax.Array, power: jax.Array) -> jax.Array:
    """ln [weight a^power + (1 - weight) b^power]^(1/power)."""
    gap = log_a - log_b
    t = power * gap
    near_limit = jnp.abs(t) < _SERIES_BELOW
    # ln(1 - w + w e^t) is a Bernoulli variable's cumulant function, so its series is known.
    var, skew = weight * (1 - weight), 1 - 2 * weight
    k3, k4, k5, k6 = skew, 1 - 6 * var, skew * (1 - 12 * var), 1 - 30 * var + 120 * var**2
    series = weight + var * t * (1 / 2 + t * (k3 / 6 + t * (k4 / 24 + t * (k5 / 120 + t * k6 / 720))))
    safe_power = jnp.where(near_limit, 1.0, power)  # the branch not taken must not divide by zero
    exact = (-log_ces_shares(weight, log_a, log_b, power)[1] + jnp.log(1 - weight)) / safe_power
    return log_b + jnp.where(near_limit, gap * series, exact)
