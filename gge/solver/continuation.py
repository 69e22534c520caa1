"""Carrying a known root along a path of problems to a distant one."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from gge.solver.bounds import Bounds
from gge.solver.control import choose
from gge.solver.search import TOLERANCE, Search, newton_search
from gge.solver.status import Status, first_that_applies

_SHORTEST_STRIDE = 1e-4
_MOST_STRIDES = 200
_STEPS_A_STRIDE = 8


class _Path(NamedTuple):
    reached: Search
    t: jax.Array
    slope: jax.Array
    stride: jax.Array
    strides: jax.Array


def follow(f: Callable[[jax.Array, jax.Array], jax.Array], start: Search, bounds: Bounds | None) -> Search:
    """From `start`, a search for the root of f(x, 0), to the root of f(x, 1), with a secant predictor."""

    def advance(path: _Path) -> _Path:
        t = jnp.minimum(path.t + path.stride, 1.0)
        guess = path.reached.x + (t - path.t) * path.slope
        found = newton_search(lambda x: f(x, t), guess, bounds, TOLERANCE, _STEPS_A_STRIDE)
        onward = _Path(found, t, (found.x - path.reached.x) / (t - path.t), 2 * (t - path.t), path.strides)
        new = choose(found.status == Status.CONVERGED, onward, path._replace(stride=(t - path.t) / 4))
        reached = new.reached._replace(steps=path.reached.steps + found.steps)
        return new._replace(reached=reached, strides=path.strides + 1)

    def unfinished(path: _Path) -> jax.Array:
        in_budget = (path.stride > _SHORTEST_STRIDE) & (path.strides < _MOST_STRIDES)
        return (start.status == Status.CONVERGED) & (path.t < 1) & in_budget

    zero = jnp.zeros((), start.x.dtype)
    end = jax.lax.while_loop(
        unfinished, advance, _Path(start, zero, jnp.zeros_like(start.x), zero + 0.125, jnp.int32(0))
    )
    status = first_that_applies((end.t == 1, Status.CONVERGED), otherwise=Status.STALLED)
    return end.reached._replace(status=status)
