"""Finding the table in a grid: its header, which way it runs, and its labels."""

import itertools
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from gge.errors import InputError, listing, warn
from gge.io.numbers import Cell, tidy
from gge.io.sources import Grid
from gge.modelling.schema import Field

_LABEL_HEADINGS = ("country", "group", "year", "economy", "label", "name", "region")
#: The columns of saved parameters that are neither labels nor numbers of the model.
BOOKKEEPING = ("status", "model", "formatversion", "savedequilibrium")
_SEARCH_DEPTH = 100
_NOTE = re.compile(r"(?i)(notes?|sources?)\b|[#*`]")
_ERROR_OF_ELEMENT = re.compile(r"(_se)(\[.*\])$")  # flow_se[US,UK] is flow[US,UK]_se
_PERCENT = re.compile(r"\s*[(\[]?\s*(in\s+)?%\s*[)\]]?$")


def key_of(heading: Cell) -> str:
    """Case, spacing and punctuation do not distinguish headings."""
    return re.sub(r"[\W_]+", "", _PERCENT.sub("", tidy(heading))).lower()


def is_percent(heading: Cell) -> bool:
    return bool(_PERCENT.search(tidy(heading)))


class Names:
    """Matches headings to fields: exactly if it can, so that `B` and `b` stay apart, else loosely."""

    def __init__(self, fields: Mapping[str, Field]) -> None:
        self._exact = {alias: name for name, field in fields.items() for alias in field.aliases}
        self._exact |= {name: name for name in fields}
        self._required = {name for name, field in fields.items() if field.required}
        self._loose: dict[str, set[str]] = {}
        for spelling, name in self._exact.items():
            self._loose.setdefault(key_of(spelling), set()).add(name)

    def match(self, heading: Cell) -> str | None:
        if not isinstance(heading, str):
            return None
        heading = _ERROR_OF_ELEMENT.sub(r"\2\1", heading)
        candidates = self._loose.get(key_of(heading), set())
        return self._exact.get(tidy(heading)) or (next(iter(candidates)) if len(candidates) == 1 else None)

    def best_line(self, rows: list[list[Cell]]) -> tuple[int, bool, int]:
        """How many names the best header has, whether it runs along a row, and its index.

        Labels can look like names ("B", "D"), so only required names can outvote a header along a row.
        """

        def merit(cells: Iterable[Cell], is_row: bool, index: int) -> tuple[int, bool, int, bool, int]:
            found = {self.match(cell) for cell in cells} - {None}
            return len(found & self._required), is_row and bool(found), len(found), is_row, -index

        along = (merit(row[:1000], True, i) for i, row in enumerate(rows[:_SEARCH_DEPTH]))
        down = (merit((row[j] for row in rows[:1000] if j < len(row)), False, j) for j in range(5))
        *_, count, is_row, index = max(itertools.chain(along, down))
        return count, is_row, -index


@dataclass(frozen=True)
class Sheet:
    """A table with its headings first and one record for each economy, whichever way the file runs."""

    name: str
    headings: list[Cell]
    records: list[list[Cell]]
    places: list[str]  # "row 3", or "column 3" in a transposed file
    across: bool
    overlong: list[str]

    def cells(self, index: int) -> list[Cell]:
        return [record[index] for record in self.records]


def find_table(grids: list[Grid], names: Names, expected: str) -> Sheet:
    lines = [names.best_line(grid.rows) for grid in grids]
    most = max((count for count, _, _ in lines), default=0)
    best = [i for i, line in enumerate(lines) if line[0] == most]
    if most == 0:
        raise InputError(f"{grids[0].name} has no header with a known column. Expected: {expected}.")
    if len(best) > 1:
        raise InputError(f"Several sheets hold a table ({listing(grids[i].name for i in best)}). Keep one.")
    grid, (_, is_row, index) = grids[best[0]], lines[best[0]]
    if is_row:
        return _sheet(grid, grid.rows[index], grid.rows[index + 1 :], grid.first_row + index + 1, names, False)

    # Economies across. Their labels are in the last full line above the first known name.
    named = [i for i, row in enumerate(grid.rows) if index < len(row) and names.match(row[index])]
    width = max(sum(map(_filled, grid.rows[i][index + 1 :])) for i in named)
    above = [i for i in range(named[0]) if sum(map(_filled, grid.rows[i][index + 1 :])) >= max(width - 1, 1)]
    texts = [i for i in above if not _filled(grid.rows[i][index]) or key_of(grid.rows[i][index]) in _LABEL_HEADINGS]
    top = texts[-1] if texts else above[0] if above else named[0]
    columns = [list(column) for column in itertools.zip_longest(*grid.rows[top:])]
    return _sheet(grid, columns[index], columns[index + 1 :], index + 2, names, True)


def _filled(cell: Cell) -> bool:
    return cell is not None and (not isinstance(cell, str) or bool(tidy(cell)))


def _sheet(grid: Grid, headings: list[Cell], lines: list[list[Cell]], first: int, names: Names, across: bool) -> Sheet:
    width = max(i for i, heading in enumerate(headings) if _filled(heading)) + 1
    known = [i for i in range(width) if names.match(headings[i])]
    records, places, overlong = [], [], []
    for number, line in enumerate(lines, first):
        record = [*line[:width], *[None] * (width - len(line))]
        if record == headings[:width] or (
            not any(_is_numeric(record[i]) for i in known) and _is_blank_or_note(line, grid.name)
        ):
            continue
        places.append(f"{'column' if across else 'row'} {number}")
        records.append(record)
        if grid.delimiter and not across and any(map(_filled, line[len(headings) :])):
            overlong.append(places[-1])
    return Sheet(grid.name, headings[:width], records, places, across, overlong)


def _is_blank_or_note(line: list[Cell], file: str) -> bool:
    """For a line without numbers. It may be an economy whose numbers are missing, so a guess is announced."""
    cells = [tidy(cell) for cell in line if _filled(cell)]
    if not cells or _NOTE.match(cells[0]):
        return True
    if is_prose := len(cells) == 1 and len(cells[0].split()) > 3:
        warn(f"{file}: {cells[0][:60]!r} has no numbers, and is passed over as a note.")
    return is_prose


def is_note(line: list[Cell]) -> bool:
    first = next(filter(None, map(tidy, line)), "")
    return bool(_NOTE.match(first)) or len(first.split()) > 3


def _is_numeric(cell: Cell) -> bool:
    return _filled(cell) and (not isinstance(cell, str) or not re.search(r"[^\W\d_eE]", cell))


def label_column(sheet: Sheet, label: str, names: Names) -> int | None:
    """The column named as labels usually are; else the first unknown one with text; else the first, if unknown."""
    unknown = [i for i, heading in enumerate(sheet.headings) if not names.match(heading)]
    for wanted in (key_of(label), *_LABEL_HEADINGS):
        for i in unknown:
            if key_of(sheet.headings[i]) == wanted:
                return i
    unknown = [i for i in unknown if key_of(sheet.headings[i]) not in BOOKKEEPING]
    with_text = [i for i in unknown if any(_filled(cell) and not _is_numeric(cell) for cell in sheet.cells(i))]
    first = [i for i in unknown if i == 0 and any(map(_filled, sheet.cells(i)))]
    return next(iter(with_text + first), None)


def label_of(cell: Cell) -> str:
    """A year stored as 1975.0 is "1975"."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    text = unicodedata.normalize("NFC", "" if cell is None else str(cell))
    return text.replace("\xa0", " ").strip(" \t\r\n\u200b\u3000")
