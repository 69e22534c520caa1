"""Utility with constant relative risk aversion, with the logarithmic limit exact in value and in derivatives."""

import jax
import jax.numpy as jnp

from gge.solver.aliases import Numbers


def crra(x: Numbers, curvature: jax.Array) -> jax.Array:
    """(x^(1 - curvature) - 1)/(1 - curvature), which is ln x at a curvature of 1."""
    t = (1 - curvature) * jnp.log(x)
    near_limit = jnp.abs(t) < 1e-3
    series = jnp.log(x) * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t / 120))))
    return jnp.where(near_limit, series, jnp.expm1(t) / jnp.where(near_limit, 1.0, 1 - curvature))
