"""The minimisers of one group's loss. Neither decides success: see `optimum`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gge.analysis.calibration.problem import Prepared, Problem, Trial
from gge.analysis.calibration.steps import l1_step, squares_step
from gge.solver.bounds import largest
from gge.solver.control import choose

#: No log or logit moves further in one step, which keeps the next equilibrium within Newton's reach.
_LONGEST_STEP = 1.5
_ROUNDING = 1e-13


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
