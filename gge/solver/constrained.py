"""A local minimum under constraints and bounds: sequential quadratic programming in a trust region.

A point is a minimum if the first-order conditions hold and the Lagrangian curves upwards along the binding
constraints. Where it does not clearly do so, the search tries moves in the doubtful direction before it gives up.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gge.solver.aliases import PyTree
from gge.solver.bounds import Bounds, largest, project
from gge.solver.control import choose
from gge.solver.quadratic import (
    DEAREST,
    Quadratics,
    Step,
    best_step,
    blocked,
    lagrangian_slope,
    rough_multipliers,
    violations,
)
from gge.solver.status import Status, first_that_applies

_MOST_STEPS = 300
_TOLERANCE, _LAST_STEP, _FLAT = 1e-10, 1e-7, 1e-8
#: Rounding error, relative to a function's magnitude. One that moves by less than `_DEAD` of it is constant.
_NOISE, _DEAD = 1e-13, 1e-11
#: Values that come from a solver may err by so many times that.
_SLACK = 100
_FIRST_RADIUS, _WIDEST_RADIUS, _NARROWEST_RADIUS = 0.25, 2.0, 1e-11
_PROBES = np.array([0.1, -0.1, 0.01, -0.01, 1e-3, -1e-3])
#: A search has run off once it is `_GONE` times further out than it began, or `_FAR` if it can then go no further.
_FAR, _GONE = 1e4, 1e11
#: The same after so many long strides in a row: the more if it goes on, the fewer if the objective then fades.
_ENDLESS, _FADING = 120, 15


class Local(NamedTuple):
    """The objective, and then the constraints, near one point. Where they are not defined, NaN."""

    model: Quadratics
    magnitudes: jax.Array  # of the terms that each is made of
    carried: PyTree  # whatever helps to evaluate them nearby


class Box(NamedTuple):
    """The variables' ranges. An open end is never reached."""

    lower: np.ndarray
    upper: np.ndarray
    lower_is_open: np.ndarray
    upper_is_open: np.ndarray

    def to_open_end(self, x: jax.Array) -> jax.Array:
        below, above = x - self.lower, self.upper - x
        return jnp.minimum(jnp.where(self.lower_is_open, below, np.inf), jnp.where(self.upper_is_open, above, np.inf))


class Minimum(NamedTuple):
    x: jax.Array  # where the search ended, whatever its status
    multipliers: jax.Array  # NaN where they are not unique
    slopes: jax.Array  # of the Lagrangian; zero off the bounds
    status: jax.Array
    steps: jax.Array
    is_strict: jax.Array  # if not, other points nearby are as good
    carried: PyTree


class _Plan(NamedTuple):
    """What is known at the best point so far, and what is to be tried next."""

    step: Step
    sizes: jax.Array  # of the functions
    penalties: jax.Array
    trial: jax.Array
    length: jax.Array  # of the move to it
    promised: jax.Array  # the fall in merit that the models predict
    noise: jax.Array
    is_stationary: jax.Array
    is_flat: jax.Array
    is_feasible: jax.Array
    slopes: jax.Array


class _Search(NamedTuple):
    x: jax.Array
    at: Local
    plan: _Plan
    radius: jax.Array
    probes: jax.Array  # that have failed at this point
    arrival: jax.Array  # the length of the move that led here
    strides: jax.Array
    steps: jax.Array
    status: jax.Array


def _without_units(at: Local, scale: jax.Array) -> tuple[Quadratics, jax.Array]:
    """Each function is measured by how much it moves as the variables move by their `scale`."""
    values, slopes, curvatures = at.model.values, at.model.slopes * scale, at.model.curvatures * jnp.outer(scale, scale)
    moves = jnp.sum(jnp.abs(slopes), axis=1) + jnp.sum(jnp.abs(curvatures), axis=(1, 2))
    is_alive = moves > _DEAD * at.magnitudes
    sizes = jnp.where(is_alive, moves, jnp.where(at.magnitudes > 0, at.magnitudes, 1.0))
    weights = jnp.where(is_alive, 1 / sizes, 0.0)
    return Quadratics(values / sizes, slopes * weights[:, None], curvatures * weights[:, None, None]), sizes


def _fall(before: jax.Array, change: jax.Array, penalties: jax.Array, is_equality: np.ndarray) -> jax.Array:
    """In the merit: the objective, plus the violations at their `penalties`."""
    was, now = violations(before[1:], is_equality), violations((before + change)[1:], is_equality)
    return penalties @ (was - now) - change[0]


def _planned(search: _Search, box: Box, is_equality: np.ndarray, typical: jax.Array) -> _Plan:
    x, last = search.x, search.plan
    scale = jnp.minimum(jnp.minimum(jnp.maximum(jnp.abs(x), typical), box.upper - box.lower), box.to_open_end(x))
    model, sizes = _without_units(search.at, scale)
    below = jnp.where(box.lower_is_open, 0.9, 1.0) * (box.lower - x) / scale
    above = jnp.where(box.upper_is_open, 0.9, 1.0) * (box.upper - x) / scale
    room = Bounds(jnp.maximum(below, -search.radius), jnp.minimum(above, search.radius))
    multipliers = last.step.multipliers * (last.sizes[0] / sizes[0]) * (sizes[1:] / last.sizes[1:])
    multipliers = jnp.where(search.steps > 1, multipliers, rough_multipliers(model, is_equality))
    step = best_step(model, is_equality, room, jnp.clip(multipliers, -DEAREST, DEAREST), last.step.side)

    prices, noise = jnp.abs(step.multipliers), _NOISE * search.at.magnitudes / sizes
    slopes, gaps, tolerance = lagrangian_slope(model, step.multipliers), model.values[1:], _TOLERANCE + noise
    rests = blocked(slopes, room)
    is_level = largest(jnp.where(rests, 0.0, slopes)) <= tolerance[0] + prices @ tolerance[1:]
    is_settled = (jnp.abs(gaps) <= tolerance[1:]) | (prices >= DEAREST) | (~is_equality & (gaps < 0) & (prices == 0))
    # Newton's method only creeps towards a point at which the curvature vanishes.
    creeps = (largest(step.move) > 0.2 * search.arrival) & (search.arrival < 10 * _LAST_STEP) & (search.arrival > 1e-13)
    is_flat = (step.curvature < _FLAT) | (creeps & (largest(step.move) > 100 * noise[0] / step.curvature))
    is_stationary = is_level & jnp.all(is_settled) & (is_flat | (largest(step.move) <= _LAST_STEP))

    reach = jnp.asarray(_PROBES)[search.probes % len(_PROBES)]
    probe = jnp.clip(reach * step.weakest + reach**2 * step.swerve, below, above)
    move = jnp.where(is_stationary & is_flat, probe, step.move)
    trial = jnp.where((move <= below) & ~box.lower_is_open, box.lower, x + move * scale)
    trial = jnp.where((move >= above) & ~box.upper_is_open, box.upper, trial)
    penalties = jnp.clip(jnp.maximum(2 * prices, last.penalties / 4), 1.0, DEAREST)
    return _Plan(
        step,
        sizes,
        penalties,
        project(trial, Bounds(box.lower, box.upper)),
        largest(move),
        _fall(model.values, model.change(move), penalties, is_equality),
        noise[0] + penalties @ noise[1:] + 1e-15,
        is_stationary,
        is_flat,
        jnp.all(violations(gaps, is_equality) <= tolerance[1:]),
        jnp.where(rests, slopes * sizes[0] / scale, 0.0),
    )


def _is_defined(at: Local) -> jax.Array:
    return jnp.isfinite(sum(map(largest, (*at.model, at.magnitudes))))


def _after_trying(search: _Search, there: Local, is_equality: np.ndarray) -> _Search:
    plan, values, is_first = search.plan, search.at.model.values, ~_is_defined(search.at)
    fall = _fall(values / plan.sizes, (there.model.values - values) / plan.sizes, plan.penalties, is_equality)
    is_probe, is_cramped = plan.is_stationary, plan.length >= 0.99 * search.radius
    # Near a minimum the fall is lost in rounding, and Newton's full step is trusted.
    is_lost = (jnp.abs(plan.promised) <= _SLACK * plan.noise) & ~is_cramped & (fall >= -_SLACK * plan.noise)
    has_fallen = fall > jnp.maximum(0.1 * plan.promised, 0.0)
    is_better = _is_defined(there) & (is_first | jnp.where(is_probe, fall > _SLACK * plan.noise, has_fallen | is_lost))
    widened = jnp.where(is_cramped & (fall > 0.7 * plan.promised), 3 * search.radius, search.radius)
    radius = jnp.where(is_better, jnp.minimum(widened, _WIDEST_RADIUS), plan.length / 4)
    strides = jnp.where(plan.length > 1e-3, search.strides + 1, 0)
    return search._replace(
        x=jnp.where(is_better, plan.trial, search.x),
        at=choose(is_better, there, search.at),
        radius=jnp.where(is_first | is_probe, _FIRST_RADIUS, radius),
        probes=jnp.where(is_better, 0, search.probes + is_probe),
        arrival=jnp.where(is_better & ~is_first, plan.length, search.arrival),
        strides=jnp.where(is_better & ~is_first, strides, search.strides),
        steps=search.steps + 1,
    )


def _verdict(search: _Search, how_far: jax.Array) -> jax.Array:
    plan, is_spent = search.plan, search.steps >= _MOST_STEPS
    is_done = plan.is_stationary & (~plan.is_flat | (search.probes >= len(_PROBES)))
    is_stuck = search.radius < _NARROWEST_RADIUS
    has_faded = is_done & plan.is_flat & ((search.strides >= _FADING) | (how_far > _FAR))
    has_run_off = (how_far > _GONE) | (search.strides >= _ENDLESS) | has_faded
    has_run_off |= (is_stuck | is_spent) & (how_far > _FAR)
    is_out_of_reach = ~plan.is_feasible & (largest(plan.step.multipliers) >= DEAREST)
    return first_that_applies(
        (~_is_defined(search.at), jnp.where(search.steps < 2, Status.MAX_STEPS, Status.NOT_FINITE)),
        (is_out_of_reach & (is_done | is_stuck | has_run_off), Status.INFEASIBLE),
        (has_run_off, Status.UNBOUNDED),
        (is_done & (plan.step.curvature > -_FLAT), Status.CONVERGED),
        (is_done | is_stuck, Status.STALLED),
        otherwise=Status.MAX_STEPS,
    )


def minimise(
    evaluate: Callable[[jax.Array, PyTree], Local],
    x0: jax.Array,
    carried: PyTree,
    box: Box,
    is_equality: np.ndarray,
    typical: jax.Array,
) -> Minimum:
    """From `x0`, which need not meet the constraints. `typical` is the size of each variable where it is near zero."""
    count, bounds, first_distance = len(is_equality), Bounds(box.lower, box.upper), box.to_open_end(x0)
    # On a bound a slope may be infinite, so a start that fails there is tried again from just inside.
    margin = 1e-3 * jnp.minimum(typical, box.upper - box.lower)
    inside = project(x0, Bounds(bounds.lower + margin, bounds.upper - margin))

    def step(search: _Search) -> _Search:
        search = _after_trying(search, evaluate(search.plan.trial, search.at.carried), is_equality)
        plan = _planned(search, box, is_equality, typical)
        search = search._replace(plan=choose(_is_defined(search.at), plan, search.plan._replace(trial=inside)))
        nearer = jnp.where(jnp.isfinite(first_distance), first_distance / box.to_open_end(search.x), 0.0)
        outward = jnp.where(jnp.isfinite(box.upper - box.lower), 0.0, search.x / typical)
        return search._replace(status=_verdict(search, jnp.maximum(largest(nearer), largest(outward))))

    none, no, zero, ones = jnp.zeros_like(x0), jnp.asarray(False), jnp.zeros(()), jnp.ones(1 + count)
    first = Step(none, jnp.zeros(count), jnp.zeros(len(x0) + count, int), zero, none, none, no)
    plan = _Plan(first, ones, ones[1:], x0, zero, zero, zero, no, no, no, none)
    unknown = Quadratics(ones * np.nan, jnp.outer(ones, none), jnp.zeros((1 + count, len(x0), len(x0))))
    at, never = Local(unknown, ones, carried), jnp.int32(0)
    start = _Search(x0, at, plan, zero, never, ones[0], never, never, jnp.int32(Status.MAX_STEPS))
    end = jax.lax.while_loop(lambda s: (s.status == Status.MAX_STEPS) & (s.steps < _MOST_STEPS), step, start)

    plan, is_strict = end.plan, (end.status == Status.CONVERGED) & ~end.plan.is_flat
    unique = jnp.where(plan.step.dependent | (largest(plan.step.multipliers) >= DEAREST), np.nan, 1.0)
    multipliers = plan.step.multipliers * plan.sizes[0] / plan.sizes[1:]
    x = jnp.where(is_strict, plan.trial, end.x)
    return Minimum(x, unique * multipliers, unique * plan.slopes, end.status, end.steps, is_strict, end.at.carried)
