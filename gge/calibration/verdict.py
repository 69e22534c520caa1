"""A fit's optimality conditions. They finish the search, decide success, and give the derivatives."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gge.calibration.curvature import shape_of
from gge.calibration.minimisers import Descent
from gge.calibration.problem import Inputs, Prepared, Problem, decided
from gge.equilibrium.locate import differentiable_root
from gge.execution.tracing import Array
from gge.modelling.system import Point, as_floats
from gge.solver.aliases import Numbers, PyTree
from gge.solver.bounds import Bounds, binding, largest, project, unmet, violation
from gge.solver.control import choose
from gge.solver.implicit import contained, implicit
from gge.solver.linear import pivoted_solve
from gge.solver.scaling import Space
from gge.solver.status import Status, first_that_applies

#: The largest cosine between a column of the Jacobian and the multipliers that counts as a right angle.
_STATIONARY = 1e-7
#: A log or logit beyond this is at the edge of its range, if the parameter has lost its effect there.
_EDGE = 20.0
_NUDGE = 1e-6
_POLISHING_STEPS = 8

#: Theta and the multipliers, the best descent with its curvature, the last gap, and the steps taken.
_Polishing = tuple[jax.Array, tuple[Descent, jax.Array], Numbers, jax.Array | int]


class Optimum(NamedTuple):
    """Where one group's calibration ended."""

    theta: Array
    multipliers: Array
    u: Array
    status: Array
    steps: Array
    misses: Array
    jacobian: Array
    #: What identification is judged on: the Jacobian without units or weights, and with any flat direction removed.
    effects: Array
    downhill: Array  # a direction in which a stationary loss still falls; else zero
    faulty: Array  # [row]: those that the group failed for


def _optimality(problem: Problem, gradient: jax.Array, y: jax.Array, misses: jax.Array) -> jax.Array:
    """In z = (theta, y): J'y = 0, and y is the loss's slope in each miss. For L1 that is a corner at +-1."""
    return jnp.concatenate([gradient, -misses if problem.loss == "l1" else y - misses])


def _conditions(problem: Problem, z: jax.Array, args: tuple[jax.Array, Prepared]) -> jax.Array:
    theta, y = z[: problem.size], z[problem.size :]
    misses, pull_back = jax.vjp(lambda t: problem.misses(t, *args), theta)
    return _optimality(problem, pull_back(y)[0], y, misses)


def _space(problem: Problem) -> Space:
    """Of z: the parameters keep to the closed ends of their ranges, and an L1 loss has slopes of at most one."""
    count, size = problem.rows * len(problem.targets), problem.size
    ends = problem.ends or Bounds(np.full(size, -np.inf), np.full(size, np.inf))
    most = np.full(count, 1.0 if problem.loss == "l1" else np.inf)
    bounds = Bounds(np.r_[ends.lower, -most], np.r_[ends.upper, most])
    return Space(1.0, np.r_[~problem.bounded, np.zeros(count, bool)], bounds if np.isfinite(bounds).any() else None)


def polished(problem: Problem, descent: Descent, prepared: Prepared) -> tuple[Descent, jax.Array]:
    """Newton on the optimality conditions: where misses remain, comparing losses finds only half the digits.

    The curvature, also returned, is a difference of exact gradients. That compiles in half the time of second
    derivatives, and affects how fast the steps converge but not where.
    """
    size, bounds = problem.size, _space(problem).bounds
    inward = jnp.where(descent.best.theta + 1e-3 >= problem.ends.upper, -1, 1) if problem.ends else 1
    nudge = _NUDGE * inward * problem.theta_size(descent.best.theta)
    nudges = nudge * np.eye(size + 1, size, -1)

    def step(state: _Polishing) -> _Polishing:
        z, kept, smallest, steps = state
        trials = jax.lax.map(lambda nudge: problem.trial(z[:size] + nudge, kept[0].best.u, prepared), nudges)
        here, y = jax.tree.map(lambda a: a[0], trials), z[size:]
        gradients = y @ trials.jacobian
        f = _optimality(problem, gradients[0], y, here.misses)
        own_slope = (problem.loss != "l1") * jnp.eye(len(y))
        curvature = (gradients[1:] - gradients[0]).T / nudge
        matrix = jnp.block([[curvature, here.jacobian.T], [-here.jacobian, own_slope]])
        if bounds is not None:
            matrix = jnp.where(binding(z, f, bounds)[0][:, None], jnp.eye(len(z)), matrix)
        gap = violation(z, f, bounds)
        no_worse = here.ok & (problem.value(here.misses) <= problem.value(descent.best.misses) * (1 + 1e-9))
        kept = choose(
            no_worse & (largest(gap) < smallest), (descent._replace(best=here, multipliers=y), curvature), kept
        )
        going = (largest(gap) < smallest) & (largest(gap) > 1e-13)
        z = project(z - pivoted_solve(matrix, gap), bounds)
        return z, kept, largest(gap), jnp.where(going, steps + 1, _POLISHING_STEPS)

    start: PyTree
    start = (jnp.concatenate([descent.best.theta, descent.multipliers]), (descent, jnp.zeros((size, size))), jnp.inf, 0)
    return jax.lax.while_loop(lambda state: state[3] < _POLISHING_STEPS, step, start)[1]


def at_the_edge(problem: Problem, theta: Any, effects: Array) -> Array:
    """Which parameters have run off towards an open end. A large log alone may only mean dollars."""
    return problem.bounded & (abs(theta) > _EDGE) & ((effects**2).sum(axis=-2) < 1e-12)


def concluded(
    problem: Problem, descent: Descent, prepared: Prepared, tol: Numbers, curvature: jax.Array | None = None
) -> Optimum:
    """A fit has converged if it meets its targets or, with more targets than parameters, is stationary.

    Given the `curvature`, it also says whether such a point is a minimum, and the only one nearby.
    """
    best, met = descent.best, descent.best.worst <= tol
    unit = problem.row_scale(prepared).ravel() * best.units
    effects = best.jacobian * problem.theta_size(best.theta) / jnp.where(unit > 0, unit, 1.0)[:, None]
    stationary, failure = jnp.asarray(False), Status.TARGETS_MISSED
    if problem.overidentified:
        r, jacobian = descent.best.misses, descent.best.jacobian
        y = descent.multipliers if problem.loss == "l1" else r
        # Relative to each column's length, so that a slope that fades at a range's edge does not pass.
        right_angle = (_STATIONARY * jnp.linalg.norm(y) + 1e-13) * jnp.linalg.norm(jacobian, axis=0)
        stationary, failure = (
            jnp.all(jnp.abs(unmet(best.theta, y @ jacobian, problem.ends)) <= right_angle),
            Status.STALLED,
        )
        if problem.loss == "l1":
            stationary &= jnp.sum(jnp.abs(r) - y * r) <= 1e-9 * (1 + jnp.sum(jnp.abs(r)))
    status = first_that_applies(
        (~best.ok, Status.INFEASIBLE_START),
        (met, Status.CONVERGED),
        (problem.overidentified & jnp.any(at_the_edge(problem, best.theta, effects)), Status.AT_BOUND),
        (stationary, Status.CONVERGED),
        (~descent.stopped & problem.overidentified, Status.MAX_STEPS),
        otherwise=failure,
    )
    downhill = jnp.zeros_like(best.theta)
    if curvature is not None:
        shape, judged = shape_of(problem, best, descent.multipliers, curvature), (status == Status.CONVERGED) & ~met
        downhill, effects = choose(judged, (shape.downhill, effects - effects @ shape.flat), (downhill, effects))
    faulty = ~jnp.isfinite(jnp.sum(best.u, axis=1) + jnp.sum(best.misses.reshape(problem.rows, -1), axis=1))
    found = (best.theta, descent.multipliers, best.u, status, descent.steps, best.misses, best.jacobian)
    return Optimum(*found, effects, downhill, faulty)


def calibrated(problem: Problem, theta: jax.Array, u: Any, prepared: Prepared) -> Point:
    """All of the rows' parameters, with those that the model reads off the equilibrium."""

    def with_recorded(u: jax.Array, p: Point) -> Point:
        root = differentiable_root(problem.system, u, problem.solved_with(p))
        return problem.declared.parameter_names.updated(
            p, as_floats(problem.system.at(problem.model.recorded, root, p))
        )

    return problem.over_rows(with_recorded, u, problem.parameters(theta, prepared))


def differentiable_parameters(problem: Problem, optimum: Optimum, inputs: Inputs, determined: Array | bool) -> Point:
    """The fitted parameters as a function of the inputs, by the implicit function theorem on the optimum.

    With misses left over, the optimality conditions hold second derivatives of the model, which a
    Gauss-Newton formula would drop. Parameters that are not `determined` have no derivative.
    """

    def fitted(inputs: Inputs) -> Point:
        theta: Any
        prepared, theta = problem.prepare_group(inputs), optimum.theta
        if problem.overidentified and problem.size:
            y = optimum.misses
            if problem.loss == "l1":  # exactly at +-1 wherever a target is missed
                y = jnp.where(jnp.abs(y) > 1 - jnp.abs(optimum.multipliers), jnp.sign(y), optimum.multipliers)
            conditions = functools.partial(_conditions, problem)
            z = implicit(conditions, jnp.concatenate([theta, y]), (optimum.u, prepared), _space(problem))
            theta = z[: problem.size]
        elif problem.size == len(optimum.misses) > 0:
            theta = implicit(
                lambda t, args: problem.misses(t, *args), theta, (optimum.u, prepared), Space(1.0, ~problem.bounded)
            )
        return calibrated(problem, theta, optimum.u, prepared)

    converged = optimum.status == Status.CONVERGED
    found = contained(converged & determined, fitted, inputs, keep_values=converged)
    return problem.declared.parameter_names.blended(decided(problem), found, problem.own_parameters(inputs.values))
