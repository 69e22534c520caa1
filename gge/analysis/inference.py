"""Sampling error: from the data's standard errors to those of parameters and counterfactuals."""

import dataclasses
from collections.abc import Collection, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd

from gge.analysis.economies import Economies, Names
from gge.analysis.sensitivity import long_frame, recalibrated_response, result_names, result_values
from gge.calibration.calibrator import calibrator_of, is_determined
from gge.calibration.dependence import input_values, unused_inputs
from gge.calibration.fit import MOST_FITS, Fit, refit
from gge.equilibrium.messages import about_rows, rows_named
from gge.equilibrium.solve import JUMPED, solve, solve_quietly
from gge.errors import Failure, InputError, listing, require_known, warn
from gge.modelling.changes import Cells
from gge.modelling.schema import SE_SUFFIX
from gge.modelling.table import cells_given
from gge.solver.status import status_names

METHODS = ("delta", "bootstrap")


class Errors(NamedTuple):
    """The data's standard errors, taken as independent."""

    names: list[str]
    size: np.ndarray  # [group, row, name]; zero where none is given
    informed: np.ndarray  # [row]: whether any error bears on the row


def data_errors(fit: Fit) -> Errors:
    inputs, rows = input_values(fit), fit.workings.problem.rows
    names = [name for name in inputs if name + SE_SUFFIX in fit.data]
    if not names:
        raise InputError(f"The data have no standard errors. Add columns such as {list(inputs)[-1]}{SE_SUFFIX}.")
    _note_errors_without_effect(fit, names)
    given = fit.data.catalog.by_element(fit.data.columns)
    columns = [np.where(fit.workings.overridden.get(name, False), 0.0, given[name + SE_SUFFIX]) for name in names]
    size = np.array(columns).T.reshape(-1, rows, len(names))
    informed = np.repeat(np.isfinite(size).any(axis=(1, 2)), rows)
    gaps = {
        f"no standard error for {name}, which is taken as exact": informed & np.isnan(size[..., i].ravel())
        for i, name in enumerate(names)
    }
    warn(*about_rows(fit.params.labels, gaps))
    return Errors(names, np.nan_to_num(size), informed)


def _note_errors_without_effect(fit: Fit, names: Collection[str]) -> None:
    given = [name.removesuffix(SE_SUFFIX) for name in fit.data.catalog if name.endswith(SE_SUFFIX)]
    unused, names = set(unused_inputs(fit)), dict.fromkeys(names)
    if idle := [name + SE_SUFFIX for name in given if name in unused or name not in names]:
        warn(f"{listing(idle)}: no effect, as the calibration does not take that number from the data.")
    fixed = {
        f"{k} is fixed, and so taken as exact: {k}{SE_SUFFIX} has no effect": on
        for k, on in fit.workings.overridden.items()
        if k in names
    }
    warn(*about_rows(fit.params.labels, fixed))


def left_out(count: int, draws: int) -> str:
    return (
        f"{count:,} of {draws:,} draws failed and are left out. Failures are not random, so the standard errors "
        f"and intervals are biased, and probably too small."
    )


def check_request(method: str, draws: int, seed: int, rows: int) -> None:
    require_known([method], METHODS, "kind of standard error")
    if method == "bootstrap" and not (2 <= draws <= MOST_FITS // rows and seed >= 0):
        raise InputError(f"With {rows:,} rows, draws must be in [2, {MOST_FITS // rows:,}], and the seed in [0, inf).")


def resampled(economies: Economies, errors: Errors, draws: int, seed: int) -> Economies:
    """The parametric bootstrap: `draws` copies of the table, each redrawn from normals and recalibrated."""
    fit, size = economies.require_fit("The bootstrap"), errors.size.reshape(len(errors.informed), -1)
    noise = size * np.random.default_rng(seed).standard_normal((draws, *size.shape))
    inputs = input_values(fit)
    drawn = {name: (inputs[name] + noise[..., i]).ravel() for i, name in enumerate(errors.names)}
    return repeated(economies, refit(fit, draws, drawn))


def repeated(economies: Economies, fit: Fit) -> Economies:
    """The same counterfactual for a fit to several copies of the table."""
    copies = len(fit.params) // len(economies.labels)
    changed = {key: on for key, on in cells_given(economies.baseline, economies.changes).items() if on.any()}
    rows, values = np.tile(np.arange(len(economies.labels)), copies), economies.params.columns
    changes = {key: Cells(on[rows], values[key][rows]) for key, on in changed.items()}
    return dataclasses.replace(economies, baseline=fit.params, fit=fit, changes=changes)


def spread_of(samples: np.ndarray, level: float = 0.95) -> tuple[np.ndarray, ...]:
    """Standard deviation, percentile interval and count of the draws (first axis) that have a result."""
    frame = pd.DataFrame(samples.reshape(len(samples), -1))
    found = (frame.std(), frame.quantile((1 - level) / 2), frame.quantile((1 + level) / 2), frame.count())
    return tuple(column.to_numpy().reshape(samples.shape[1:]) for column in found)


def _fail_undetermined(labels: Sequence[str], where: np.ndarray) -> None:
    warn(*map(Failure, about_rows(labels, {"not_identified, so there is no result. Fix a parameter": where})))


def standard_errors(economies: Economies, of: Names, method: str, draws: int, seed: int, level: float) -> pd.DataFrame:
    fit, model, labels = economies.require_fit("A standard error"), economies.model, economies.labels
    check_request(method, draws, seed, len(labels))
    if not 0 < level < 1:
        raise InputError(f"The level is {level}. It must be in (0, 1), such as 0.95.")
    of, errors = result_names(economies, of), data_errors(fit)
    equilibrium = solve(model, economies.params)
    estimate, extra = result_values(economies, equilibrium, of), {}
    if method == "delta":
        slopes = recalibrated_response(economies, equilibrium, of, errors.names).slopes
        se = np.sqrt(np.sum((slopes * errors.size[:, None, None]) ** 2, axis=(3, 4))).reshape(estimate.shape)
        reach = NormalDist().inv_cdf((1 + level) / 2) * se
        low, high = estimate - reach, estimate + reach
    else:
        drawn = resampled(economies, errors, draws, seed)
        solved = solve_quietly(model, drawn.params)[0]
        samples = result_values(drawn, solved, of)
        for label, jumps in zip(labels, solved.jumped.reshape(draws, -1).sum(axis=0) * errors.informed, strict=True):
            if jumps:
                warn(f"{label}: in {jumps:,} of {draws:,} draws, {JUMPED}.")
        se, low, high, count = spread_of(samples.reshape(draws, *estimate.shape), level)
        extra["draws"] = (count * errors.informed[:, None]).ravel()
        for row in np.flatnonzero(errors.informed & (count.min(axis=1) < draws)):
            warn(f"{labels[row]}: {left_out(draws - count[row].min(), draws)}")

    determined = np.repeat(is_determined(fit.workings.optimum), fit.workings.problem.rows)
    status = status_names(np.where(fit.converged, equilibrium.status, fit.status))
    status[(status == "converged") & ~determined] = "not_identified"
    status[(status == "converged") & ~errors.informed] = "no_standard_errors"
    if not errors.informed.all():
        warn(f"{rows_named(labels, ~errors.informed)}: the data give no standard errors, so none are reported.")
    _fail_undetermined(labels, np.asarray(fit.converged) & ~determined)
    usable = (errors.informed & determined)[:, None] & np.isfinite(estimate)
    se, low, high = (np.where(usable, a, np.nan).ravel() for a in (se, low, high))
    frame = long_frame({model.label: labels, "of": of})
    frame.insert(1, "status", np.repeat(status, len(of)))
    return frame.assign(estimate=estimate.ravel(), se=se, low=low, high=high, **extra)


def ags_matrix(economies: Economies) -> pd.DataFrame:
    """Andrews, Gentzkow and Shapiro's (2017) Lambda = (G'WG)^-1 G'W, at the fit and in natural units."""
    fit = economies.require_fit("The Andrews-Gentzkow-Shapiro matrix")
    problem, optimum, labels = fit.workings.problem, fit.workings.optimum, fit.params.labels
    if problem.loss != "squares" or not problem.free:
        raise InputError(
            "The Andrews-Gentzkow-Shapiro matrix needs a least-squares fit. Use sensitivity --recalibrate."
        )
    usable = (optimum.status == 0) & is_determined(optimum)
    _fail_undetermined(labels, np.repeat((optimum.status == 0) & ~usable, problem.rows))
    jacobian = np.where(usable[:, None, None], optimum.jacobian, 0.0)
    lengths = np.linalg.norm(jacobian, axis=1, keepdims=True) + 1e-300
    inverse = np.linalg.pinv(jacobian / lengths, rcond=1e-300) / lengths.swapaxes(1, 2)  # d theta/d miss
    per_theta, per_moment = calibrator_of(problem).units((optimum.theta, fit.workings.inputs))
    matrix = np.einsum("grfp,gpm,gm->grfm", per_theta, inverse, per_moment)
    matrix = np.where(usable[:, None, None, None], matrix, np.nan).reshape(len(labels), len(problem.free), -1)

    columns = fit.data.catalog.by_element(fit.data.columns)
    given = [columns.get(name + SE_SUFFIX, np.full(len(labels), np.nan)) for name in problem.targets]
    se = np.repeat(np.array(given).T.reshape(len(usable), 1, -1), problem.rows, axis=0)
    moments = problem.targets if problem.rows == 1 else [f"{t}@{label}" for label in labels for t in problem.targets]
    frame = long_frame({fit.model.label: labels, "parameter": problem.free, "moment": moments})
    return frame.assign(sensitivity=matrix.ravel(), per_standard_error=(matrix * se).ravel())
