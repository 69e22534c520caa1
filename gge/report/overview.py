"""The exhibits that any calibrated model gets, built from what it declares."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from gge.analysis import decompose as decomposing
from gge.analysis.economies import Economies
from gge.analysis.sensitivity import sensitivity
from gge.equilibrium.solve import Equilibrium, solve
from gge.equilibrium.transition import Transition, transition
from gge.errors import InputError, collected
from gge.modelling.display import economies_across
from gge.modelling.inspection import declaration
from gge.modelling.system import system_of
from gge.report.exhibits import Exhibit, FigureExhibit, TableExhibit, drawn_by

_MOST_ECONOMIES_DRAWN = 24
_MOST_OUTCOMES_MAPPED, _MOST_PARAMETERS_MAPPED = 14, 48


def by_label(equilibrium: Equilibrium, of: Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame(equilibrium.matrix(of), equilibrium.params.labels, list(of)).head(_MOST_ECONOMIES_DRAWN)


def path_panels(path: Transition, before: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """For each outcome in `before`, dates by economies, with the old steady state first."""
    dates = pd.Index(range(-1, path.status.shape[1]), name="date")
    outcomes = system_of(path.period).outcome_names.by_element(path.outcomes)
    return {
        name: pd.DataFrame(np.c_[before[name], outcomes[name][: len(before)]].T, dates, before.index)
        for name in before
        if name in outcomes
    }


def overview(economies: Economies) -> Iterator[Exhibit]:
    model, fit, system = economies.model, economies.fit, system_of(economies.model)
    calibrated = dataclasses.replace(economies, changes={})
    now, headline = solve(model, economies.baseline), system.headline[:6]
    some = [f"Figures show the first {_MOST_ECONOMIES_DRAWN} economies."] * (len(now.status) > _MOST_ECONOMIES_DRAWN)
    if fit is not None:
        yield TableExhibit("parameters", "Parameters", economies_across(fit.to_frame()))
        if len(moments := fit.moments()):
            yield _fit_table(moments)
    yield TableExhibit("equilibrium", "The calibrated equilibrium", economies_across(now.to_frame()), some)
    if not np.any(now.converged):
        return
    if declaration(model, "time_use"):
        times = {
            who: by_label(now, list(uses.values())).set_axis(list(uses), axis=1) for who, uses in model.time_use.items()
        }
        yield FigureExhibit("time_use", "Time use by sex", drawn_by("stacked_bars", times))
    if changes := economies.changes or declaration(model, "reform"):
        yield from _counterfactual(dataclasses.replace(economies, changes=changes), now, headline)
    yield _elasticities(calibrated, now)
    if len(now.status) > 1:
        yield from _decompositions(dataclasses.replace(calibrated, model=decomposing.for_decomposing(model)), headline)


def _fit_table(moments: pd.DataFrame) -> TableExhibit:
    label = moments.columns[0]
    largest = (moments["model"] - moments["data"]).abs().max()
    notes = [f"The largest difference between model and data is {largest:.2g}."]
    if largest < 1e-8 and (moments["status"] == "converged").all():  # a second, equal column would say nothing
        wide = moments.pivot(index=label, columns="target", values="data")
        wide = wide.loc[moments[label].unique(), moments["target"].unique()].rename_axis(columns=None).reset_index()
        return TableExhibit("fit", "The fit: targets, all met", economies_across(wide), notes)
    return TableExhibit("fit", "The fit: data beside model", moments, notes)


def _counterfactual(economies: Economies, now: Equilibrium, headline: Sequence[str]) -> Iterator[Exhibit]:
    what = ", ".join(
        f"{k} = {v:g}"
        if np.ndim(v) == 0 and not isinstance(v, dict)
        else f"{k} = {dict(v)}"
        if isinstance(v, dict)
        else f"new values of {k}"
        for k, v in economies.changes.items()
    )
    after = solve(economies.model, economies.params)
    figure = drawn_by(
        "before_and_after", by_label(now, headline), by_label(after, headline), ("calibrated to the data", what)
    )
    yield FigureExhibit("counterfactual", f"Data against the counterfactual {what}", figure)
    yield TableExhibit("counterfactual_outcomes", f"Outcomes with {what}", economies_across(after.to_frame()))
    if economies.model.period is not None:
        path = transition(economies.model, economies.baseline, economies.params, {}, 10)
        panels = path_panels(path, by_label(now, headline))
        yield FigureExhibit(
            "transition",
            f"The transition after a surprise move to {what}",
            drawn_by("lines", panels),
            ["Date -1 is the steady state before the move."],
        )


def _elasticities(economies: Economies, now: Equilibrium) -> FigureExhibit:
    system, labels = system_of(economies.model), economies.labels
    usable = [label for label, ok in zip(labels, now.converged, strict=True) if ok]
    label = economies.model.base if economies.model.base in usable else usable[0]
    one = dataclasses.replace(economies, baseline=economies.baseline.select(label), fit=None)
    of = system.outcome_names.expanded([*system.headline, *economies.model.calibration.targets])[:_MOST_OUTCOMES_MAPPED]
    found = sensitivity(one, of, None, recalibrate=False)
    table = found.pivot(index="of", columns="wrt", values="elasticity").loc[of, found["wrt"].unique()]
    note = "Percentage change in an outcome (row) as a parameter (column) grows 1% in size, without recalibrating."
    if (count := table.shape[1]) > _MOST_PARAMETERS_MAPPED:
        table = table.loc[:, table.abs().max().rank(method="first", ascending=False) <= _MOST_PARAMETERS_MAPPED]
        note += f" Of {count:,} parameters, these are the {table.shape[1]} with the largest elasticities."
    return FigureExhibit("elasticities", f"Elasticities: {label}", drawn_by("heat_map", table, "elasticity"), [note])


def _decompositions(economies: Economies, headline: Sequence[str]) -> Iterator[Exhibit]:
    """An experiment without an equilibrium is a finding here, noted under its table, and not a failed run."""
    for shapley, name, title in (
        (False, "experiments", "Cross-economy experiments"),
        (True, "shapley", "Shapley shares of the variance"),
    ):
        with collected() as said:
            try:
                plan = decomposing.plan_for(economies, None, None, None, shapley)
                frame = decomposing.decompose(economies, plan, headline, shapley, None, 0, 0)
            except InputError as error:
                yield TableExhibit(name, title, pd.DataFrame(), [f"Not computed. {error}"])
                continue
        how = f"Every economy takes the parameters of {economies.labels[plan.base]}, except for the factors named"
        options = ", ".join(f"{k}={getattr(economies.model, k)}" for k in economies.model.decompose_options)
        notes = [how + (f"; {options}." if options else "."), *said]
        if shapley and frame["share"].notna().any():
            shares = frame.pivot(index="factor", columns="outcome", values="share").loc[
                list(plan.factors), list(headline)
            ]
            yield FigureExhibit(
                "shapley_bars", title, drawn_by("bars", shares.dropna(axis=1), "share of the variance across economies")
            )
            title, frame = "Shapley shares, as numbers", shares.rename_axis(columns=None).reset_index()
        yield TableExhibit(name, title, frame, notes, decimals=3)
