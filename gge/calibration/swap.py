"""An exactly identified calibration as a model of its own.

The free parameters become unknowns, and the targets conditions. The data and assumed values are then its parameters,
so that recalibrating is solving, and takes the sweep kernel and its derivatives as any model does.
"""

import functools

import jax
import numpy as np

from gge.calibration.fit import Fit
from gge.calibration.problem import Problem, names_of_inputs
from gge.equilibrium.requirements import all_hold, parameters_valid
from gge.execution.rows import any_in_row, where_rows
from gge.modelling.catalog import Catalog, Run
from gge.modelling.declarations import Parameter, Unknown
from gge.modelling.model import Model
from gge.modelling.sets import Over, unwrapped
from gge.modelling.system import Point, system_of
from gge.modelling.table import Anchor, Params
from gge.modelling.values import Named, Values

_FREE = "free "


@functools.lru_cache(maxsize=64)
def _swapped(problem: Problem, inputs: Catalog) -> Model:
    model, system = problem.model, problem.system
    free = _free_unknowns(problem)

    def row(d: Values) -> Point:
        return problem.with_measured({name: d[name] for name in inputs.stored})

    def point(x: Values, d: Values) -> Point:
        p = problem.own_parameters(row(d))
        for name, run in free.items():
            p = system.parameter_names.scatter(p, _elements(run), x[name] if run.symbol.labels else [x[name]])
        return p

    def at(x: Values, d: Values) -> tuple[Values, Values]:
        return x, system.p_values(point(x, d))

    def unknown(run: Run) -> Unknown:
        allowed = system.parameters[run.symbol.name].allowed  # a fit at a closed end is left to the calibrator
        values = np.ravel(system.defaults[run.symbol.name])[run.places]
        return Unknown(values if run.symbol.labels else float(values[0]), f"({allowed.low!r}, {allowed.high!r})")

    class Swapped(Model):
        sets, element_names = model.sets, model.element_names
        parameters = {s.name: Parameter(np.ones(s.shape) if s.labels else 1.0, over=s.sets) for s in inputs.symbols}
        unknowns = system.unknowns | {name: unknown(run) for name, run in free.items()}

        def conditions(self, x: Values, d: Values) -> Named:
            found = model.outcomes(*at(x, d))
            predicted = system.outcome_names.gather(unwrapped(found), problem.targets)
            misses = predicted - system.data_names.gather(problem.observations(row(d)), problem.targets)
            by_run = {
                f"target {_elements(run)[0]}": misses[run.span] for run in system.outcome_names.runs(problem.targets)
            }
            return dict(system.in_order(model.conditions(*at(x, d)))) | by_run

        def outcomes(self, x: Values, d: Values) -> Named:
            names, found = system.parameter_names, unwrapped(model.outcomes(*at(x, d)))
            p = names.updated(point(x, d), unwrapped(model.recorded(*at(x, d))))
            own = {s.name: Over(p[s.name], s) for s in names.symbols}
            return own | {s.name: Over(found[s.name], s) for s in system.outcome_names.symbols}

        def identities(self, x: Values, d: Values) -> Named:
            return model.identities(*at(x, d))

        def cautions(self, x: Values, d: Values) -> Named:
            return model.cautions(*at(x, d))

        def check_parameters(self, d: Values) -> Named:
            return {"the data are possible": problem.is_possible(row(d))}

        def check_solution(self, x: Values, d: Values) -> Named:
            holds = all_hold(unwrapped(model.check_solution(*at(x, d))))
            return {"admissible": parameters_valid(system, point(x, d)) & holds}

    return Swapped()


def _elements(run: Run) -> list[str]:
    return [run.symbol.elements[place] for place in run.places]


def _free_unknowns(problem: Problem) -> dict[str, Run]:
    return {_FREE + _elements(run)[0]: run for run, _ in problem.stretches}


def swapped(fit: Fit) -> tuple[Model, Params] | None:
    """That model, and the fit's inputs with its solution to set out from. None unless each row is a square system."""
    problem, values = (
        fit.workings.problem,
        jax.tree.map(np.asarray, fit.workings.grouping.ungrouped(fit.workings.inputs.values)),
    )
    is_square = problem.is_alone and 0 < len(problem.free) == len(problem.targets)
    all_aimed_at = not problem.weight_rules and np.all(fit.workings.inputs.weights > 0)
    if not (is_square and all_aimed_at and problem.system is problem.declared) or fit.params.anchor is None:
        return None
    if any_in_row(map(np.isnan, values.values()))[fit.converged].any():  # as where an array is observed in part
        return None
    model, fitted = _swapped(problem, names_of_inputs(problem, fit.workings.inputs)), fit.params.columns
    columns, names = where_rows(np.asarray(fit.converged), values, np.nan), problem.system.parameter_names
    free = {name: names.gather(fitted, problem.free)[:, run.span] for name, run in _free_unknowns(problem).items()}
    anchor = Anchor(columns, fit.params.anchor.unknowns | free)
    return model, Params(columns, fit.params.labels, catalog=system_of(model).parameter_names, anchor=anchor)
