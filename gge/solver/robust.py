"""Finding a root where Newton alone does not: by descent, by bolder steps, and from other starts."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gge.solver.aliases import Array, Numbers
from gge.solver.bounds import largest, project, smooth_violation, unmet
from gge.solver.control import choose, only_if, value_and_jacobian
from gge.solver.linear import svd
from gge.solver.scaling import NEAR_ZERO, Residual, Space, Units, irregular, units_of
from gge.solver.search import Search, newton_search, unstarted
from gge.solver.status import Status

_NEWTON, _DESCENT, _BOLD, _RESTART = range(4)
#: The attempts in turn, each with its start: so many of the unknowns' sizes back from where the first attempt went.
_AFTER_A_STALL = ((_NEWTON, 0), (_DESCENT, 0), (_BOLD, 0), *((_RESTART, far) for far in (1.5, 4, -4, 12, 36, 108)))
_AFTER_A_RUNAWAY = ((_NEWTON, 0), *((_RESTART, far) for far in (1.5, 4, 12)), (_DESCENT, 0), (_RESTART, 36))
_AFTER_A_RUNAWAY += ((_RESTART, 108), (_BOLD, 0), (_RESTART, -4))
_PLANS = np.array([_AFTER_A_STALL, _AFTER_A_RUNAWAY])
#: A singular root is approached in ever shorter steps. Where a condition fades, they stay long to the end.
_LONGEST_ARRIVAL = 5e-3


#: A point, its sum of squares, and the damping that led to it.
_Trial = tuple[jax.Array, jax.Array, jax.Array]


class Descended(NamedTuple):
    x: jax.Array
    steps: jax.Array
    arrival: jax.Array  # the length of the last step


def descend(
    f: Residual,
    x0: jax.Array,
    space: Space,
    max_steps: Array | int,
    weighted: Callable[[jax.Array, jax.Array, Units], jax.Array] | None = None,
    patience: int = 8,
) -> Descended:
    """Levenberg-Marquardt steps, which need no inverse of the Jacobian.

    They minimise the squares of `weighted(x, f(x), units)`: by default the violations, each in its own unit.
    They stop after `patience` steps in a row that gain under 1%.
    """

    def violations(x: jax.Array, value: jax.Array, units: Units) -> jax.Array:
        return smooth_violation(x, value / units.conditions, space.bounds, units.unknowns)

    def step(state: tuple[Descended, jax.Array, jax.Array]) -> tuple[Descended, jax.Array, jax.Array]:
        (x, steps, arrival), damping, slow = state
        value, slopes = value_and_jacobian(f, x)
        units, slopes = units_of(value, slopes, space.size(x), space.is_level), jnp.nan_to_num(slopes, False, 0, 0, 0)

        def gap(y: jax.Array, there: jax.Array) -> jax.Array:
            return (weighted or violations)(y, there, units)

        def to_first_order(move: jax.Array) -> jax.Array:
            return gap(x + units.unknowns * move, value + slopes @ (units.unknowns * move))

        r, jacobian = value_and_jacobian(to_first_order, jnp.zeros_like(x))
        left, singular, right = svd(jnp.where(jnp.isfinite(jacobian), jacobian, 0.0))
        merit = jnp.sum(r**2)

        def attempt(trial: _Trial) -> _Trial:
            damping = trial[2] * 8
            gain = singular / (singular**2 + damping * singular[0] ** 2)
            y = project(x - units.unknowns * (right.T @ (gain * (left.T @ r))), space.bounds)
            return y, jnp.sum(gap(y, f(y)) ** 2), damping

        y, new, damping = jax.lax.while_loop(
            lambda trial: ~(trial[1] < merit) & (trial[2] < 1e12), attempt, (x, merit, damping / 8)
        )
        slow = jnp.where((new < merit) & (new > 1e-30), jnp.where(new < 0.99 * merit, 0, slow + 1), patience)
        onward = Descended(y, steps + 1, largest((y - x) / space.size(y)))
        # Less damping than this would let rounding error move a root that is not unique along its ridge.
        least = jnp.where(new < 1e-16, 1e-10, 1e-30)
        reached = choose(new < merit, onward, Descended(x, steps + 1, arrival))
        return reached, jnp.maximum(damping / 16, least), slow

    zero = jnp.zeros((), x0.dtype)
    start = (Descended(project(x0, space.bounds), jnp.int32(0), zero), zero + 1e-2, jnp.int32(0))
    return jax.lax.while_loop(lambda state: (state[2] < patience) & (state[0].steps < max_steps), step, start)[0]


def _is_singular_root(
    f: Residual, x: jax.Array, x0: jax.Array, space: Space, tol: Numbers
) -> tuple[jax.Array, jax.Array]:
    """Without a Newton step to judge by: whether each condition is zero beside its own size close by. And the norm."""

    def left(y: jax.Array) -> jax.Array:
        return jnp.abs(unmet(y, f(y), space.bounds))

    # A guess that is far too large must not make a condition look small, so here it counts as at most one.
    size = space._replace(typical=jnp.minimum(space.typical, 1.0)).size(x)
    moves = size * (np.array([[0.0], [1e-1], [-1e-1], [1e-4], [-1e-4]]) * irregular(len(x))).astype(x.dtype)
    distant = [jnp.where(space.is_level, 1e-4 * x, x - 10), jnp.where(space.is_level, x, x + 10), x0]
    points = project(jnp.concatenate([x + moves, jnp.stack(distant)]), space.bounds)
    here, *around, smaller, larger, at_start = jax.lax.map(left, points)
    far, near = jnp.fmin(*around[:2]), jnp.fmin(*around[2:])  # the lower side: a fading condition rises on one only
    # Either it is as good as zero beside its slope, or it has no slope and only rounding error is left.
    is_zero = (here < 1e4 * tol * near) | ((here < 1e-3 * tol * far) & (here <= near))
    # Or it holds everywhere, as at a unit root, and has not merely underflowed here.
    is_zero |= (here == 0) & (at_start == 0) & ~(jnp.fmax(smaller, larger) > 1e-13)
    return jnp.all(is_zero | (here == 0) & _at_a_bound(x, space)), largest(here)


def _at_a_bound(x: jax.Array, space: Space) -> jax.Array | bool:
    return space.bounds is not None and (x <= space.bounds.lower) | (x >= space.bounds.upper)


class _Attempts(NamedTuple):
    best: Search
    number: jax.Array
    plan: jax.Array
    back: jax.Array
    fades_from: jax.Array  # the distance beyond which a singular root is taken for a faded condition


def robust_search(
    f: Residual, x0: jax.Array, space: Space, tol: Numbers, max_steps: Array | int, persist: Array | bool = True
) -> Search:
    """Several attempts within one budget; the first is plain Newton from `x0`, and without `persist` the only one."""
    size = space.size(x0)

    def attempt(state: _Attempts) -> _Attempts:
        best, (kind, far) = state.best, jnp.asarray(_PLANS, x0.dtype)[state.plan, state.number]
        left = max_steps - best.steps
        start = Descended(x0 + far * state.back, jnp.int32(0), jnp.zeros((), x0.dtype))
        start = only_if(kind == _DESCENT, lambda _: descend(f, x0, space, jnp.minimum(2 * left // 3, 100)), start)
        end = newton_search(
            f,
            start.x,
            space,
            tol,
            jnp.minimum(left - start.steps, jnp.maximum(max_steps // jnp.where(kind == _NEWTON, 2, 4), 100)),
            slack=jnp.where(kind == _BOLD, 1e8, 1.0),
            most_drift=jnp.where(kind == _RESTART, 8, jnp.maximum(max_steps // 2, 50)),
            arrival=start.arrival,
        )
        went = (end.search.x - x0) / size
        fades_from = jnp.where((state.number == 0) & end.ran_off, largest(went) / 2, state.fades_from)

        def as_singular_root(found: Search) -> Search:
            # After a descent, Newton's steps on a singular system are noise.
            x, arrival = choose(kind == _DESCENT, (start.x, start.arrival), (found.x, end.arrival))
            is_root, norm = _is_singular_root(f, x, x0, space, tol)
            root = found._replace(x=x, norm=norm, status=jnp.int32(Status.CONVERGED))
            faded = (arrival > _LONGEST_ARRIVAL) | (largest((x - x0) / size) > fades_from)
            return choose(is_root & ~faded, root, found)

        # Another start may lie where the conditions have faded already, so only a regular root counts from there.
        found = only_if((end.search.status != Status.CONVERGED) & (kind != _RESTART), as_singular_root, end.search)
        back = size * jnp.where(largest(went) > NEAR_ZERO, -went / largest(went), jnp.asarray(irregular(len(x0))))
        plan, back = choose(state.number == 0, (jnp.int32(largest(went) > 10), back.astype(x0.dtype)), state[2:4])
        # A later attempt that merely runs out of steps does not hide why the first one failed.
        replace = (state.number == 0) | (found.status == Status.CONVERGED)
        best = choose(replace, found, best)._replace(steps=best.steps + start.steps + found.steps)
        return _Attempts(best, state.number + 1, plan, back, fades_from)

    def unfinished(state: _Attempts) -> jax.Array:
        hopeful = (state.best.status != Status.CONVERGED) & (state.best.status != Status.NOT_FINITE)
        return hopeful & (state.number < jnp.where(persist, _PLANS.shape[1], 1)) & (state.best.steps < max_steps)

    start = _Attempts(unstarted(x0), jnp.int32(0), jnp.int32(0), jnp.zeros_like(x0), jnp.full((), jnp.inf, x0.dtype))
    return jax.lax.while_loop(unfinished, attempt, start).best
