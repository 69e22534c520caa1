"""Finding a root. Nothing here is ever differentiated: see `implicit`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gge.solver.bounds import Bounds, binding, project, residual_norm, smooth_violation, violation
from gge.solver.control import choose, only_if, value_and_jacobian
from gge.solver.linear import factorise, svd
from gge.solver.status import Status, first_that_applies

Residual = Callable[[jax.Array], jax.Array]

TOLERANCE = 1e-10
_SHORTEST_STEP = 1e-9
#: A Jacobian is used again if, at the rate of the last step, this many more would finish the search.
_REUSES = 4
#: So many steps in a row that gain under 1% are a stall.
_PATIENCE = 5


class Search(NamedTuple):
    x: jax.Array
    norm: jax.Array  # the largest violation at x itself
    status: jax.Array
    steps: jax.Array  # Jacobians evaluated


class _Walk(NamedTuple):
    x: jax.Array
    merit: jax.Array
    norm: jax.Array
    direction: jax.Array
    length: jax.Array
    moved: jax.Array
    going: jax.Array


def _newton_step(f: Residual, x: jax.Array, bounds: Bounds | None, tol: Any, aim: Any, slack: Any) -> _Walk:
    """One Jacobian's worth of progress: a line search, then further steps with the same factors."""
    value, jacobian = value_and_jacobian(f, x)
    scale: Any = 1.0
    if bounds is not None:
        # Measured in units of its own slope, a large residual is not mistaken for a corner.
        slope = jnp.abs(jnp.diagonal(jacobian))
        scale = jnp.where(jnp.isfinite(slope) & (slope > 1), slope, 1.0)
        active, bound = binding(x, value, bounds, scale)
        jacobian = jnp.where(active[:, None], jnp.eye(len(x)) * scale[:, None], jacobian)
    r = violation(x, value, bounds, scale)
    direction, solve = factorise(jacobian, -r)

    def attempt(w: _Walk) -> _Walk:
        trial = w.x + w.length * w.direction
        if bounds is not None:
            trial = project(jnp.where(active & (w.length == 1), bound, trial), bounds)
        there = f(trial)
        r = violation(trial, there, bounds, scale)
        merit, norm = jnp.sum(r**2), residual_norm(trial, there, bounds)
        allowed = w.merit * jnp.where(w.moved, 1.0, slack * (1 - 1e-4 * w.length))
        better = jnp.isfinite(norm) & jnp.where(jnp.minimum(norm, w.norm) <= tol, norm < w.norm, merit <= allowed)
        rate = jnp.sqrt(merit / w.merit)
        close = (norm * rate**_REUSES <= aim) | (norm <= tol)
        again = (norm > aim) & (w.length == 1) & (rate < 0.5) & close
        shorter = w.length * jnp.where(merit < 10 * w.merit, 0.5, 0.25)
        return choose(
            better,
            _Walk(trial, merit, norm, solve(-r), w.length, jnp.asarray(True), again),
            w._replace(length=shorter, going=~w.moved & (shorter > _SHORTEST_STEP) & (w.norm > tol)),
        )

    norm = residual_norm(x, value, bounds)
    going = (norm > aim) & jnp.isfinite(norm) & jnp.isfinite(jnp.sum(direction))
    start = _Walk(x, jnp.sum(r**2), norm, direction, jnp.ones((), x.dtype), jnp.asarray(False), going)
    return jax.lax.while_loop(lambda w: w.going, attempt, start)


def newton_search(
    f: Residual,
    x0: jax.Array,
    bounds: Bounds | None,
    tol: Any = TOLERANCE,
    max_steps: Any = 30,
    *,
    polish: bool = True,
    slack: Any = 1.0,
) -> Search:
    """Semismooth Newton with a line search.

    With `polish` it goes on past `tol` while that is cheap, so that finite differences of the root are
    not noise. `slack` above 1 lets a step raise the sum of squares by that factor.
    """
    aim = tol * 1e-4 if polish else tol

    def step(state: tuple[Search, jax.Array]) -> tuple[Search, jax.Array]:
        search, slow = state
        walk = _newton_step(f, search.x, bounds, tol, aim, slack)
        slow = jnp.where((walk.length < 1) & (walk.norm > 0.99 * search.norm), slow + 1, 0)
        status = first_that_applies(
            (walk.norm <= tol, Status.CONVERGED),
            (~jnp.isfinite(walk.norm), Status.NOT_FINITE),
            (~walk.moved & ~jnp.isfinite(jnp.sum(walk.direction)), Status.SINGULAR_JACOBIAN),
            (~walk.moved | (slow >= _PATIENCE), Status.STALLED),
            otherwise=Status.MAX_STEPS,
        )
        return Search(walk.x, walk.norm, status, search.steps + 1), slow

    def unfinished(state: tuple[Search, jax.Array]) -> jax.Array:
        return (state[0].status == Status.MAX_STEPS) & (state[0].steps < max_steps)

    return jax.lax.while_loop(unfinished, step, (unstarted(project(x0, bounds)), jnp.int32(0)))[0]


def unstarted(x0: jax.Array) -> Search:
    return Search(x0, jnp.full((), jnp.inf, x0.dtype), jnp.int32(Status.MAX_STEPS), jnp.int32(0))


def descend(f: Residual, x0: jax.Array, bounds: Bounds | None, max_steps: Any) -> tuple[jax.Array, jax.Array]:
    """Levenberg-Marquardt steps, which need no inverse of the Jacobian, until Newton can take over."""

    def gap(x: jax.Array) -> jax.Array:
        return smooth_violation(x, f(x), bounds)

    def step(state: Any) -> Any:
        x, damping, steps, _ = state
        r, jacobian = value_and_jacobian(gap, x)
        left, singular, right = svd(jnp.where(jnp.isfinite(jacobian), jacobian, 0.0))
        merit = jnp.sum(r**2)

        def attempt(trial: Any) -> Any:
            damping = trial[2] * 8
            gain = singular / (singular**2 + damping * singular[0] ** 2)
            y = project(x - right.T @ (gain * (left.T @ r)), bounds)
            return y, jnp.sum(gap(y) ** 2), damping

        y, new, damping = jax.lax.while_loop(
            lambda trial: ~(trial[1] < merit) & (trial[2] < 1e12), attempt, (x, merit, damping / 8)
        )
        going = (new < (1 - 1e-4) * merit) | ((new < merit) & (damping > 1e-20))
        return (jnp.where(new < merit, y, x), jnp.maximum(damping / 16, 1e-30), steps + 1, going & (new > 1e-12))

    start = (project(x0, bounds), jnp.full((), 1e-2, x0.dtype), jnp.int32(0), jnp.asarray(True))
    x, _, steps, _ = jax.lax.while_loop(lambda state: state[3] & (state[2] < max_steps), step, start)
    return x, steps


def robust_search(f: Residual, x0: jax.Array, bounds: Bounds | None, tol: Any, max_steps: Any) -> Search:
    """Three attempts from `x0` within one budget: careful Newton; descent, then Newton; bold Newton."""

    def attempt(state: tuple[jax.Array, Search]) -> tuple[jax.Array, Search]:
        number, best = state
        left = max_steps - best.steps
        x, used = only_if(number == 1, lambda _: descend(f, x0, bounds, 2 * left // 3), (x0, jnp.int32(0)))
        found = newton_search(f, x, bounds, tol, left - used, slack=jnp.where(number == 2, 1e8, 1.0))
        steps = best.steps + used + found.steps
        # A later attempt that merely runs out of steps does not hide why the first one failed.
        replace = (number == 0) | (found.status == Status.CONVERGED)
        return number + 1, choose(replace, found, best)._replace(steps=steps)

    def unfinished(state: tuple[jax.Array, Search]) -> jax.Array:
        number, best = state
        hopeful = (best.status != Status.CONVERGED) & (best.status != Status.NOT_FINITE)
        return hopeful & (number < 3) & (best.steps < max_steps)

    return jax.lax.while_loop(unfinished, attempt, (jnp.int32(0), unstarted(x0)))[1]
