"""An outcome over a sweep of one or two parameters."""

from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
import pyarrow.dataset as ds

from gge.errors import InputError, listing, require_known, warn
from gge.report.exhibits import drawn_by
from gge.sweeps.store import read_manifest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_DRAWS, _MOST_ECONOMIES = 40_000, 16


def stored_rows(folder: Path, of: str) -> tuple[pd.DataFrame, list[str]]:
    """What a figure can show of a stored sweep, and its varied columns. Other columns are never read."""
    sweep = read_manifest(folder)["sweep"]
    varied, design = sweep["columns"]["varied"], sweep["design"]
    require_known([of], sweep["columns"]["results"], "outcome of this sweep")
    rows = ds.dataset(folder, format="parquet")
    if (count := rows.count_rows()) == 0:
        raise InputError(f"{folder} has no rows yet. Run its sweep again.")
    if count < design["draws"] * len(sweep["economies"]["labels"]):
        warn(f"The sweep in {folder} is not finished; run it again to complete it.")
    draw, keep = ds.field("draw"), None
    if design["kind"] == "sobol":  # any first part of it covers the box evenly
        keep = draw < _MOST_DRAWS
    elif (stride := design["draws"] // (10 * _MOST_DRAWS)) > 1:
        keep = draw / (stride | 1) * (stride | 1) == draw
    return rows.to_table([sweep["economies"]["label"], *varied, of], filter=keep).to_pandas(), varied


def sweep_figure(rows: pd.DataFrame, varied: list[str], of: str, only: list[str]) -> "Figure":
    """`rows` has the labels first."""
    if len(varied) > 2:
        raise InputError(f"This sweep varies {listing(varied)}. A figure can show one or two.")
    economies = {str(label): frame[[*varied, of]] for label, frame in rows.groupby(rows.columns[0], sort=False)}
    require_known(only, economies, "economy")
    economies = {label: economies[label] for label in only or economies}
    if len(economies) > _MOST_ECONOMIES:
        raise InputError(f"A figure can show {_MOST_ECONOMIES} economies, not {len(economies):,}. Choose with --only.")
    if len(varied) == 2:
        return drawn_by("surfaces", economies, of)()
    series = pd.DataFrame({label: frame.groupby(varied[0])[of].first() for label, frame in economies.items()})
    return drawn_by("lines", {of if len(economies) > 1 else f"{of}: {next(iter(economies))}": series})()
