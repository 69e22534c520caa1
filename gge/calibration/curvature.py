"""The second-order verdict on a stationary point of the loss: a minimum, a saddle, or a flat stretch."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from gge.calibration.problem import Problem, Trial
from gge.solver.linear import eigh

#: Curvature below this share of the loss's scale is none. It is a difference of gradients, good to about 1e-6.
_FLAT = 1e-5


class Shape(NamedTuple):
    downhill: jax.Array  # a direction in which the loss curves down; zero if there is none
    flat: jax.Array  # the projection onto the directions in which an L1 loss does not change


def pinning(multipliers: jax.Array) -> jax.Array:
    """The targets at whose kink an L1 loss is held. One whose multiplier is +-1 could be missed at no cost."""
    return abs(multipliers) < 1 - 1e-6


def shape_of(problem: Problem, at: Trial, multipliers: jax.Array, curvature: jax.Array) -> Shape:
    """`curvature` is that of multipliers @ misses. Only moves that no bound or kink resists are considered."""
    size = problem.theta_size(at.theta)
    jacobian, hessian = at.jacobian * size, (curvature + curvature.T) / 2 * size * size[:, None]
    scale = jnp.abs(multipliers) @ jnp.linalg.norm(jacobian, axis=1) + jnp.linalg.norm(hessian) + 1e-300
    resisting = jnp.diag(1.0 * problem.at_an_end(at.theta))
    if problem.loss == "l1":
        rows = jacobian / (jnp.linalg.norm(jacobian, axis=1, keepdims=True) + 1e-300) * pinning(multipliers)[:, None]
        resisting += rows.T @ rows
    else:
        hessian += jacobian.T @ jacobian
    strength, directions = eigh(resisting)
    unresisted = directions * (strength < 1e-13) @ directions.T
    bend, directions = eigh(unresisted @ hessian @ unresisted / scale + jnp.eye(problem.size) - unresisted)
    flat = directions * (jnp.abs(bend) <= _FLAT) * (problem.loss == "l1")
    return Shape(jnp.where(bend[0] < -_FLAT, directions[:, 0] * size, 0.0), flat @ flat.T)
