"""The sectors model at gge's calibration. Reimers' (2020) appendix prints no numbers to compare with."""

from collections.abc import Iterator, Sequence

import pandas as pd

from gge.api.fitting import solve
from gge.calibration.fit import Fit
from gge.modelling.display import economies_across
from gge.models.sectors.declarations import COLUMNS
from gge.report.exhibits import Exhibit, TableExhibit

TAKES_DATA, OPTIONS, SETUPS = True, (), ()
HAS_MORE = False
NOTHING_PUBLISHED = "The appendix prints no results, so there is no published column."


def allocation_table(fit: Fit, names: Sequence[str]) -> TableExhibit:
    """The data beside the calibrated model, for targets and the rest alike."""
    data, model = fit.data.to_frame(), solve(fit.model, fit).to_frame()
    rows = [
        {"name": name, "source": source} | dict(zip(fit.params.labels, frame[name], strict=True))
        for name in names
        for source, frame in (("data", data), ("model", model))
    ]
    notes = [NOTHING_PUBLISHED, *filter(None, [fit.data.note])]
    return TableExhibit("allocations", "Data beside model", pd.DataFrame(rows), notes, decimals=4)


def exhibits(fit: Fit, quick: bool, setups: Sequence[str]) -> Iterator[Exhibit]:
    yield TableExhibit("parameters", "Calibrated parameters", economies_across(fit.to_frame()))
    yield allocation_table(fit, list(COLUMNS))
