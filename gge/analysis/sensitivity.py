"""Exact derivatives and elasticities, through the equilibrium and through the calibration."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gge.analysis.economies import Economies, Names, pick
from gge.analysis.slopes import outcome_slopes, resolution
from gge.calibration.dependence import calibrated_names, combined_slopes, has_few_inputs, input_values, parameter_slopes
from gge.calibration.posing import names_of
from gge.equilibrium.messages import about_rows
from gge.equilibrium.solve import Equilibrium, results_of, solve
from gge.errors import Failure, InputError, require_known, warn
from gge.execution.cost import FEW_INPUTS
from gge.modelling.catalog import Catalog
from gge.modelling.system import system_of

#: Of rows times outcomes times parameters.
MOST_DERIVATIVES = 20_000_000


class Response(NamedTuple):
    """Results, and how they move with the calibration's inputs. A group's rows share parameters."""

    values: np.ndarray  # [row, result]
    slopes: np.ndarray  # [group, row, result, row, input]


def result_values(economies: Economies, equilibrium: Equilibrium, of: Sequence[str]) -> np.ndarray:
    """Outcomes of the counterfactual, and parameters as calibrated."""
    known = economies.baseline.catalog.by_element(economies.baseline.columns) | results_of(equilibrium)
    return np.array([np.asarray(known[name]) for name in of]).T


def recalibrated_response(
    economies: Economies, equilibrium: Equilibrium, of: Sequence[str], wrt: Sequence[str]
) -> Response:
    """The chain rule: inputs to parameters through the optimum, parameters to outcomes through the solver."""
    fit, system = economies.require_fit("Recalibrating"), system_of(economies.model)
    in_fit, rows = fit.params.catalog.positions(system.parameter_names), fit.workings.problem.rows
    is_outcome = np.array([name in system.result_names for name in of])
    outcomes, own = np.array(of)[is_outcome].tolist(), fit.params.catalog.positions(np.array(of)[~is_outcome].tolist())
    direct = outcome_slopes(equilibrium, outcomes) if outcomes else np.zeros((len(fit.params), 0, len(in_fit)))
    direct = (direct * economies.unchanged()[:, None]).reshape(len(fit.params) // rows, rows, *direct.shape[1:])
    if has_few_inputs(fit) or len(wrt) <= len(of):
        through = parameter_slopes(fit, wrt)
        slopes = np.zeros((*direct.shape[:2], len(of), rows, len(wrt)))
        slopes[:, :, ~is_outcome] = through[:, :, own]
        slopes[:, :, is_outcome] = np.einsum("grop,grpsi->grosi", direct, through[:, :, in_fit])
    else:
        weights = np.zeros((*direct.shape[:2], len(of), len(fit.params.catalog)))
        weights[:, :, np.flatnonzero(~is_outcome), own] = 1.0
        weights[:, :, np.flatnonzero(is_outcome)[:, None], in_fit] = direct
        slopes = combined_slopes(fit, weights, wrt)
    return Response(result_values(economies, equilibrium, of), slopes)


def _among(catalog: Catalog, valid: Sequence[str], names: Names, kind: str) -> list[str]:
    """The elements that are asked for. An array's name means those of its elements that are `valid`."""
    chosen, known = [], set(valid)
    for name in names_of(() if names is None else names):
        elements = catalog.expanded([name], kind) if name in catalog or "[" in name else [name]
        if not (some := [element for element in elements if element in known]):
            require_known([name], catalog.abridged(valid), kind)
        chosen += some
    return list(dict.fromkeys(chosen))


def result_names(economies: Economies, names: Names) -> list[str]:
    """Those asked for, checked; by default the calibrated parameters, then the outcomes."""
    system = system_of(economies.model)
    known = [
        name for name in calibrated_names(economies.require_fit("Recalibrating")) if name in system.parameter_names
    ]
    catalog, kind = system.result_names.joined(system.parameter_names.symbols), "outcome or calibrated parameter"
    return _among(catalog, [*known, *system.result_names], names, kind) or list(
        dict.fromkeys([*known, *system.outcome_names])
    )


def input_names(economies: Economies, names: Names) -> list[str]:
    """Data and assumed parameters, checked. A calibrated parameter is no input."""
    fit = economies.require_fit("Recalibrating")
    catalog, inputs, ours = fit.workings.problem.declared.data_names, input_values(fit), set(calibrated_names(fit))
    for name in names_of(() if names is None else names):
        if set(catalog.expanded([name])) <= ours - inputs.keys():
            raise InputError(
                f"{name} is calibrated, so recalibrating would undo a change. Fix it, or do not recalibrate."
            )
    return _among(catalog, list(inputs), names, "data column or assumed parameter") or list(inputs)


def _refuse_too_many(rows: int, of: Sequence[str], wrt: Sequence[str]) -> None:
    if rows * len(of) * len(wrt) > MOST_DERIVATIVES and len(of) * len(wrt) > FEW_INPUTS**2:
        raise InputError(
            f"{len(of):,} outcomes and {len(wrt):,} parameters in {rows:,} rows make over {MOST_DERIVATIVES:,} "
            f"derivatives. Choose some with --of and --wrt."
        )


def sensitivity(economies: Economies, of: Names, wrt: Names, recalibrate: bool) -> pd.DataFrame:
    model, system, labels = economies.model, system_of(economies.model), economies.labels
    if recalibrate:
        of, wrt = result_names(economies, of), input_names(economies, wrt)
        _refuse_too_many(len(labels), of, wrt)
        equilibrium = solve(model, economies.params)
        values, slopes = recalibrated_response(economies, equilibrium, of, wrt)
        inputs = input_values(economies.require_fit("Recalibrating"))
        levels = np.array([inputs[name] for name in wrt]).T.reshape(len(slopes), 1, 1, -1, len(wrt))
        # A plain name moves in every row at once, which is all that can matter unless rows share parameters.
        moves = [a.reshape(len(labels), len(of), -1, len(wrt)) for a in (slopes, slopes * levels)]
        derivative, scaled = (a.sum(axis=2) for a in moves)
        if slopes.shape[1] > 1:
            each = [a.reshape(len(labels), len(of), -1) for a in moves]
            derivative, scaled = np.dstack([derivative, each[0]]), np.dstack([scaled, each[1]])
            wrt = [*wrt, *(f"{name}@{label}" for label in labels for name in wrt)]
    else:
        active = [name for name in system.parameters if name not in system.idle]
        of = pick(of, system.result_names, "outcome (calibrated parameters need --recalibrate)", system.outcome_names)
        wrt = pick(wrt, system.parameter_names, "parameter (data need --recalibrate)", active)
        _refuse_too_many(len(labels), of, wrt)
        equilibrium = solve(model, economies.params)
        derivative = outcome_slopes(equilibrium, of, wrt)
        scaled = derivative * system.parameter_names.gather(equilibrium.params.columns, wrt)[:, None]
        values = equilibrium.matrix(of)

    undefined = np.asarray(equilibrium.converged) & ~np.isfinite(derivative).all(axis=(1, 2))
    text = "some derivatives do not exist, because the equilibrium or the calibration is not locally unique"
    warn(*map(Failure, about_rows(labels, {text: undefined})))
    frame = long_frame({model.label: labels, "of": of, "wrt": wrt})
    # A zero has no elasticity, nor has what is only rounding error beside the outcome's own response.
    noise = (
        np.minimum(1e-13, 1e3 * resolution(equilibrium, of)) if np.any((values != 0) & (abs(values) <= 1e-13)) else 0
    )
    nonzero = np.where(np.abs(values) > noise, values, np.nan)
    return frame.assign(derivative=derivative.ravel() + 0.0, elasticity=(scaled / nonzero[..., None]).ravel() + 0.0)


def long_frame(axes: dict[str, Sequence[object]]) -> pd.DataFrame:
    """One row for each entry of an array with these axes."""
    index = np.indices([len(values) for values in axes.values()]).reshape(len(axes), -1)
    return pd.DataFrame(
        {name: pd.Index(np.asarray(values)).take(i) for (name, values), i in zip(axes.items(), index, strict=True)}
    )
