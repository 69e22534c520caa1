"""The counterfactual tables of Karapanagiotis and Reimers' (2023) program: each setup, recalibrated."""

from collections.abc import Iterator, Sequence

import pandas as pd

from gge import progress
from gge.api.fitting import calibrate
from gge.calibration.fit import Fit
from gge.equilibrium.solve import solve_quietly
from gge.errors import InputError, collected
from gge.modelling.display import economies_across
from gge.modelling.system import system_of
from gge.models.schooling import setups as named
from gge.replication.sectors import NOTHING_PUBLISHED, allocation_table
from gge.report.exhibits import Exhibit, TableExhibit
from gge.solver.status import status_names

TAKES_DATA, OPTIONS, SETUPS = True, ("closure",), tuple(named.SETUPS)
HAS_MORE = True

_GAPS = ["schooling_f", "schooling_m", "schooling_ratio", "wage_ratio", "market_ratio"]
_FIT = ["subsistence_share", "market_f", "market_m", "Lf_l", "Lm_l"]
_STATUS = (
    "A row whose status is not converged shows the best point that the search reached: it is no estimate. "
    "The last table says why, and where a setup leaves parameters undetermined or misses what it does not target."
)


def _one_setup(fit: Fit, setup: str) -> tuple[pd.DataFrame, list[str]]:
    with collected() as said:
        try:
            found = calibrate(fit.model, fit.data, setup=setup)
        except InputError as error:
            return pd.DataFrame(), [str(error)]
    outcomes = solve_quietly(fit.model, found.best)[0].to_frame()
    frame = outcomes.assign(setup=setup, status=status_names(found.status), loss=found.loss)
    frame = frame.assign(**{name: found.best.columns[name] for name in named.FREE})
    return frame, [message for message in said if "saddle" not in message]


def _changes(results: pd.DataFrame) -> pd.DataFrame:
    """In percent, from each income group to the next."""
    rows = []
    for setup, frame in results[results["group"] != "all"].groupby("setup", sort=False):
        for (_, before), (_, after) in zip(frame.iterrows(), frame.iloc[1:].iterrows(), strict=False):
            status = next((s for s in (before["status"], after["status"]) if s != "converged"), "converged")
            head = {"setup": setup, "from": before["group"], "to": after["group"], "status": status}
            rows.append(head | {name: 100 * (after[name] / before[name] - 1) for name in _GAPS})
    return pd.DataFrame(rows)


def exhibits(fit: Fit, quick: bool, setups: Sequence[str]) -> Iterator[Exhibit]:
    closure = f"Closure: {fit.model.options['closure']}. The authors' program is --option closure=authors."
    yield TableExhibit("parameters", "gge's own calibration", economies_across(fit.to_frame()), [closure])
    yield allocation_table(fit, list(fit.model.columns))

    chosen, frames, remarks = setups or (named.FAMILIES if quick else SETUPS), [], []
    with progress.task("Setups", len(chosen)) as advance:
        for setup in chosen:
            frame, said = _one_setup(fit, setup)
            frames.append(frame)
            remarks += [{"setup": setup, "remark": message} for message in said]
            advance(1)
    data = fit.data.to_frame().assign(setup="data", status="")
    data = data.assign(**system_of(fit.model).moments.for_rows(fit.params.columns | fit.data.columns))
    results = pd.concat([data, *frames], ignore_index=True).reindex(
        columns=["setup", "group", "status", "loss", *named.FREE, *_GAPS, *_FIT]
    )
    head, notes = ["setup", "group", "status"], [_STATUS, NOTHING_PUBLISHED, *filter(None, [fit.data.note])]
    yield TableExhibit("setups_gaps", "Schooling and gender gaps, by setup", results[[*head, *_GAPS]], notes, 3)
    yield TableExhibit("setups_changes", "Their changes between income groups, in percent", _changes(results), (), 1)
    yield TableExhibit("setups_fit", "Loss and fit, by setup", results[[*head, "loss", *_FIT]], (), 4)
    yield TableExhibit("setups_parameters", "Parameters, by setup", results[[*head, *named.FREE]][len(data) :], (), 4)
    yield TableExhibit("setups_remarks", "Remarks on the setups", pd.DataFrame(remarks), ["None."] * (not remarks))
