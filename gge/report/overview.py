"""The exhibits that any calibrated model gets, built from what it declares."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gge.analysis import decompose as decomposing
from gge.analysis.change import decompose_change
from gge.analysis.economies import Economies
from gge.analysis.experiments import for_decomposing
from gge.analysis.sensitivity import sensitivity
from gge.equilibrium.solve import Equilibrium, solve
from gge.equilibrium.transition import Transition, transition
from gge.errors import InputError, collected
from gge.modelling.display import economies_across, with_whole_labels
from gge.modelling.inspection import declaration
from gge.modelling.row_index import YEAR, RowIndex, year_column
from gge.modelling.system import system_of
from gge.report.exhibits import Exhibit, FigureExhibit, TableExhibit, drawn_by

_MOST_ECONOMIES_DRAWN, _MOST_LINES, _MOST_PANELS = 24, 12, 12
_MOST_OUTCOMES_MAPPED, _MOST_PARAMETERS_MAPPED = 14, 48


def _drawn(rows: RowIndex) -> list[int]:
    """The rows that fit in a figure; of a panel, each country's last year."""
    last = {rows.economies[row]: row for row in np.argsort(year_column(rows.years), kind="stable").tolist()}
    return (sorted(last.values()) if rows.is_panel else list(range(len(rows.labels))))[:_MOST_ECONOMIES_DRAWN]


def _over_time(name: str, title: str, rows: RowIndex, values: Mapping[str, ArrayLike]) -> FigureExhibit:
    """A line for each country, or for as many as can be told apart."""
    shown = list(dict.fromkeys(rows.economies))
    index = pd.MultiIndex.from_arrays([year_column(rows.years), rows.economies], names=[YEAR, None])
    panels = {k: pd.Series(np.asarray(v), index).unstack()[shown[:_MOST_LINES]] for k, v in values.items()}
    notes = [f"The first {_MOST_LINES} of {len(shown):,}; choose others with --only."] * (len(shown) > _MOST_LINES)
    return FigureExhibit(
        name, title + f": {shown[0]}" * (len(shown) == 1), drawn_by("lines", panels, joined=True), notes
    )


def by_label(equilibrium: Equilibrium, of: Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame(equilibrium.matrix(of), equilibrium.params.labels, list(of)).iloc[
        _drawn(equilibrium.params.row_index)
    ]


def path_panels(path: Transition, before: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """For each outcome in `before`, dates by economies, with the old steady state first."""
    dates = pd.Index(range(-1, path.status.shape[1]), name="date")
    rows = RowIndex(path.labels).rows_of(before.index)
    outcomes = system_of(path.period).outcome_names.by_element(path.outcomes)
    return {
        name: pd.DataFrame(np.c_[before[name], outcomes[name][rows]].T, dates, before.index)
        for name in before
        if name in outcomes
    }


def overview(economies: Economies) -> Iterator[Exhibit]:
    model, fit, system = economies.model, economies.fit, system_of(economies.model)
    calibrated = dataclasses.replace(economies, changes={})
    now, headline = solve(model, economies.baseline), system.headline[:6]
    is_panel = economies.baseline.row_index.is_panel
    some = (
        [f"Figures of single rows show each one's last year, for at most {_MOST_ECONOMIES_DRAWN}."]
        if is_panel
        else [f"Figures show the first {_MOST_ECONOMIES_DRAWN} economies."] * (len(now.status) > _MOST_ECONOMIES_DRAWN)
    )
    if is_panel and np.any(now.converged):
        yield from _panel(calibrated, now, headline)
    if fit is not None:
        yield TableExhibit("parameters", "Parameters", economies_across(fit.to_frame()))
        if len(moments := fit.moments()):
            yield _fit_table(moments, fit.params.row_index)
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
    mixed = dataclasses.replace(calibrated, model=for_decomposing(model))
    if is_panel:
        yield from _change(mixed, headline)
    elif len(now.status) > 1:
        yield from _decompositions(mixed, headline)


def _panel(economies: Economies, now: Equilibrium, headline: Sequence[str]) -> Iterator[Exhibit]:
    rows, params = economies.baseline.row_index, economies.baseline
    if len(set(rows.years)) > 1:
        yield _over_time(
            "over_time", "Outcomes over time", rows, dict(zip(headline, now.matrix(headline).T, strict=True))
        )
        if economies.fit is not None and (free := economies.fit.free[:_MOST_PANELS]):
            yield _over_time(
                "parameters_over_time", "Calibrated parameters over time", rows, {k: params[k] for k in free}
            )


def _change(economies: Economies, headline: Sequence[str]) -> Iterator[Exhibit]:
    """From the first to the last of the years that most countries have."""
    rows = economies.baseline.row_index
    counts = pd.Series(year_column(rows.years)).value_counts()
    years = sorted(counts.index[2 * counts > counts.max()])
    if len(years) < 2:
        return
    title = f"What accounts for the change from {years[0]} to {years[-1]}"
    with collected() as said:
        try:
            frame = decompose_change(economies, (years[0], years[-1]), None, headline, None, 0, 0)
        except InputError as error:
            yield TableExhibit("change", title, pd.DataFrame(), [f"Not computed. {error}"])
            return
    mean = frame.groupby(["factor", "outcome"], sort=False)["change"].mean().unstack(sort=False).dropna(axis=1)
    count = frame.dropna(subset="change").iloc[:, 0].nunique()
    if mean.size:
        yield FigureExhibit(
            "change_bars",
            title,
            drawn_by("bars", mean, "Shapley contribution" + f", mean of {count}" * (count > 1), "{:z.3g}"),
        )
    yield TableExhibit("change", f"{title}, as numbers", frame, said)


def _fit_table(moments: pd.DataFrame, rows: RowIndex) -> TableExhibit:
    label, whole = moments.columns[0], with_whole_labels(moments)
    largest = (moments["model"] - moments["data"]).abs().max()
    notes = [f"The largest difference between model and data is {largest:.2g}."]
    if largest < 1e-8 and (moments["status"] == "converged").all():  # a second, equal column would say nothing
        wide = whole.pivot(index=label, columns="target", values="data")
        wide = wide.loc[whole[label].unique(), moments["target"].unique()].rename_axis(columns=None).reset_index()
        return TableExhibit("fit", "The fit: targets, all met", economies_across(rows.with_years(wide)), notes)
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
    named = [labels[row] for row in economies.baseline.row_index.named.get(economies.model.base or "", ())]
    label = next((label for label in reversed(named) if label in usable), usable[0])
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
        how = f"Every economy takes the parameters of {economies.labels[plan.base[0]]}, except for the factors named"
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
