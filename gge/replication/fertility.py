"""Tables 1 and 3 and the transition figures of Pinedo Caro (2008)."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from gge.api.analyses import transition
from gge.api.fitting import calibrate, solve
from gge.calibration.fit import Fit
from gge.report.exhibits import Exhibit, FigureExhibit, TableExhibit, drawn_by

TAKES_DATA, OPTIONS, SETUPS = False, (), ()
HAS_MORE = False

_TABLE_1 = [0.047, 1.0, 0.6585, 0.5833, 0.7428]
_TABLE_3 = {
    "gdp": [12.12, 12.85, 13.43, 13.89, 14.26],
    "gain_percent": [np.nan, 6.02, 10.8, 14.6, 17.6],
    "hours_ratio": [0.594, 0.629, 0.664, 0.691, 0.712],
}
_REMOVED = np.linspace(0, 1, 5)
_DATE_OF_LEVELS, _PEOPLE_A_COUPLE = 9, 2
_FIRST_CAPITAL = 0.001


def _less_discrimination(fit: Fit) -> pd.DataFrame:
    phi = fit.params.columns["phi"] + _REMOVED * (1 - fit.params.columns["phi"])
    output, hours = solve(fit.model, fit.params.replace(phi=phi)).matrix(["output_per_capita", "hours_ratio"]).T
    gdp = output * (1 + fit.params.columns["mu"]) ** _DATE_OF_LEVELS / _PEOPLE_A_COUPLE
    columns = {"phi": phi, "gdp": gdp, "gain_percent": 100 * (output / output[0] - 1), "hours_ratio": hours}
    return pd.DataFrame({"removed": [f"{share:.0%}" for share in _REMOVED]} | columns)


def _transitions(fit: Fit) -> Iterator[FigureExhibit]:
    path = transition(fit.model, fit, initial={"capital": _FIRST_CAPITAL}, periods=10).to_frame().set_index("date")
    motion = pd.DataFrame({"next capital": path["capital"].shift(-1).to_numpy()}, path["capital"]).dropna()
    note = f"At the published parameters, from capital {_FIRST_CAPITAL}, which is assumed. A date is 25 years."
    panels = {name: path[[name]] for name in ("child_care", "earnings_ratio")} | {"next date's capital": motion}
    yield FigureExhibit("figure_1", "Figure 1. The baseline economy's evolution", drawn_by("lines", panels), [note])
    mental, p = path["mental_wage"], fit.params.columns
    wages = pd.DataFrame({"men": (mental + p["B"][0]) / 2, "women": p["phi"][0] * mental})
    figure = drawn_by("lines", {"hourly wage, over productivity": wages})
    yield FigureExhibit("figure_2", "Figure 2. The baseline economy's hourly wages", figure, [note])


def exhibits(fit: Fit, quick: bool, setups: Sequence[str]) -> Iterator[Exhibit]:
    published = calibrate(fit.model, setup="published")
    moments = published.moments()[["target", "data", "model"]].rename(columns={"model": "computed"})
    note = "At the published parameters, with no depreciation, which the return implies."
    yield TableExhibit("table_1", "Table 1. The steady state", moments.assign(published=_TABLE_1), [note], 4)

    table = _less_discrimination(published)
    for name, printed in _TABLE_3.items():
        table.insert(list(table).index(name) + 1, f"{name}_published", printed)
    notes = [
        "The printed levels are output per couple at the productivity of date 9, over two people, and truncated; "
        "the printed gains are ratios of the truncated levels. The baseline's 0.594 contradicts Table 1's 0.583."
    ]
    yield TableExhibit("table_3", "Table 3. Removing discrimination, at the published parameters", table, notes, 4)

    both = {"name": fit.free} | {
        k: [f.params.columns[name][0] for name in fit.free] for k, f in (("exact", fit), ("published", published))
    }
    yield TableExhibit("exact_calibration", "The parameters that meet all five targets", pd.DataFrame(both), (), 4)
    yield TableExhibit(
        "exact_gains", "Removing discrimination, at the exact calibration", _less_discrimination(fit), (), 4
    )
    yield from _transitions(published)
