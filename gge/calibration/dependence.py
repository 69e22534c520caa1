"""What a fit rests on: its data and assumed parameters, and how the fitted parameters move with them."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from gge.calibration.calibrator import is_determined, ungrouped
from gge.calibration.fit import Fit
from gge.calibration.problem import OWN, Inputs, Problem, decided, names_of_inputs
from gge.calibration.verdict import Optimum, differentiable_parameters
from gge.errors import InputError
from gge.execution.batching import Batched
from gge.execution.cost import FEW_INPUTS, in_blocks
from gge.execution.tracing import Array
from gge.modelling.program import Program
from gge.modelling.schema import measured_names, moment_names

_Group = tuple[Optimum, Inputs, Array]  # and whether its parameters are determined


def input_values(fit: Fit) -> dict[str, np.ndarray]:
    """The data and assumed parameters on which the calibration rests, by element, for those who would move them."""
    problem, values = fit.workings.problem, ungrouped(fit.workings.inputs.values)
    if problem.borrows:
        raise InputError(
            "This setup takes parameters from another row, which recalibrating would not measure again. "
            "Use a setup without that, and give those values with --fix."
        )
    system, names = problem.declared, problem.declared.data_names
    observed = names.expanded(key for key in values if OWN + key in values)
    ours = decided(problem) - {name for name in observed if name in fit.data}
    keys = [
        key for key in dict.fromkeys([*system.parameters, *names.expanded(system.columns), *values]) if key in values
    ]
    found = names.restricted(key for key in keys if key in names.stored).by_element(values)
    # An array that is observed in part is NaN elsewhere.
    return {k: v for k, v in found.items() if k not in ours and (k in fit.data or not np.isnan(v).all())}


def unused_inputs(fit: Fit) -> list[str]:
    """Those of `input_values` on which neither the fit nor the equilibrium depends."""
    problem, values = fit.workings.problem, input_values(fit)
    declared, moments = problem.declared, moment_names(fit.model)
    computed = {k for k in problem.targets if k in moments and (k not in problem.observed or np.isnan(values[k]).any())}
    used = {
        *(k for k in problem.targets if k not in computed or k in problem.observed),
        *declared.moments.reads(computed),
    }
    used |= declared.measured.reads(measured_names(fit.model) - problem.given)
    used |= {name for system in (declared, problem.system) for name in system.parameters.keys() - system.idle}
    is_fitted_itself = declared.model.options == problem.system.model.options
    used |= declared.recorded.reads() if is_fitted_itself else set(declared.parameters)
    used = set(declared.data_names.expanded(used | traced_weights(fit).reads()))
    return [name for name in values if name not in used]


def traced_weights(fit: Fit) -> Program:
    """The weights that are functions of a row."""
    problem = fit.workings.problem
    row = {s.name: np.zeros(s.shape)[()] for s in names_of_inputs(problem, fit.workings.inputs).symbols}
    system, rules = problem.declared, problem.weight_rules
    return Program(lambda d: {name: rule(d) for name, rule in rules}, system.names_of, (system.d_values,), row)


def calibrated_names(fit: Fit) -> list[str]:
    ours = decided(fit.workings.problem)
    return [name for name in fit.params.catalog if name in ours]


def _fitted(problem: Problem, group: _Group, moves: jax.Array, places: jax.Array | None = None) -> Array:
    """[row, parameter], after the inputs at these `places`, by default all, are moved."""
    optimum, inputs, determined = group
    names = names_of_inputs(problem, inputs)
    table = jnp.asarray(names.gather(inputs.values))
    moved = inputs._replace(
        values=names.unflattened(table + moves if places is None else table.at[:, places].add(moves))
    )
    return problem.declared.parameter_names.gather(differentiable_parameters(problem, optimum, moved, determined))


@functools.lru_cache(maxsize=256)
def _forwards(problem: Problem) -> Batched:
    def one(group: _Group, places: jax.Array | None) -> jax.Array:
        still = jnp.zeros((problem.rows, len(names_of_inputs(problem, group[1]) if places is None else places)))
        return jax.jacfwd(lambda moves: _fitted(problem, group, moves, places))(still)

    return Batched(one, problem.cost, "Calibrating")


@functools.lru_cache(maxsize=256)
def _in_reverse(problem: Problem) -> Batched:
    def one(row: tuple[_Group, jax.Array], places: jax.Array) -> jax.Array:
        def combined(moves: jax.Array) -> jax.Array:
            return jnp.einsum("rkp,rp->rk", row[1], _fitted(problem, row[0], moves, places))

        return jax.jacrev(combined)(jnp.zeros((problem.rows, len(places))))

    return Batched(one, problem.cost, "Calibrating")


def _groups(fit: Fit) -> _Group:
    return fit.workings.optimum, fit.workings.inputs, is_determined(fit.workings.optimum)


def _width(fit: Fit) -> int:
    problem = fit.workings.problem
    return problem.rows**2 * max(problem.system.cost.widest, len(names_of_inputs(problem, fit.workings.inputs)))


def has_few_inputs(fit: Fit) -> bool:
    return len(names_of_inputs(fit.workings.problem, fit.workings.inputs)) <= FEW_INPUTS


def parameter_slopes(fit: Fit, wrt: Sequence[str]) -> np.ndarray:
    """d parameter/d input through the calibration, as [group, row, parameter, row, input]."""
    problem, groups = fit.workings.problem, _groups(fit)
    places = names_of_inputs(problem, fit.workings.inputs).positions(wrt)
    if has_few_inputs(fit):
        return _forwards(problem)(groups)[..., places]
    return in_blocks(lambda some: _forwards(problem)(groups, some), places, _width(fit), axis=4)


def combined_slopes(fit: Fit, weights: np.ndarray, wrt: Sequence[str]) -> np.ndarray:
    """The same for a few sums of the parameters, with `weights` [group, row, sum, parameter], in reverse mode."""
    problem, groups = fit.workings.problem, _groups(fit)
    places, sums = names_of_inputs(problem, fit.workings.inputs).positions(wrt), np.arange(weights.shape[2])
    return in_blocks(
        lambda some: _in_reverse(problem)((groups, weights[:, :, some]), places), sums, _width(fit), axis=2
    )
