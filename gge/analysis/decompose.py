"""Which factors account for the variation across economies.

In an experiment every economy takes the base's parameters, except for some factors, where it keeps its own.
"""

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd

from gge.analysis import inference
from gge.analysis.economies import Economies, Names, pick
from gge.analysis.sensitivity import long_frame
from gge.analysis.slopes import outcome_slopes, resolution
from gge.calibration.calibrator import is_determined
from gge.calibration.dependence import parameter_slopes
from gge.equilibrium.messages import about_failures, about_rows, rows_named
from gge.equilibrium.solve import JUMPED, Equilibrium, point_of, solve_quietly
from gge.errors import Failure, InputError, listing, require_known, warn
from gge.execution.rows import any_in_row, take_rows
from gge.execution.tracing import Array
from gge.modelling.inspection import declaration
from gge.modelling.model import Model
from gge.modelling.options import chosen_options
from gge.modelling.system import system_of
from gge.modelling.table import Params
from gge.solver.status import Status

MOST_SOLVES = 2_000_000
#: {factor: the parameters that make it up}.
Factors = Mapping[str, Sequence[str]]


@dataclass(frozen=True)
class Plan:
    """Experiments on `count` economies. A last one, in which each keeps all of its own, is the benchmark."""

    model: Model
    factors: Factors
    experiments: list[tuple[str, ...]]
    base: int
    count: int

    @property
    def keeps_own(self) -> np.ndarray:
        """[experiment, parameter]."""
        own = [{name for factor in e for name in self.factors[factor]} for e in self.experiments]
        names = list(system_of(self.model).parameter_names)
        return np.array([[name in kept for name in names] for kept in [*own, set(names)]])

    def run(self, params: Params) -> tuple[Equilibrium, dict[str, Array]]:
        """One batch, in the order [copy of the table, experiment, economy]."""
        keeps = self.keeps_own
        rows = np.arange(len(params)).reshape(-1, 1, self.count)
        if rows.size * len(keeps) > (most := MOST_SOLVES // max(keeps.shape[1] // 100, 1)):
            raise InputError(f"That takes over {most:,} equilibria. Use fewer rows, factors or draws.")

        def source(own: np.ndarray) -> np.ndarray:
            return np.where(own[:, None], rows, rows[..., [self.base]]).ravel()

        system, (own, base) = system_of(self.model), (source(np.full(len(keeps), on)) for on in (True, False))
        p, names = jax.tree.map(np.asarray, point_of(system, params)), system.parameter_names
        kept = names.unflattened(np.repeat(np.tile(keeps, (len(rows), 1)), self.count, axis=0))
        columns = {name: np.where(kept[name], p[name][own], p[name][base]) for name in names.stored}
        titles = ["+".join(experiment) or "no factor" for experiment in self.experiments]
        labels = [f"{label} ({title})" for title in [*titles, "its own"] for label in params.labels[: self.count]]
        # An experiment is a counterfactual of the base, unless it leaves an economy just as it is.
        is_own = ~any_in_row((columns[name] != p[name][own]) & (name not in system.idle) for name in p)
        is_own &= np.repeat(np.tile(keeps.any(axis=1), len(rows)), self.count)
        anchor = take_rows(params.anchor, np.where(is_own, own, base))
        return solve_quietly(
            self.model, Params(columns, labels * len(rows), params.label, catalog=names, anchor=anchor)
        )

    def outcomes(self, equilibrium: Equilibrium, of: Sequence[str]) -> np.ndarray:
        """[copy, experiment, outcome, economy]."""
        values = equilibrium.matrix(of)
        if not np.all(values > 1e-9, where=~np.isnan(values)):  # an outcome that is zero shows as rounding error
            values = np.where(np.abs(values) <= resolution(equilibrium, of), 0.0, values)
        return values.reshape(-1, len(self.experiments) + 1, self.count, len(of)).swapaxes(2, 3)


def _deviations(y: np.ndarray) -> np.ndarray:
    """From the mean over economies. Variation that is only rounding error is none."""
    d = y - y.mean(axis=-1, keepdims=True)
    return d * (np.abs(d).max(axis=-1, keepdims=True) > 1e-11 * np.abs(y).max(axis=-1, keepdims=True))


def statistics(y: np.ndarray) -> np.ndarray:
    """Variance ratios and correlations with the benchmark, as [..., statistic, experiment, outcome]."""
    d = _deviations(y)
    cf, own = d[..., :-1, :, :], d[..., -1:, :, :]
    with np.errstate(invalid="ignore", divide="ignore"):
        cf_squares, own_squares = (cf**2).sum(axis=-1), (own**2).sum(axis=-1)
        ratio = np.where(own_squares > 0, cf_squares / own_squares, np.nan)
        return np.stack([ratio, (cf * own).sum(axis=-1) / np.sqrt(cf_squares * own_squares)], axis=-3)


def _statistic_slopes(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gradients of `statistics` in the experiment's outcomes and in the benchmark's."""
    d, (ratio, correlation) = _deviations(y), statistics(y)[..., None]
    cf, own = d[:-1], d[-1:]
    with np.errstate(invalid="ignore", divide="ignore"):
        cf_squares, own_squares = (cf**2).sum(axis=-1, keepdims=True), (own**2).sum(axis=-1, keepdims=True)
        both = np.sqrt(cf_squares * own_squares)
        in_cf = [2 * cf / own_squares, own / both - correlation * cf / cf_squares]
        in_own = [-2 * ratio * own / own_squares, cf / both - correlation * own / own_squares]
    return np.stack(in_cf), np.stack(in_own)


def _parameter_gradient(plan: Plan, equilibrium: Equilibrium, of: Sequence[str]) -> np.ndarray:
    """d statistic/d parameter, as [statistic, experiment, outcome, economy, parameter]."""
    slopes = outcome_slopes(equilibrium, of).reshape(-1, plan.count, len(of), plan.keeps_own.shape[1]).swapaxes(1, 2)
    in_cf, in_own = _statistic_slopes(plan.outcomes(equilibrium, of)[0])
    through_cf, keeps = in_cf[..., None] * slopes[:-1], plan.keeps_own[:-1, None, None]
    gradient = through_cf * keeps + in_own[..., None] * slopes[-1]
    gradient[..., plan.base, :] += (through_cf * ~keeps).sum(axis=-2)
    return gradient


def shapley_weights(factors: Sequence[str], coalitions: Sequence[tuple[str, ...]]) -> np.ndarray:
    """[factor, coalition]: a Shapley value is linear in the coalitions' worths."""
    n = len(factors)

    def weight(factor: str, members: tuple[str, ...]) -> float:
        others = len(members) - (factor in members)
        return (1 if factor in members else -1) / (n * math.comb(n - 1, others))

    return np.array([[weight(factor, members) for members in coalitions] for factor in factors])


def _differing(model: Model, params: Params) -> list[str]:
    system = system_of(model)
    p = system.parameter_names.by_element({k: v for k, v in point_of(system, params).items() if k not in system.idle})
    return [name for name, values in p.items() if np.fmin.reduce(values) < np.fmax.reduce(values)]


def _covering(factors: Factors, differing: list[str]) -> Factors:
    """Factors that split the parameters which differ, each to exactly one."""
    named = Counter(name for names in factors.values() for name in names)
    if twice := [name for name in differing if named[name] > 1]:
        raise InputError(f"{listing(twice)} belongs to two factors. Shapley shares need each in one.")
    rest = [name for name in differing if name not in named]
    covering = {**factors, "other": (*factors.get("other", ()), *rest)}
    covering = {factor: names for factor, names in covering.items() if set(names) & set(differing)}
    if not 0 < len(covering) <= 16:
        raise InputError(f"{len(covering)} factors differ between the economies. Shapley shares need 1 to 16.")
    return covering


def for_decomposing(model: Model) -> Model:
    """The model with the options that its paper's experiments use, where the user chose none."""
    return model.with_options(**{**declaration(model, "decompose_options"), **chosen_options(model)})


def plan_for(
    economies: Economies, base: str | None, factors: Factors | None, experiments: Names, shapley: bool
) -> Plan:
    model, params = economies.model, economies.params
    if len(params) < 2:
        raise InputError("A decomposition compares economies, so it needs at least two rows.")
    if base is None and model.base not in params.labels:
        base = params.labels[0]
        if model.base is not None:
            warn(f"There is no {model.base!r}, so the base is the first row, {base!r}.")
    own_factors = factors is None and bool(declaration(model, "factors"))
    differing = _differing(model, params)
    parameters = system_of(model).parameter_names
    each_alone = {run.symbol.name: (run.symbol.name,) for run in parameters.runs(differing)}
    factors = model.factors if own_factors else factors or each_alone
    factors = {factor: pick(names, parameters, "parameter") for factor, names in factors.items()}
    if shapley:
        if experiments:
            raise InputError("Shapley shares run every combination of factors. Do not name experiments.")
        factors = _covering(factors, differing)
        runs = [c for size in range(len(factors) + 1) for c in itertools.combinations(factors, size)]
    elif experiments:
        asked = [experiments] if isinstance(experiments, str) else list(experiments)
        runs = [tuple(map(str.strip, run.split("+") if isinstance(run, str) else run)) for run in asked]
    else:
        runs = (
            [tuple(run) for run in declaration(model, "experiments")]
            if own_factors
            else [(factor,) for factor in factors]
        )
    if not runs:
        raise InputError("No parameter differs between the economies, so there is nothing to decompose.")
    require_known(itertools.chain(*runs), factors, "factor")
    return Plan(model, factors, runs, params.rows_of([model.base if base is None else base])[0], len(params))  # type: ignore[list-item]


def decompose(
    economies: Economies, plan: Plan, of: Names, shapley: bool, se: str | None, draws: int, seed: int
) -> pd.DataFrame:
    system = system_of(economies.model)
    of = pick(of, system.result_names, "outcome", system.headline)
    equilibrium, cautions = plan.run(economies.params)
    labels = equilibrium.params.labels
    lost = any_in_row(map(np.isnan, equilibrium.params.columns.values()))
    warn(
        *about_failures(labels, np.where(lost, Status.NOT_CALIBRATED, equilibrium.status)),
        *about_rows(labels, {JUMPED: cautions.pop(JUMPED)}),
        *about_rows(economies.labels * (len(plan.experiments) + 1), cautions),
    )
    if not np.all(equilibrium.converged):
        warn(Failure("A statistic that needs a failed row is left empty. Leave that economy out with --only."))

    def reported(found: np.ndarray) -> np.ndarray:
        """From [statistic, experiment, ...] to the table's [column, row, ...]."""
        if not shapley:
            return found
        return np.tensordot(shapley_weights(list(plan.factors), plan.experiments), found[0], 1)[None]

    axis = {"factor": list(plan.factors)} if shapley else {"factors": ["+".join(e) for e in plan.experiments]}
    names = ["share"] if shapley else ["variance_ratio", "correlation"]
    values = reported(statistics(plan.outcomes(equilibrium, of)[0]))
    frame = long_frame(axis | {"outcome": of}).assign(**{k: v.ravel() for k, v in zip(names, values, strict=True)})
    if se is None:
        return frame

    fit = economies.require_fit("A standard error")
    inference.check_request(se, draws, seed, plan.count)
    errors = inference.data_errors(fit)
    if not errors.informed.any():
        raise InputError("None of these rows has standard errors. Fill in its NAME_se columns.")
    if not errors.informed.all():
        warn(f"{rows_named(economies.labels, ~errors.informed)}: no standard errors, so the data are taken as exact.")
    if se == "delta":
        order = fit.params.catalog.positions(system.parameter_names)
        loadings = parameter_slopes(fit, errors.names)[:, :, order] * errors.size[:, None, None]
        gradient = reported(_parameter_gradient(plan, equilibrium, of)) * economies.unchanged()
        shocks = np.einsum("ceogrp,grpsi->ceogsi", gradient.reshape(*values.shape, *loadings.shape[:3]), loadings)
        spread = np.sqrt((shocks**2).sum(axis=(3, 4, 5)))
    else:
        drawn = plan.run(inference.resampled(economies, errors, draws, seed).params)[0]
        samples = reported(np.moveaxis(statistics(plan.outcomes(drawn, of)), 0, -1))
        spread = inference.spread_of(np.moveaxis(samples, -1, 0))[0]
        if failed := int(np.sum(~np.all(np.reshape(drawn.converged, (draws, -1)), axis=1))):
            warn(f"For the statistics that need every economy, {inference.left_out(failed, draws)}")
        if jumps := int(np.sum(np.any(np.reshape(drawn.jumped, (draws, -1)), axis=1))):
            warn(f"For some economy in {jumps:,} of {draws:,} draws, {JUMPED}.")
        spread = np.where(np.all(is_determined(fit.workings.optimum)) & np.isfinite(values), spread, np.nan)
    return frame.assign(**{f"{name}_se": column.ravel() for name, column in zip(names, spread, strict=True)})
