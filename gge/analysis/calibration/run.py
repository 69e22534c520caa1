"""Running a calibration over all groups and starts at once."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gge.analysis.calibration.identification import UNDETERMINED, condition_number
from gge.analysis.calibration.minimise import Descent, Limits, all_at_once, groups_a_block, minimise
from gge.analysis.calibration.optimum import Optimum, calibrated, concluded, differentiable_parameters, polished
from gge.analysis.calibration.problem import Inputs, Prepared, Problem
from gge.analysis.locate import locator_of
from gge.batching import Batched
from gge.errors import InputError, require_known
from gge.solver.control import only_if
from gge.solver.status import Status
from gge.system import Point
from gge.table import backend, is_traced, put_rows, take_rows, without_derivatives

METHODS = ("gauss-newton", "lbfgs", "adam", "closed-form")
_START_SPREAD = 0.5  # of logs and logits


def limits_for(method: Any, max_steps: int | None, tol: float | None) -> Limits:
    if isinstance(method, str):
        require_known([method], METHODS, "method")
    elif not hasattr(method, "update"):
        raise InputError(f"The method must be one of {', '.join(METHODS)}, or an Optax optimiser.")
    if (max_steps is not None and not 0 <= max_steps <= 10**9) or (tol is not None and not 0 < tol < np.inf):
        raise InputError("max_steps must be in [0, 1e9], and tol in (0, inf).")
    steps, tolerance = {"gauss-newton": (500, 1e-9), "closed-form": (0, 1e-9)}.get(
        method if isinstance(method, str) else "", (20_000, 1e-7)
    )
    return Limits(steps if max_steps is None or method == "closed-form" else max_steps, tol or tolerance)


class Calibrator:
    """One problem's compiled pieces. Arrays have groups on the first axis and their rows on the second."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.block = groups_a_block(problem)
        self.start = {form: self._batched(functools.partial(self._start, form)) for form in (False, True)}
        self.prepare = self._batched(self._prepare)
        self.summary = self._batched(self._summary)
        self.fitted = self._batched(functools.partial(differentiable_parameters, problem))
        self.slopes = self._batched(self._slopes)
        self.units = self._batched(self._units)
        self._polish = Batched(self._polish_one, self.block, "Calibrating")
        self._all_at_once = self._batched(functools.partial(all_at_once, problem))
        self._conclude = Batched(functools.partial(concluded, problem), self.block, "Calibrating")

    def _batched(self, one: Any) -> Batched:
        return Batched(lambda group, _: one(*group), self.block, "Calibrating")

    def _start(self, closed_form: bool, inputs: Inputs) -> tuple[jax.Array, jax.Array]:
        own, possible = self.problem.over_rows(lambda row: self.problem.start(row, closed_form), inputs)
        return self.problem.gather(own), possible

    def _prepare(self, theta: jax.Array, inputs: Inputs) -> tuple[Prepared, Point]:
        prepared = self.problem.prepare_group(inputs)
        return prepared, self.problem.solved_with(self.problem.parameters(theta, prepared))

    def _summary(self, theta: jax.Array, u: jax.Array, inputs: Inputs) -> tuple[Any, ...]:
        """Parameters, unknowns, observed and predicted moments, and cautions, converged or not."""
        problem, system = self.problem, self.problem.system
        prepared = problem.prepare_group(inputs)
        p = calibrated(problem, theta, u, prepared)

        def row(u: jax.Array, p: Point, values: Point) -> tuple[Any, ...]:
            return system.unpack(u), problem.predicted(u, p), problem.untargeted(u, p, values), system.cautions(u, p)

        return p, prepared.observed, *problem.over_rows(row, u, p, inputs.values)

    def _slopes(self, optimum: Optimum, inputs: Inputs, determined: jax.Array) -> jax.Array:
        """d parameter/d input as [row, parameter, row, input], with the inputs' names sorted."""
        problem, names = self.problem, sorted(inputs.values)

        def fitted(table: jax.Array) -> jax.Array:
            moved = inputs._replace(values=dict(zip(names, table.T, strict=True)))
            p = differentiable_parameters(problem, optimum, moved, determined)
            return jnp.stack([p[name] for name in problem.model.parameters], axis=1)

        return jax.jacfwd(fitted)(jnp.stack([inputs.values[name] for name in names], axis=1))

    def _units(self, theta: jax.Array, u: jax.Array, inputs: Inputs) -> tuple[jax.Array, jax.Array]:
        """d free parameter/d theta, and d weighted miss/d predicted moment: the way back to natural units."""
        problem, prepared = self.problem, self.problem.prepare_group(inputs)

        def free(theta: jax.Array) -> jax.Array:
            return jnp.stack([problem.parameters(theta, prepared)[name] for name in problem.free], axis=1)

        def per_moment(u: jax.Array, p: Point, row: Prepared) -> jax.Array:
            slope = jax.grad(lambda moments: problem.distance(moments, row.observed).sum())
            return problem.row_scale(row) * slope(problem.predicted(u, p))

        slopes = problem.over_rows(per_moment, u, problem.parameters(theta, prepared), prepared)
        return jax.jacfwd(free)(theta), slopes.ravel()

    def _polish_one(self, group: tuple[Descent, Prepared], tol: Any) -> Optimum:
        problem, (descent, prepared) = self.problem, group
        unmet = descent.best.ok & (descent.best.worst > tol)
        return concluded(problem, only_if(unmet, lambda d: polished(problem, d, prepared), descent), tol)

    def minimise(self, theta: Any, u: Any, prepared: Prepared, method: Any, limits: Limits) -> Optimum:
        descent = minimise(self.problem, theta, u, prepared, method, limits)
        optimum = self._conclude(descent, limits.tol)
        if not (self.problem.overidentified and self.problem.size and limits.max_steps):
            return optimum
        if not is_traced(descent):  # compile the finish only if some group needs it
            rough = descent.best.ok & (descent.best.worst > limits.tol)
            if not np.any(rough & ((self.problem.loss != "l1") | (optimum.status != Status.CONVERGED))):
                return optimum
        return self._polish((descent, prepared), limits.tol)

    def grouped(self, rows: Any) -> Any:
        size = self.problem.rows
        return jax.tree.map(lambda a: a.reshape(len(a) // size, size, *a.shape[1:]), rows)

    def descend(self, theta: Any, inputs: Inputs, method: Any, limits: Limits) -> Optimum:
        """Minimise from `theta`, whose equilibria are found as `solve` would. Groups that fail get a second start."""
        prepared, p = self.prepare((theta, inputs))
        u = self.grouped(locator_of(self.problem.system).locate(ungrouped(p)).x)
        minimiser = "gauss-newton" if method == "closed-form" else method
        found = self.minimise(theta, u, prepared, minimiser, limits)
        if is_traced(found) or minimiser != "gauss-newton":
            return found
        lost = np.isin(found.status, (Status.INFEASIBLE_START, Status.TARGETS_MISSED, Status.STALLED))
        finite = np.isfinite(np.c_[theta, prepared.observed.reshape(len(theta), -1)]).all(axis=1)
        if len(again := np.flatnonzero(lost & finite & (found.steps < max(limits.max_steps, 1)))):
            theta, prepared = take_rows((theta, prepared), again)
            moved, u = self._all_at_once((theta, prepared))
            second = self.minimise(theta if method == "closed-form" else moved, u, prepared, minimiser, limits)
            feasible = (found.status[again] == Status.INFEASIBLE_START) & (second.status != Status.INFEASIBLE_START)
            better = feasible | (second.status == Status.CONVERGED)
            put_rows(found, again[better], take_rows(second, better))
        return found

    def optimise(self, inputs: Inputs, method: Any, limits: Limits, starts: int = 1, seed: int = 0) -> Optimum:
        """Every start of every group in one batch; then each group's best."""
        inputs = without_derivatives(inputs)
        theta, possible = self.start[method == "closed-form"]((inputs,))
        xp, groups = backend(theta), len(theta)
        # The same draws for every group, so that a row's result does not depend on its neighbours.
        jumps = _START_SPREAD * np.random.default_rng(seed).standard_normal((starts, self.problem.size))
        jumps[0] = 0
        thetas = theta[:, None] + jumps * xp.where(self.problem.bounded, 1.0, xp.abs(theta) + 0.1)[:, None]
        copies = take_rows(inputs, np.repeat(np.arange(groups), starts))
        found = self.descend(thetas.reshape(groups * starts, self.problem.size), copies, method, limits)

        power = 1 if self.problem.loss == "l1" else 2
        loss = xp.sum(xp.abs(found.misses) ** power, axis=1).reshape(groups, starts)
        status = found.status.reshape(groups, starts)
        loss = xp.where((status == Status.INFEASIBLE_START) | xp.isnan(loss), np.inf, loss)
        # The lowest loss wins; among those that tie with it, the first that converged.
        ties = loss <= xp.min(loss, axis=1, keepdims=True) * (1 + 1e-6) + limits.tol**power
        best = xp.argmax(ties * (1 + (status == Status.CONVERGED)), axis=1)
        found = jax.tree.map(lambda a: a[np.arange(groups) * starts + best], found)
        status = found.status
        if method == "closed-form":  # its algebra left a range, so no parameters meet the targets
            status = xp.where(status == Status.CONVERGED, status, Status.TARGETS_MISSED)
        return found._replace(status=xp.where(xp.all(possible, axis=1), status, Status.INVALID_DATA))

    def refit(self, near: Optimum, inputs: Inputs, limits: Limits) -> Optimum:
        """Calibrate to other inputs, each group setting out from its entry in `near`, else from scratch."""
        prepared = self.prepare((near.theta, inputs))[0]
        found = self.minimise(near.theta, near.u, prepared, "gauss-newton", limits._replace(damping=1e-6))
        possible = np.all(self.start[False]((inputs,))[1], axis=1)
        again = np.flatnonzero((found.status != Status.CONVERGED) & possible & (near.status == 0))
        if len(again):
            put_rows(found, again, self.optimise(take_rows(inputs, again), "gauss-newton", limits))
        return found._replace(status=np.where(possible, found.status, Status.INVALID_DATA))


def ungrouped(groups: Any) -> Any:
    return jax.tree.map(lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]), groups)


def is_determined(optimum: Optimum) -> Any:
    return condition_number(optimum.jacobian) < UNDETERMINED


calibrator_of = functools.lru_cache(maxsize=256)(Calibrator)
