"""An outcome over a sweep of one or two parameters."""

from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
import pyarrow.dataset as ds

from gge.errors import InputError, listing, require_known
from gge.modelling.display import with_whole_labels
from gge.modelling.row_index import YEAR, RowIndex
from gge.report.exhibits import drawn_by
from gge.sweeps import store

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_DRAWS, _MOST_ECONOMIES = 40_000, 16


def stored_rows(folder: Path, of: str) -> tuple[pd.DataFrame, list[str]]:
    """What a figure can show of a stored sweep, and its varied columns. Other columns are never read."""
    sweep = store.read_manifest(folder)["sweep"]
    varied, design = sweep["columns"]["varied"], sweep["design"]
    require_known([of], sweep["columns"]["results"], "outcome of this sweep")
    rows = store.stored_rows(folder)
    heads = rows.schema.names[1 : rows.schema.names.index(varied[0])]
    draw, keep = ds.field("draw"), None
    if design["kind"] == "sobol":  # any first part of it covers the box evenly
        keep = draw < _MOST_DRAWS
    elif (stride := design["draws"] // (10 * _MOST_DRAWS)) > 1:
        keep = draw / (stride | 1) * (stride | 1) == draw
    return rows.to_table([*heads, *varied, of], filter=keep).to_pandas(), varied


def sweep_figure(rows: pd.DataFrame, varied: list[str], of: str, only: list[str]) -> "Figure":
    """`rows` has the labels first, and then a panel's years."""
    if len(varied) > 2:
        raise InputError(f"This sweep varies {listing(varied)}. A figure can show one or two.")
    is_panel = rows.columns[1] == YEAR and YEAR not in varied
    rows = with_whole_labels(rows) if is_panel else rows
    economies = {str(label): frame[[*varied, of]] for label, frame in rows.groupby(rows.columns[0], sort=False)}
    index = RowIndex(tuple(economies), is_panel=is_panel)
    economies = {label: economies[label] for label in (index.take(index.rows_of(only)) if only else index).labels}
    if len(economies) > _MOST_ECONOMIES:
        raise InputError(f"A figure can show {_MOST_ECONOMIES} economies, not {len(economies):,}. Choose with --only.")
    if len(varied) == 2:
        return drawn_by("surfaces", economies, of)()
    series = pd.DataFrame({label: frame.groupby(varied[0])[of].first() for label, frame in economies.items()})
    return drawn_by("lines", {of if len(economies) > 1 else f"{of}: {next(iter(economies))}": series})()
