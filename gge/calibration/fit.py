"""The result of a calibration, and what the user should be told about it."""

import itertools

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from gge.calibration.calibrator import calibrator_of, is_determined, limits_for, ungrouped
from gge.calibration.identification import WEAK, condition_number, diagnosis
from gge.calibration.minimisers import Method
from gge.calibration.posing import pose
from gge.calibration.problem import Inputs, Problem, decided
from gge.calibration.verdict import Optimum, at_the_edge
from gge.equilibrium.messages import about_failures, about_rows
from gge.errors import InputError, listing
from gge.execution.rows import take_rows, where_rows
from gge.execution.tracing import (
    Array,
    if_known,
    unless_traced,
    without_derivatives,
    xp,
)
from gge.modelling.changes import Changes
from gge.modelling.declarations import Setup
from gge.modelling.display import ShownAsFrame
from gge.modelling.model import Model, fitted_variant
from gge.modelling.schema import normally_free, table_names
from gge.modelling.system import Point, system_of
from gge.modelling.table import Anchor, Params, Table, anchored_at, cells_given, conformed
from gge.modelling.values import Named
from gge.solver.precision import require_float64
from gge.solver.status import Status, status_names

#: Of rows times starts, or of rows times bootstrap draws.
MOST_FITS = 500_000
#: The relative miss from which an untargeted outcome is pointed out.
_IMPLAUSIBLE = 0.25


class Workings(eqx.Module):
    """What a fit was made from and where its search ended, for the analyses that differentiate or repeat it."""

    problem: Problem = eqx.field(static=True)
    inputs: Inputs
    optimum: Optimum
    moments: tuple[Array, Array]  # observed and predicted
    untargeted: dict[tuple[str, ...], tuple[Array, Array]]
    cautions: dict[str, Array]
    overridden: dict[str, np.ndarray]  # the cells in which a fixed value took the place of the table's


class Fit(ShownAsFrame):
    """Calibrated parameters for every row. Where a row has not `converged`, they are NaN."""

    #: Free, measured and assumed alike: what `solve` takes.
    params: Params
    #: The best parameters reached, converged or not: for diagnosis, never for results.
    best: Params
    #: The rows that were fitted.
    data: Table
    #: Codes of `gge.Status`.
    status: Array
    #: Each row's weighted sum of squared, or absolute, misses.
    loss: Array
    #: Of the minimiser.
    steps: Array
    #: Internal.
    workings: Workings

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self.workings.problem.model

    @property
    def free(self) -> tuple[str, ...]:
        """The parameters that were fitted; of an array, its elements."""
        return self.workings.problem.free

    @property
    def converged(self) -> Array:
        """Whether each row has a fit."""
        return self.status == Status.CONVERGED

    def to_frame(self) -> pd.DataFrame:
        """The labels, the status, and a column for each parameter."""
        frame = self.params.to_frame()
        frame.insert(1, "status", status_names(self.status))
        return frame

    def moments(self) -> pd.DataFrame:
        """Each target's observed value beside the model's, at the best parameters reached."""
        targets, (observed, predicted) = self.workings.problem.targets, self.workings.moments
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
        return _messages(self)

    def _heading(self) -> str:
        return f"Fit of {self.model!r}: {np.sum(self.converged):,} of {len(self.status):,} converged"


def fit_model(
    model: Model,
    data: Table,
    setup: Setup,
    *,
    start: Changes | None = None,
    method: Method = "gauss-newton",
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
    system = system_of(model)
    data, own_pool = conformed(data, table_names(system)), system.parameter_names.expanded(model.calibration.pool)
    if method == "closed-form" and (set(setup.free) != set(normally_free(model)) or setup.pool != tuple(own_pool)):
        raise InputError("A closed form covers the model's own free parameters only. Use the default method.")
    problem, inputs = pose(model, data, setup, start)
    calibrator = calibrator_of(problem)
    inputs = calibrator.grouped(inputs)
    optimum = calibrator.optimise(inputs, method, limits, 1 if method == "closed-form" else starts, seed)
    return assemble(problem, data, inputs, optimum, _overridden(problem, data, setup))


def _overridden(problem: Problem, data: Table, setup: Setup) -> dict[str, np.ndarray]:
    names = problem.declared.parameter_names
    if not setup.fix:
        return {}
    fixed = names.by_element(cells_given(Params(problem.declared.defaults, data.row_index, catalog=names), setup.fix))
    aimed_at = set(setup.targets)
    return {name: rows for name, rows in fixed.items() if rows.any() and name in data and name not in aimed_at}


def refit(fit: Fit, copies: int, changes: Named) -> Fit:
    """The same calibration for `copies` of the whole table, one after another, with these inputs changed."""
    problem, calibrator = fit.workings.problem, calibrator_of(fit.workings.problem)
    near, inputs = take_rows(
        (fit.workings.optimum, fit.workings.inputs), np.tile(np.arange(len(fit.workings.optimum.status)), copies)
    )
    changed = problem.declared.data_names.scatter(ungrouped(inputs.values), changes, list(changes.values()))
    inputs = inputs._replace(values=calibrator.grouped(changed))
    rows = np.tile(np.arange(len(fit.data)), copies)
    optimum = calibrator.refit(near, take_rows(fit.best.anchor, rows), inputs, limits_for("gauss-newton", None, None))  # type: ignore[arg-type]
    return assemble(problem, fit.data.take(rows), inputs, optimum, take_rows(fit.workings.overridden, rows))


def _with_derivatives(problem: Problem, optimum: Optimum, inputs: Inputs, best: Point) -> Point:
    return ungrouped(calibrator_of(problem).fitted((optimum, inputs, is_determined(optimum))))


@unless_traced(_with_derivatives)
def _fitted(problem: Problem, optimum: Optimum, inputs: Inputs, best: Point) -> Point:
    """The `best` parameters, with NaN for those that calibration sets in a row where it failed."""
    converged = np.repeat(optimum.status == 0, problem.rows)
    return problem.declared.parameter_names.blended(decided(problem), where_rows(converged, best, np.nan), best)


def assemble(problem: Problem, data: Table, inputs: Inputs, optimum: Optimum, overridden: dict[str, np.ndarray]) -> Fit:
    calibrator = calibrator_of(problem)
    summary = calibrator.summary((optimum.theta, optimum.u, without_derivatives(inputs)))
    best, observed, unknowns, predicted, untargeted, cautions = ungrouped(summary)
    status, steps = (xp.repeat(a, problem.rows) for a in (optimum.status, optimum.steps))

    columns = _fitted(problem, optimum, inputs, best)

    def as_params(values: Named, roots: Named) -> Params:
        names = problem.declared.parameter_names
        params = Params(
            {name: values[name] for name in names.stored},
            data.row_index,
            catalog=names,
            calibrated_for=fitted_variant(problem.model),
        )
        return anchored_at(params, Anchor(params.columns, dict(roots)))

    misses = xp.abs(optimum.misses).reshape(len(status), len(problem.targets))
    loss = xp.sum(misses if problem.loss == "l1" else misses**2, axis=1)
    solved = ((status != Status.INFEASIBLE_START) & (status != Status.INVALID_DATA))[:, None]
    return Fit(
        params=as_params(columns, where_rows(status == 0, unknowns, np.nan)),
        best=as_params(best, unknowns),
        data=data,
        status=status,
        loss=xp.where(solved[:, 0], loss, np.nan),
        steps=steps,
        workings=Workings(
            problem, inputs, optimum, (observed, xp.where(solved, predicted, np.nan)), untargeted, cautions, overridden
        ),
    )


@if_known(lambda fit: [])
def _messages(fit: Fit) -> list[str]:
    labels, status = fit.params.labels, np.asarray(fit.status)
    notes = {text: np.asarray(where) & (status == 0) for text, where in sorted(fit.workings.cautions.items())}
    return about_failures(labels, status) + about_rows(labels, _diagnoses(fit) | notes)


def _diagnoses(fit: Fit) -> dict[str, np.ndarray]:
    """{what is amiss with the parameters: in which rows}."""
    problem, optimum, labels = fit.workings.problem, jax.tree.map(np.asarray, fit.workings.optimum), fit.params.labels
    names = [
        problem.free[j] if problem.rows == 1 or problem.free[j] in problem.pool else f"{problem.free[j]}@{labels[row]}"
        for row, j in problem.owners
    ]
    found: dict[str, np.ndarray] = {}

    def note(text: str, group: int | np.integer | tuple[int | np.integer, ...]) -> None:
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
    by_name = (zip(some, data.T, model.T, strict=True) for some, (data, model) in fit.workings.untargeted.items())
    for name, observed, predicted in itertools.chain(*by_name):
        far = np.asarray(fit.converged) & (np.abs(predicted - observed) > _IMPLAUSIBLE * np.abs(observed) + 1e-9)
        if far.any():
            pairs = listing((f"{a:.3g} against {b:.3g}" for a, b in zip(predicted[far], observed[far], strict=True)), 4)
            notes[f"{name} is not targeted, and is far from the data: {pairs}"] = far
    return notes
