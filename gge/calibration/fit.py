"""The result of a calibration, and what the user should be told about it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import pandas as pd

from gge.calibration.calibrator import calibrator_of, is_determined, limits_for, ungrouped
from gge.calibration.identification import WEAK, condition_number, diagnosis
from gge.calibration.posing import pose
from gge.calibration.problem import OWN, Inputs, Problem, decided
from gge.calibration.verdict import Optimum, at_the_edge
from gge.equilibrium.messages import about_failures, about_rows
from gge.errors import InputError, listing
from gge.modelling.declarations import Setup
from gge.modelling.display import ShownAsFrame
from gge.modelling.model import Model, Named, Values, fitted_variant
from gge.modelling.program import Traced
from gge.modelling.table import (
    Anchor,
    Array,
    Params,
    Table,
    backend,
    is_traced,
    rows_given,
    take_rows,
    without_derivatives,
)
from gge.solver.precision import require_float64
from gge.solver.status import Status, status_names

#: Of rows times starts, or of rows times bootstrap draws.
MOST_FITS = 500_000
#: The relative miss from which an untargeted outcome is pointed out.
_IMPLAUSIBLE = 0.25


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Fit(ShownAsFrame):
    """Calibrated parameters for every row. Where a row has not `converged`, they are NaN."""

    params: Params
    #: The best parameters reached, converged or not: for diagnosis, never for results.
    best: Params
    data: Table
    status: Array  # codes of gge.Status
    loss: Array
    steps: Array
    _inputs: Inputs
    _optimum: Optimum
    _moments: tuple[Array, Array]
    _untargeted: dict[str, tuple[Array, Array]]
    _cautions: dict[str, Array]
    _overridden: dict[str, Array]  # the rows in which a fixed value took the place of the table's
    _problem: Problem = field(metadata={"static": True})

    @property
    def model(self) -> Model:
        return self._problem.model

    @property
    def free(self) -> tuple[str, ...]:
        return self._problem.free

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED

    def to_frame(self) -> pd.DataFrame:
        frame = self.params.to_frame()
        frame.insert(1, "status", status_names(self.status))
        return frame

    def moments(self) -> pd.DataFrame:
        """Each target's observed value beside the model's, at the best parameters reached."""
        targets, (observed, predicted) = self._problem.targets, self._moments
        return pd.DataFrame(
            {
                self.model.label: np.repeat(self.params.labels, len(targets)),
                "status": np.repeat(status_names(self.status), len(targets)),
                "target": np.tile(targets, len(self.params)),
                "data": np.ravel(observed),
                "model": np.ravel(predicted),
            }
        )

    @property
    def messages(self) -> list[str]:
        """Failures, parameters that the targets do not pin down, and the model's cautions."""
        fit = without_derivatives(self)
        if is_traced(fit):
            return []
        labels, status = fit.params.labels, np.asarray(fit.status)
        notes = {text: np.asarray(where) & (status == 0) for text, where in fit._cautions.items()}
        return about_failures(labels, status) + about_rows(labels, _diagnoses(fit) | notes)

    def _heading(self) -> str:
        return f"Fit of {self.model!r}: {np.sum(self.converged):,} of {len(self.status):,} converged"


def fit_model(
    model: Model,
    data: Table,
    setup: Setup,
    *,
    start: Named | None = None,
    method: Any = "gauss-newton",
    starts: int = 1,
    seed: int = 0,
    max_steps: int | None = None,
    tol: float | None = None,
) -> Fit:
    require_float64()
    limits = limits_for(method, max_steps, tol)
    most = max(MOST_FITS // len(data), 1)
    if not 1 <= starts <= most or seed < 0:
        raise InputError(f"The number of starts must be in [1, {most:,}], and the seed in [0, inf).")
    own = model.calibration
    if method == "closed-form" and (set(setup.free) != set(own.free) or setup.pool != tuple(own.pool)):
        raise InputError("A closed form covers the model's own free parameters only. Use the default method.")
    problem, inputs = pose(model, data, setup, start)
    calibrator = calibrator_of(problem)
    inputs = calibrator.grouped(inputs)
    optimum = calibrator.optimise(inputs, method, limits, 1 if method == "closed-form" else starts, seed)
    fixed = [name for name in setup.fix if name in data and name not in setup.targets]
    return assemble(problem, data, inputs, optimum, {name: rows_given(data, name, setup.fix[name]) for name in fixed})


def refit(fit: Fit, copies: int, changes: Named) -> Fit:
    """The same calibration for `copies` of the whole table, one after another, with these inputs changed."""
    problem, calibrator = fit._problem, calibrator_of(fit._problem)
    near, inputs = take_rows((fit._optimum, fit._inputs), np.tile(np.arange(len(fit._optimum.status)), copies))
    inputs = inputs._replace(values=inputs.values | calibrator.grouped(dict(changes)))
    rows = np.tile(np.arange(len(fit.data)), copies)
    optimum = calibrator.refit(near, take_rows(fit.best.anchor, rows), inputs, limits_for("gauss-newton", None, None))
    return assemble(problem, fit.data.take(rows), inputs, optimum, take_rows(fit._overridden, rows))


def input_values(fit: Fit) -> dict[str, np.ndarray]:
    """The data and assumed parameters on which the calibration rests, by row, for those who would move them."""
    if fit._problem.borrows:
        raise InputError(
            "This setup takes parameters from another row, which recalibrating would not measure again. "
            "Use a setup without that, and give those values with --fix."
        )
    values = ungrouped(fit._inputs.values)
    ours = {name for name in decided(fit._problem) if OWN + name not in values}
    order = dict.fromkeys([*fit.model.parameters, *fit.model.columns, *values])
    return {k: np.asarray(values[k]) for k in order if k in values and k not in ours and not k.startswith(OWN)}


def unused_inputs(fit: Fit) -> list[str]:
    """Those of `input_values` on which neither the fit nor the equilibrium depends."""
    problem, values = fit._problem, input_values(fit)
    declared, moments = problem.declared, problem.declared.moments
    computed = [
        k for k in problem.targets if k in moments.shapes and (k not in problem.observed or np.isnan(values[k]).any())
    ]
    used = {*(k for k in problem.targets if k not in computed or k in problem.observed), *moments.reads(computed)}
    used |= declared.measured.reads(declared.measured.shapes.keys() - problem.given)
    used |= {name for system in (declared, problem.system) for name in system.parameters.keys() - system.idle}
    used |= (
        declared.recorded.reads()
        if declared.model.options == problem.system.model.options
        else set(declared.parameters)
    )
    used |= traced_weights(fit).reads()
    return [name for name in values if name not in used]


def traced_weights(fit: Fit) -> Traced:
    """The weights that are functions of a row."""
    rules, row = fit._problem.weight_rules, dict.fromkeys(fit._inputs.values, np.float64(0))
    return Traced(lambda d: {name: rule(d) for name, rule in rules}, (Values,), row)


def calibrated_names(fit: Fit) -> list[str]:
    return [name for name in fit.model.parameters if name in decided(fit._problem)]


def parameter_slopes(fit: Fit, names: Sequence[str]) -> np.ndarray:
    """d parameter/d input through the calibration, as [group, row, parameter, row, input]."""
    slopes = calibrator_of(fit._problem).slopes((fit._optimum, fit._inputs, is_determined(fit._optimum)))
    return slopes[..., [sorted(fit._inputs.values).index(name) for name in names]]


def assemble(problem: Problem, data: Table, inputs: Inputs, optimum: Optimum, overridden: dict[str, Array]) -> Fit:
    calibrator, xp = calibrator_of(problem), backend(optimum)
    summary = calibrator.summary((optimum.theta, optimum.u, without_derivatives(inputs)))
    best, observed, unknowns, predicted, untargeted, cautions = ungrouped(summary)
    status, steps = (xp.repeat(a, problem.rows) for a in (optimum.status, optimum.steps))

    def if_converged(a: Array) -> Array:
        return backend((a, status)).where((status == 0).reshape(-1, *[1] * (a.ndim - 1)), a, np.nan)

    if is_traced(inputs):
        columns = ungrouped(calibrator.fitted((optimum, inputs, is_determined(optimum))))
    else:
        columns = {name: if_converged(a) if name in decided(problem) else a for name, a in best.items()}

    def as_params(values: Named, roots: Named) -> Params:
        params = Params({name: values[name] for name in problem.model.parameters}, data.labels, data.label)
        params.source_index = data.source_index
        params.calibrated_for = fitted_variant(problem.model)
        params.anchor = without_derivatives(Anchor(dict(params.columns), dict(roots)))
        return params

    misses = xp.abs(optimum.misses).reshape(len(status), len(problem.targets))
    loss = xp.sum(misses if problem.loss == "l1" else misses**2, axis=1)
    solved = ((status != Status.INFEASIBLE_START) & (status != Status.INVALID_DATA))[:, None]
    return Fit(
        params=as_params(columns, jax.tree.map(if_converged, unknowns)),
        best=as_params(best, unknowns),
        data=data,
        status=status,
        loss=xp.where(solved[:, 0], loss, np.nan),
        steps=steps,
        _inputs=inputs,
        _optimum=optimum,
        _moments=(observed, xp.where(solved, predicted, np.nan)),
        _untargeted=untargeted,
        _cautions=cautions,
        _overridden=overridden,
        _problem=problem,
    )


def _diagnoses(fit: Fit) -> dict[str, np.ndarray]:
    """{what is amiss with the parameters: in which rows}."""
    problem, optimum, labels = fit._problem, jax.tree.map(np.asarray, fit._optimum), fit.params.labels
    names = [
        problem.free[j] if problem.rows == 1 or problem.free[j] in problem.pool else f"{problem.free[j]}@{labels[row]}"
        for row, j in problem.owners
    ]
    found: dict[str, np.ndarray] = {}

    def note(text: str, group: Any) -> None:
        found.setdefault(text, np.zeros((len(optimum.status), problem.rows), bool))[group] = True

    for group in np.flatnonzero((optimum.status == 0) & (condition_number(optimum.effects) >= WEAK)):
        note(diagnosis(optimum.effects[group], names), group)
    for group, slot in np.argwhere(at_the_edge(problem, optimum.theta, optimum.effects)):
        if optimum.status[group] not in (Status.CONVERGED, Status.INVALID_DATA):
            note(f"{names[slot]} went to the edge of its range", group)
    for group, slot in np.argwhere(problem.at_an_end(optimum.theta)):
        if optimum.status[group] == Status.CONVERGED:
            note(f"{names[slot]} went to the edge of its range, where the delta method does not hold", group)
        elif optimum.status[group] != Status.INVALID_DATA:
            note(f"{names[slot]} went to the edge of its range", group)
    for group in np.flatnonzero((optimum.status == Status.TARGETS_MISSED) & np.isfinite(optimum.misses).all(1)):
        row, target = divmod(np.argmax(np.abs(optimum.misses[group])), len(problem.targets))
        note(f"the largest miss is in {problem.targets[target]}", (group, row))
    if problem.rows > 1:
        why = {
            Status.INVALID_DATA: "its data are impossible",
            Status.INFEASIBLE_START: "it has no equilibrium or no finite miss at the start",
        }
        for group, row in np.argwhere(optimum.faulty & np.isin(optimum.status, list(why))[:, None]):
            note(
                f"{why[optimum.status[group]]}, so the rows that share its parameters fail too. Mend or drop it",
                (group, row),
            )
    notes = {text: where.ravel() for text, where in found.items()}
    for name, (observed, predicted) in jax.tree.map(np.asarray, fit._untargeted).items():
        far = np.asarray(fit.converged) & (np.abs(predicted - observed) > _IMPLAUSIBLE * np.abs(observed) + 1e-9)
        if far.any():
            pairs = listing((f"{a:.3g} against {b:.3g}" for a, b in zip(predicted[far], observed[far], strict=True)), 4)
            notes[f"{name} is not targeted, and is far from the data: {pairs}"] = far
    return notes
