"""A fit's optimality conditions. They finish the search, decide success, and give the derivatives."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gge.analysis.calibration.minimise import Descent
from gge.analysis.calibration.problem import Inputs, Prepared, Problem, decided
from gge.analysis.locate import differentiable_root
from gge.solver.bounds import Bounds
from gge.solver.control import choose, only_if
from gge.solver.implicit import contained, implicit
from gge.solver.search import newton_search
from gge.solver.status import Status, first_that_applies
from gge.system import Point, as_floats

#: The largest cosine between a column of the Jacobian and the multipliers that counts as a right angle.
_STATIONARY = 1e-7
#: A log or logit beyond this is at the edge of its range for all practical purposes.
EDGE = 20.0


class Optimum(NamedTuple):
    """Where one group's calibration ended."""

    theta: Any
    multipliers: Any
    u: Any
    status: Any
    steps: Any
    misses: Any
    jacobian: Any


def _conditions(problem: Problem, z: jax.Array, args: tuple[jax.Array, Prepared]) -> jax.Array:
    """In z = (theta, y): J'y = 0, and y is the loss's slope in each miss. For L1 that is a corner at +-1."""
    theta, y = z[: problem.size], z[problem.size :]
    u, ok = problem.search(theta, *args)
    misses, pull_back = jax.vjp(lambda t: problem.misses(t, u, args[1]), theta)
    conditions = jnp.concatenate([pull_back(y)[0], -misses if problem.loss == "l1" else y - misses])
    return jnp.where(ok, conditions, jnp.nan)


def _bounds(problem: Problem) -> Bounds | None:
    upper = np.concatenate([np.full(problem.size, np.inf), np.ones(problem.rows * len(problem.targets))])
    return Bounds(-upper, upper) if problem.loss == "l1" else None


def _polished(problem: Problem, descent: Descent, prepared: Prepared) -> Descent:
    """Newton on the optimality conditions. Where misses remain, comparing losses finds only half the digits."""
    best = descent.best
    z0 = jnp.concatenate([best.theta, descent.multipliers])
    found = newton_search(lambda z: _conditions(problem, z, (best.u, prepared)), z0, _bounds(problem), 1e-11, 8)
    trial = problem.trial(found.x[: problem.size], best.u, prepared)
    no_worse = trial.ok & (problem.value(trial.misses) <= problem.value(best.misses) * (1 + 1e-10))
    return choose(no_worse, descent._replace(best=trial, multipliers=found.x[problem.size :]), descent)


def concluded(problem: Problem, descent: Descent, prepared: Prepared, tol: Any) -> Optimum:
    """A fit has converged if it meets its targets or, with more targets than parameters, is stationary."""
    met = descent.best.worst <= tol
    stationary, failure = jnp.asarray(False), Status.TARGETS_MISSED
    if problem.overidentified:
        descent = only_if(descent.best.ok & ~met, lambda d: _polished(problem, d, prepared), descent)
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
        prepared, theta = problem.over_rows(problem.prepare, inputs), optimum.theta
        if problem.overidentified and problem.size:
            y = optimum.multipliers if problem.loss == "l1" else optimum.misses
            conditions = functools.partial(_conditions, problem)
            z = implicit(conditions, jnp.concatenate([theta, y]), (optimum.u, prepared), _bounds(problem))
            theta = z[: problem.size]
        elif problem.size == len(optimum.misses) > 0:
            theta = implicit(lambda t, args: problem.misses(t, *args), theta, (optimum.u, prepared))
        return calibrated(problem, theta, optimum.u, prepared)

    converged = optimum.status == Status.CONVERGED
    found = contained(converged & determined, fitted, inputs, keep_values=converged)
    return {name: found[name] if name in decided(problem) else inputs.values[name] for name in found}
