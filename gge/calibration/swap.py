"""An exactly identified calibration as a model of its own.

The free parameters become unknowns, and the targets conditions. The data and assumed values are then its parameters,
so that recalibrating is solving, and takes the sweep kernel and its derivatives as any model does.
"""

import functools
from collections.abc import Mapping

import jax
import numpy as np

from gge.calibration.calibrator import ungrouped
from gge.calibration.fit import Fit
from gge.calibration.problem import Problem, parameter_in
from gge.equilibrium.requirements import all_hold, parameters_valid
from gge.modelling.declarations import Parameter, Unknown
from gge.modelling.model import Model, Named, Values
from gge.modelling.system import Point, p_values
from gge.modelling.table import Anchor, Params

_FREE = "free "


@functools.lru_cache(maxsize=64)
def _swapped(problem: Problem, inputs: tuple[str, ...]) -> Model:
    model, system = problem.model, problem.system

    def row(d: Values) -> Point:
        return problem.with_measured({name: d[name] for name in inputs})

    def point(x: Values, d: Values) -> Point:
        values = row(d)
        return {k: x[_FREE + k] if k in problem.free else parameter_in(values, k) for k in system.parameters}

    def free(name: str) -> Unknown:
        declared = system.parameters[name]  # a fit at a closed end of the range is left to the calibrator
        return Unknown(float(declared.value), f"({declared.allowed.low!r}, {declared.allowed.high!r})")

    class Swapped(Model):
        @property
        def parameters(self) -> Mapping[str, Parameter]:
            return dict.fromkeys(inputs, Parameter(1.0))

        @property
        def unknowns(self) -> Mapping[str, Unknown]:
            return dict(system.unknowns) | {_FREE + name: free(name) for name in problem.free}

        def conditions(self, x: Values, d: Values) -> Named:
            p, observed = p_values(point(x, d)), problem.observations(row(d))
            predicted = model.outcomes(x, p)
            misses = {f"target {name}": predicted[name] - observed[name] for name in problem.targets}
            return system.ordered(model.conditions(x, p)) | misses

        def outcomes(self, x: Values, d: Values) -> Named:
            p = point(x, d)
            return p | dict(model.recorded(x, p_values(p))) | dict(model.outcomes(x, p_values(p)))

        def identities(self, x: Values, d: Values) -> Named:
            return model.identities(x, p_values(point(x, d)))

        def cautions(self, x: Values, d: Values) -> Named:
            return model.cautions(x, p_values(point(x, d)))

        def check_parameters(self, d: Values) -> Named:
            return {"the data are possible": problem.is_possible(row(d))}

        def check_solution(self, x: Values, d: Values) -> Named:
            p = point(x, d)
            return {"admissible": parameters_valid(system, p) & all_hold(model.check_solution(x, p_values(p)))}

    return Swapped()


def swapped(fit: Fit) -> tuple[Model, Params] | None:
    """That model, and the fit's inputs with its solution to set out from. None unless each row is a square system."""
    problem, values = fit._problem, jax.tree.map(np.asarray, ungrouped(fit._inputs.values))
    is_square = problem.rows == 1 and not problem.held and 0 < len(problem.free) == len(problem.targets)
    all_aimed_at = not problem.weight_rules and np.all(fit._inputs.weights > 0)
    if not (is_square and all_aimed_at and problem.system is problem.declared) or fit.params.anchor is None:
        return None
    inputs = Params(
        {name: np.where(fit.converged, column, np.nan) for name, column in values.items()}, fit.params.labels
    )
    free = {_FREE + name: fit.params.columns[name] for name in problem.free}
    inputs.anchor = Anchor(dict(inputs.columns), fit.params.anchor.unknowns | free)
    return _swapped(problem, tuple(values)), inputs
