"""One step towards a constrained minimum, from quadratic models of the objective and the constraints.

Everything here is free of units. The first function is the objective; each other is to be zero, or at most zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gge.solver.bounds import Bounds, largest
from gge.solver.linear import small_eigh
from gge.solver.pivoting import complementary

#: The most that a multiplier can be. At this price a constraint that cannot be met is missed by as little as may be.
DEAREST = 1e6
_LEAST_CURVATURE, _LEAST_PULL, _DEPENDENT = 1e-10, 1e-10, 1e-13
#: Keeps the problem regular where constraints are dependent.
_GIVE = 1e-13
_MOST_PASSES, _SETTLED = 4, 1e-7


class Quadratics(NamedTuple):
    values: jax.Array  # [function]
    slopes: jax.Array  # [function, variable]
    curvatures: jax.Array  # [function, variable, variable]

    def bend(self, step: jax.Array) -> jax.Array:
        return self.curvatures @ step @ step / 2

    def change(self, step: jax.Array) -> jax.Array:
        return self.slopes @ step + self.bend(step)


class Step(NamedTuple):
    move: jax.Array
    multipliers: jax.Array
    side: jax.Array  # of each variable and multiplier in its box
    #: The least curvature of the Lagrangian along the binding constraints, and its direction.
    curvature: jax.Array
    weakest: jax.Array
    #: What takes a move along `weakest` back onto those constraints, for each unit of its square.
    swerve: jax.Array
    dependent: jax.Array  # whether the binding constraints are


def violations(values: jax.Array, is_equality: np.ndarray) -> jax.Array:
    return jnp.where(is_equality, jnp.abs(values), jnp.maximum(values, 0.0))


def lagrangian_slope(model: Quadratics, multipliers: jax.Array) -> jax.Array:
    return model.slopes[0] + multipliers @ model.slopes[1:]


def rough_multipliers(model: Quadratics, is_equality: np.ndarray) -> jax.Array:
    """What each equality's would be if it were the only constraint."""
    slopes = model.slopes[1:]
    return jnp.where(is_equality, -(slopes @ model.slopes[0]) / (jnp.sum(slopes**2, axis=1) + 1e-6), 0.0)


def blocked(slope: jax.Array, room: Bounds) -> jax.Array:
    """Which variables are on a bound that keeps them from going downhill."""
    return ((slope > _LEAST_PULL) & (room.lower >= 0)) | ((slope < -_LEAST_PULL) & (room.upper <= 0))


def best_step(
    model: Quadratics, is_equality: np.ndarray, room: Bounds, multipliers: jax.Array, side: jax.Array
) -> Step:
    """The move within `room` that minimises the objective plus `DEAREST` times the violations.

    It is solved until it settles, each time with the last multipliers and the last bend of the constraints.
    """
    count, slopes = len(room.lower), model.slopes[1:]
    lower = jnp.concatenate([room.lower, np.where(is_equality, -DEAREST, 0.0)])
    upper = jnp.concatenate([room.upper, np.full(len(is_equality), DEAREST)])
    lengths = jnp.maximum(jnp.linalg.norm(slopes, axis=1), 1e-7)

    def improved(last: Step) -> Step:
        hessian = model.curvatures[0] + jnp.tensordot(last.multipliers, model.curvatures[1:], 1)
        binds = (last.side[count:] == 0) & (is_equality | (last.multipliers > _LEAST_PULL))
        rests = blocked(lagrangian_slope(model, last.multipliers), room)
        normals = jnp.where(binds[:, None], slopes / lengths[:, None], 0.0)
        spans, axes = small_eigh(normals.T @ normals + jnp.diag(1.0 * rests))
        along = jnp.where(spans < _DEPENDENT, axes, 0.0) @ axes.T
        across, size = jnp.eye(count) - along, 1 + jnp.sum(jnp.abs(last.multipliers))
        # Only the curvature along the constraints matters. Where it is negative, its mirror image leads downhill.
        reduced = along @ hessian @ along + size * across
        curvatures, directions = small_eigh(reduced)
        convex = directions * jnp.maximum(jnp.abs(curvatures), _LEAST_CURVATURE) @ directions.T
        matrix = jnp.block([[convex, slopes.T], [-slopes, _GIVE * jnp.eye(len(is_equality))]])
        slope = model.slopes[0] + (hessian - reduced) @ last.move
        offset = jnp.concatenate([slope, -(model.values + model.bend(last.move))[1:] - _GIVE * last.multipliers])
        z, side = complementary(matrix, offset, lower, upper, last.side)
        drift = (model.bend(directions[:, 0])[1:] / lengths) @ normals
        swerve = -axes @ (drift @ axes / jnp.where(spans < _DEPENDENT, jnp.inf, spans))
        dependent = jnp.sum(spans >= _DEPENDENT) < jnp.sum(binds) + jnp.sum(rests)
        return Step(z[:count], z[count:], side, curvatures[0] / size, directions[:, 0], swerve, dependent)

    def again(state: tuple[Step, jax.Array, jax.Array]) -> tuple[Step, jax.Array, jax.Array]:
        last, passes, _ = state
        step = improved(last)
        is_settled = largest(step.move - last.move) <= 0.01 * largest(step.move) + _SETTLED
        is_settled &= largest(step.multipliers - last.multipliers) <= 0.01 * (1 + largest(step.multipliers))
        return step, passes + 1, is_settled & jnp.all(step.side == last.side)

    none, no = jnp.zeros(count), jnp.asarray(False)
    start = (Step(none, multipliers, side, none[0], none, none, no), jnp.int32(0), no)
    return jax.lax.while_loop(lambda state: ~state[2] & (state[1] < _MOST_PASSES), again, start)[0]
