"""The damped step that minimises the linearised loss, for each kind of loss.

Each returns the step d and the multipliers y, the loss's slope in each miss. At an optimum J'y = 0.
"""

from typing import Any

import jax
import jax.numpy as jnp

from gge.solver.linear import factorise, pivoted_solve

_INTERIOR_STEPS = 40


def squares_step(r: jax.Array, jacobian: jax.Array, damping: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Levenberg-Marquardt: min |r + J d|^2 + damping |d|^2."""
    if not jacobian.size:  # nothing is free
        return jnp.zeros(0), r
    normal = jacobian.T @ jacobian + damping * jnp.eye(jacobian.shape[1])
    return factorise(normal, -jacobian.T @ r)[0], r


def l1_step(r: jax.Array, jacobian: jax.Array, damping: jax.Array) -> tuple[jax.Array, jax.Array]:
    """min sum |r + J d| + damping |d|^2 / 2, by a primal-dual interior-point method.

    The linearised miss is split as over - under, with over (1 - y) = under (1 + y) = mu driven to zero.
    """
    count, size = jacobian.shape
    unit = jnp.mean(jnp.abs(r)) + 1e-300

    def step(state: Any) -> Any:
        d, positive, steps = state
        over, under, below_one, above_minus_one = positive
        y, mu = (above_minus_one - below_one) / 2, 0.1 * gap(positive)
        matrix = jnp.block(
            [[damping * jnp.eye(size), jacobian.T], [jacobian, -jnp.diag(over / below_one + under / above_minus_one)]]
        )
        miss = r + jacobian @ d - mu / below_one + mu / above_minus_one
        move = pivoted_solve(matrix, -jnp.concatenate([damping * d + jacobian.T @ y, miss]))
        dy = move[size:]
        d_over, d_under = (mu + over * dy) / below_one - over, (mu - under * dy) / above_minus_one - under
        change = jnp.stack([d_over, d_under, -dy, dy])
        length = jnp.minimum(1.0, 0.99 * jnp.min(jnp.where(change < 0, -positive / change, jnp.inf)))
        return d + length * move[:size], positive + length * change, steps + 1

    def gap(positive: jax.Array) -> jax.Array:
        return jnp.mean(positive[:2] * positive[2:])

    start = jnp.stack([jnp.maximum(r, 0) + unit, jnp.maximum(-r, 0) + unit, jnp.ones(count), jnp.ones(count)])
    d, positive, _ = jax.lax.while_loop(
        lambda state: (gap(state[1]) > 1e-15 * unit) & (state[2] < _INTERIOR_STEPS),
        step,
        (jnp.zeros(size), start, jnp.int32(0)),
    )
    return d, (positive[3] - positive[2]) / 2
