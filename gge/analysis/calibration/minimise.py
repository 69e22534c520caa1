"""The minimisers of one group's loss. Neither decides success: see `optimum`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gge.analysis.calibration.problem import Prepared, Problem, Trial
from gge.analysis.calibration.steps import l1_step, squares_step
from gge.batching import Batched, block_size
from gge.solver.bounds import largest, project, smooth_violation
from gge.solver.control import choose
from gge.solver.search import descend
from gge.system import Point
from gge.table import backend

#: No log or logit moves further in one step, which keeps the next equilibrium within Newton's reach.
_LONGEST_STEP = 1.5
_ROUNDING = 1e-13
#: The weight of equilibrium conditions beside the misses, where both are minimised together.
_CONDITIONS_FIRST = 3.0


class Limits(NamedTuple):
    max_steps: Any
    tol: Any  # on the largest miss, before weighting
    damping: Any = 1e-1


class Descent(NamedTuple):
    best: Trial
    multipliers: jax.Array
    steps: jax.Array
    stopped: jax.Array  # by itself, before the step limit


class _State(NamedTuple):
    descent: Descent
    move: jax.Array
    promised: jax.Array
    damping: jax.Array
    correcting: jax.Array


def gauss_newton(
    problem: Problem, theta: jax.Array, u: jax.Array, prepared: Prepared, max_steps: Any, damping: Any
) -> Descent:
    """Damped Gauss-Newton. Each pass solves one trial point and takes its Jacobian through the solver."""
    solve_step = l1_step if problem.loss == "l1" else squares_step

    def step(state: _State) -> _State:
        (best, _, steps, _), move, promised, damping, correcting = state
        # The equilibria's tangents predict where they will be.
        shift = problem.over_rows(jnp.matmul, best.u_slope, problem.spread(move))
        trial = problem.trial(best.theta + move, best.u + shift, prepared)
        gain = problem.value(best.misses) - problem.value(trial.misses)
        accepted = (steps < 0) | (trial.ok & (gain > 0))
        # In a curved valley a good direction overshoots the floor. Before giving it up, aim it again at
        # the misses that it really produced (a second-order correction).
        correct = ~accepted & trial.ok & ~correcting
        factor = jnp.where(gain > 0.75 * promised, 0.1, jnp.where(gain > 0.25 * promised, 0.7, 2.0))
        damping *= jnp.where((steps < 0) | correct, 1.0, jnp.where(accepted, factor, 8.0))
        damping = jnp.maximum(damping, 1e-14)
        best = choose(accepted, trial, best)

        misses = jnp.where(correct, trial.misses - best.jacobian @ move, best.misses)
        move, multipliers = solve_step(misses, best.jacobian, damping)
        reach = _LONGEST_STEP * jnp.where(problem.bounded, 1.0, jnp.maximum(jnp.abs(best.theta), 1.0))
        move = jnp.where(jnp.isfinite(move), move, 0.0)
        move /= jnp.maximum(largest(move / reach), 1.0)
        loss = problem.value(best.misses)
        promised = jnp.where(correct, promised, loss - problem.value(best.misses + best.jacobian @ move))
        exhausted = ~correct & ((promised <= 1e-15 * loss) | (largest(move / reach) < 1e-15))
        stopped = ~best.ok | (best.worst < _ROUNDING) | exhausted
        return _State(Descent(best, multipliers, steps + 1, stopped), move, promised, damping, correct)

    count, zero = problem.rows * len(problem.targets), jnp.zeros(())
    slope = jnp.zeros((*u.shape, len(problem.free)))
    unknown = Trial(theta, u, jnp.asarray(False), jnp.zeros(count), jnp.zeros((count, len(theta))), slope, zero)
    start = Descent(unknown, jnp.zeros(count), jnp.int32(-1), jnp.asarray(False))
    return jax.lax.while_loop(
        lambda state: ~state.descent.stopped & (state.descent.steps < max_steps),
        step,
        _State(start, jnp.zeros_like(theta), zero, damping + zero, jnp.asarray(False)),
    ).descent


def all_at_once(problem: Problem, theta: jax.Array, prepared: Prepared) -> tuple[jax.Array, jax.Array]:
    """A fresh start, from moving parameters and unknowns together until conditions and targets nearly hold.

    It needs no equilibrium along the way, so it passes regions where there is none, or several.
    """
    system = problem.system
    guess = problem.over_rows(system.guess, problem.solved_with(problem.parameters(theta, prepared)))

    def split(z: jax.Array) -> tuple[jax.Array, jax.Array]:
        return z[: len(theta)], project(z[len(theta) :].reshape(guess.shape), system.bounds)

    def row(u: jax.Array, p: Point, row: Prepared) -> jax.Array:
        conditions = smooth_violation(u, system.residual(u, problem.solved_with(p)), system.bounds)
        return jnp.concatenate([_CONDITIONS_FIRST * conditions, problem.row_misses(u, p, row)])

    def gaps(z: jax.Array) -> jax.Array:
        theta, u = split(z)
        return problem.over_rows(row, u, problem.parameters(theta, prepared), prepared).ravel()

    return split(descend(gaps, jnp.concatenate([theta, guess.ravel()]), None, 60)[0])


def with_optax(
    problem: Problem, optimizer: Any, theta: jax.Array, u: jax.Array, prepared: Prepared, max_steps: Any
) -> Descent:
    """Any Optax optimiser, fed the loss's gradient through the solver in reverse mode."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    @jax.jit
    def loss(theta: jax.Array, u0: jax.Array) -> tuple[jax.Array, jax.Array]:
        u, ok = problem.search(theta, u0, prepared)
        return jnp.where(ok, problem.value(problem.misses(theta, u, prepared)), jnp.inf), u

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        theta, u0, memory, best, steps, _ = state
        (value, u), gradient = jax.value_and_grad(loss, has_aux=True)(theta, u0)
        best = choose(value < best[0], (value, theta, u), best)
        updates, memory = optimizer.update(
            gradient, memory, theta, value=value, grad=gradient, value_fn=lambda other: loss(other, u)[0]
        )
        flat = largest(gradient) < 1e-11 * jnp.maximum(value, 1.0)
        stopped = ~jnp.isfinite(value) | flat | ((largest(updates) == 0) & (steps > 0))
        return optax.apply_updates(theta, updates), u, memory, best, steps + 1, stopped

    start = (theta, u, optimizer.init(theta), (jnp.inf, theta, u), jnp.int32(0), jnp.asarray(False))
    *_, (_, theta, u), steps, stopped = jax.lax.while_loop(
        lambda state: ~state[5] & (state[4] < max_steps), step, start
    )
    best = problem.trial(theta, u, prepared)
    multipliers = jnp.clip(best.misses / 1e-6, -1, 1) if problem.loss == "l1" else best.misses
    return Descent(best, multipliers, steps, stopped)


def _optimizer(method: Any) -> Any:
    import optax

    if method == "adam":
        return optax.adam(optax.exponential_decay(0.05, 1000, 0.5), b2=0.99)
    return optax.lbfgs(memory_size=30) if method == "lbfgs" else method


def groups_a_block(problem: Problem) -> int:
    return max(block_size(max(problem.system.size, problem.size)) // (2 * problem.rows), 1)


@functools.lru_cache(maxsize=64)
def _minimiser(problem: Problem, method: Any) -> Batched:
    def one(group: tuple[jax.Array, jax.Array, Prepared], limits: Limits) -> Descent:
        if method == "gauss-newton":
            return gauss_newton(problem, *group, limits.max_steps, limits.damping)
        return with_optax(problem, _optimizer(method), *group, limits.max_steps)

    return Batched(one, groups_a_block(problem), "Calibrating", long_running=method != "gauss-newton")


def minimise(problem: Problem, theta: Any, u: Any, prepared: Prepared, method: Any, limits: Limits) -> Descent:
    """Every group's descent, run as the general problem and cut back to this one."""
    general, xp = problem.general, backend((theta, prepared))
    prepared = prepared._replace(parameters=problem.solved_with(prepared.parameters))
    if (general.free, general.targets) == (problem.free, problem.targets):
        return _minimiser(general, method)((theta, u, prepared), limits)

    def widened(a: Any, names: tuple[str, ...], wider: tuple[str, ...], filler: Any) -> Any:
        padded = xp.concatenate([a, xp.full((*a.shape[:-1], 1), filler, a.dtype)], axis=-1)
        return padded[..., np.array([names.index(name) if name in names else -1 for name in wider], int)]

    by_free, by_target = (problem.free, general.free), (problem.targets, general.targets)
    prepared = prepared._replace(
        observed=widened(prepared.observed, *by_target, 1.0),
        weights=widened(prepared.weights, *by_target, 0.0),
        is_free=widened(prepared.is_free, *by_free, False),
    )
    descent = _minimiser(general, method)((widened(theta, *by_free, 0.0), u, prepared), limits)
    best = descent.best
    free, targets = (np.array([wider.index(name) for name in names], int) for names, wider in (by_free, by_target))
    best = best._replace(
        theta=best.theta[:, free],
        misses=best.misses[:, targets],
        jacobian=best.jacobian[:, targets][..., free],
        u_slope=best.u_slope[..., free],
    )
    return descent._replace(best=best, multipliers=descent.multipliers[:, targets])
