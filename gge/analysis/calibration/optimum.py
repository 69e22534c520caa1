"""A fit's optimality conditions. They finish the search, decide success, and give the derivatives."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gge.analysis.calibration.minimise import Descent
from gge.analysis.calibration.problem import Inputs, Prepared, Problem, decided
from gge.analysis.locate import differentiable_root
from gge.solver.bounds import Bounds, binding, largest, project, violation
from gge.solver.control import choose
from gge.solver.implicit import contained, implicit
from gge.solver.linear import pivoted_solve
from gge.solver.status import Status, first_that_applies
from gge.system import Point, as_floats

#: The largest cosine between a column of the Jacobian and the multipliers that counts as a right angle.
_STATIONARY = 1e-7
#: A log or logit beyond this is at the edge of its range for all practical purposes.
EDGE = 20.0
_NUDGE = 1e-6
_POLISHING_STEPS = 8


class Optimum(NamedTuple):
    """Where one group's calibration ended."""

    theta: Any
    multipliers: Any
    u: Any
    status: Any
    steps: Any
    misses: Any
    jacobian: Any


def _optimality(problem: Problem, gradient: jax.Array, y: jax.Array, misses: jax.Array) -> jax.Array:
    """In z = (theta, y): J'y = 0, and y is the loss's slope in each miss. For L1 that is a corner at +-1."""
    return jnp.concatenate([gradient, -misses if problem.loss == "l1" else y - misses])


def _conditions(problem: Problem, z: jax.Array, args: tuple[jax.Array, Prepared]) -> jax.Array:
    theta, y = z[: problem.size], z[problem.size :]
    misses, pull_back = jax.vjp(lambda t: problem.misses(t, *args), theta)
    return _optimality(problem, pull_back(y)[0], y, misses)


def _bounds(problem: Problem) -> Bounds | None:
    upper = np.concatenate([np.full(problem.size, np.inf), np.ones(problem.rows * len(problem.targets))])
    return Bounds(-upper, upper) if problem.loss == "l1" else None


def polished(problem: Problem, descent: Descent, prepared: Prepared) -> Descent:
    """Newton on the optimality conditions: where misses remain, comparing losses finds only half the digits.

    The curvature is a difference of exact gradients. That compiles in half the time of second derivatives,
    and affects how fast the steps converge but not where.
    """
    size, bounds = problem.size, _bounds(problem)
    nudges = _NUDGE * np.eye(size + 1, size, -1)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        z, kept, smallest, steps = state
        trials = jax.lax.map(lambda nudge: problem.trial(z[:size] + nudge, kept.best.u, prepared), nudges)
        here, y = jax.tree.map(lambda a: a[0], trials), z[size:]
        gradients = y @ trials.jacobian
        f = _optimality(problem, gradients[0], y, here.misses)
        own_slope = (problem.loss != "l1") * jnp.eye(len(y))
        curvature = (gradients[1:] - gradients[0]).T / _NUDGE
        matrix = jnp.block([[curvature, here.jacobian.T], [-here.jacobian, own_slope]])
        if bounds is not None:
            matrix = jnp.where(binding(z, f, bounds)[0][:, None], jnp.eye(len(z)), matrix)
        gap = violation(z, f, bounds)
        no_worse = here.ok & (problem.value(here.misses) <= problem.value(descent.best.misses) * (1 + 1e-9))
        kept = choose(no_worse & (largest(gap) < smallest), kept._replace(best=here, multipliers=y), kept)
        going = (largest(gap) < smallest) & (largest(gap) > 1e-13)
        z = project(z - pivoted_solve(matrix, gap), bounds)
        return z, kept, largest(gap), jnp.where(going, steps + 1, _POLISHING_STEPS)

    start = (jnp.concatenate([descent.best.theta, descent.multipliers]), descent, jnp.inf, 0)
    return jax.lax.while_loop(lambda state: state[3] < _POLISHING_STEPS, step, start)[1]


def concluded(problem: Problem, descent: Descent, tol: Any) -> Optimum:
    """A fit has converged if it meets its targets or, with more targets than parameters, is stationary."""
    met = descent.best.worst <= tol
    stationary, failure = jnp.asarray(False), Status.TARGETS_MISSED
    if problem.overidentified:
        r, jacobian = descent.best.misses, descent.best.jacobian
        y = descent.multipliers if problem.loss == "l1" else r
        # Relative to each column's length, so that a slope that fades at a range's edge does not pass.
        right_angle = (_STATIONARY * jnp.linalg.norm(y) + 1e-13) * jnp.linalg.norm(jacobian, axis=0)
        stationary, failure = jnp.all(jnp.abs(y @ jacobian) <= right_angle), Status.STALLED
        if problem.loss == "l1":
            stationary &= jnp.sum(jnp.abs(r) - y * r) <= 1e-9 * (1 + jnp.sum(jnp.abs(r)))
    best = descent.best
    status = first_that_applies(
        (~best.ok, Status.INFEASIBLE_START),
        (met, Status.CONVERGED),
        (problem.overidentified & jnp.any(problem.bounded & (jnp.abs(best.theta) > EDGE)), Status.AT_BOUND),
        (stationary, Status.CONVERGED),
        (~descent.stopped & problem.overidentified, Status.MAX_STEPS),
        otherwise=failure,
    )
    return Optimum(best.theta, descent.multipliers, best.u, status, descent.steps, best.misses, best.jacobian)


def calibrated(problem: Problem, theta: jax.Array, u: jax.Array, prepared: Prepared) -> Point:
    """All of the rows' parameters, with those that the model reads off the equilibrium."""

    def with_recorded(u: jax.Array, p: Point) -> Point:
        root = differentiable_root(problem.system, u, problem.solved_with(p))
        return p | as_floats(problem.system.at(problem.model.recorded, root, p))

    return problem.over_rows(with_recorded, u, problem.parameters(theta, prepared))


def differentiable_parameters(problem: Problem, optimum: Optimum, inputs: Inputs, determined: Any) -> Point:
    """The fitted parameters as a function of the inputs, by the implicit function theorem on the optimum.

    With misses left over, the optimality conditions hold second derivatives of the model, which a
    Gauss-Newton formula would drop. Parameters that are not `determined` have no derivative.
    """

    def fitted(inputs: Inputs) -> Point:
        prepared, theta = problem.prepare_group(inputs), optimum.theta
        if problem.overidentified and problem.size:
            y = optimum.misses
            if problem.loss == "l1":  # exactly at +-1 wherever a target is missed
                y = jnp.where(jnp.abs(y) > 1 - jnp.abs(optimum.multipliers), jnp.sign(y), optimum.multipliers)
            conditions = functools.partial(_conditions, problem)
            z = implicit(conditions, jnp.concatenate([theta, y]), (optimum.u, prepared), _bounds(problem))
            theta = z[: problem.size]
        elif problem.size == len(optimum.misses) > 0:
            theta = implicit(lambda t, args: problem.misses(t, *args), theta, (optimum.u, prepared))
        return calibrated(problem, theta, optimum.u, prepared)

    converged = optimum.status == Status.CONVERGED
    found = contained(converged & determined, fitted, inputs, keep_values=converged)
    return {name: found[name] if name in decided(problem) else inputs.values[name] for name in found}
