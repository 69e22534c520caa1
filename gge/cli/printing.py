"""Results on standard output."""

import shutil
import sys
import textwrap
from collections.abc import Iterable, Iterator

import pandas as pd
from rich.cells import cell_len

from gge import progress
from gge.io.writers import Result, as_frame, to_csv, to_json
from gge.modelling.display import economies_across, format_cell, is_numeric
from gge.report.exhibits import Exhibit, TableExhibit

_GAP = "  "


def _say(text: str) -> None:
    progress.clear()
    sys.stdout.write(text)
    sys.stdout.flush()


def _width() -> int:
    return shutil.get_terminal_size().columns if sys.stdout.isatty() else 10**6


def table_lines(frame: pd.DataFrame, decimals: int | None = None) -> Iterator[str]:
    """Aligned columns, never cut short: those that do not fit the terminal continue below."""
    columns = []
    for i, name in enumerate(frame.columns):
        cells = [str(name), *(format_cell(c, decimals) for c in frame.iloc[:, i].tolist())]
        cells = [
            "".join(c if c.isprintable() else " " for c in cell) if not cell.isprintable() else cell for cell in cells
        ]
        size = max(map(cell_len, cells))
        right = is_numeric(frame.iloc[:, i])
        padded = [" " * (size - cell_len(c)) + c if right else c + " " * (size - cell_len(c)) for c in cells]
        columns.append([padded[0], "-" * size, *padded[1:]])
    panels = [[columns[0]]]
    for column in columns[1:]:
        used = sum(len(shown[1]) + len(_GAP) for shown in panels[-1])
        is_prose = column is columns[-1] and len(column[1]) > 40  # better wrapped by the terminal than set apart
        if len(panels[-1]) > 1 and used + len(column[1]) > _width() and not is_prose:
            panels.append([columns[0]])
        panels[-1].append(column)
    for number, panel in enumerate(panels):
        yield from [""] * bool(number)
        yield from (_GAP.join(cells).rstrip() for cells in zip(*panel, strict=True))


def print_result(result: Result, format: str, across: bool = False) -> None:
    if format != "table":
        _say((to_csv if format == "csv" else to_json)(as_frame(result)))
        return
    frame = result if isinstance(result, pd.DataFrame) else result.to_frame()
    _say("\n".join(table_lines(economies_across(frame) if across else frame)) + "\n")


def print_exhibits(exhibits: Iterable[Exhibit], format: str) -> None:
    """Each table under its title; or, for programs, all in one long table with the column `table`."""
    tables = [exhibit for exhibit in exhibits if isinstance(exhibit, TableExhibit)]
    if format != "table":
        frames = [table.frame.assign(table=table.name)[["table", *table.frame.columns]] for table in tables]
        print_result(pd.concat([frame.astype(object) for frame in frames if len(frame)], ignore_index=True), format)
        return
    for table in tables:
        body = list(table_lines(table.for_reading(), table.decimals)) if len(table.frame) else []
        notes = [textwrap.fill(note, min(_width(), 110)) for note in table.notes]
        _say("\n".join([table.title, *body, *notes, "", ""]))
