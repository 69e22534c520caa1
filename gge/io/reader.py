"""The one reader of tables. It reports every fault at once, each with its file, row, column and remedy."""

import itertools
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from gge.errors import InputError, listing, nearest, warn
from gge.io.layout import BOOKKEEPING, Names, Sheet, find_table, is_percent, key_of, label_column, label_of
from gge.io.numbers import decimal_marks, number, tidy
from gge.io.sources import MOST_ROWS, Source, grids_of
from gge.modelling.schema import SE_SUFFIX, Field

Rules = Callable[[dict[str, np.ndarray]], Mapping[str, np.ndarray]]
_MOST_FAULTS_SHOWN = 40
#: Of an array's missing elements.
_MOST_NAMED = 3


@dataclass
class Reading:
    """A table's numbers and labels, and the faults found so far."""

    sheet: Sheet
    labels: list[str] = field(default_factory=list)
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)
    label_index: int | None = None

    def fault(self, row: int, column: str | None, text: str) -> None:
        kind = "row" if self.sheet.across else "column"
        label = f" ({self.labels[row]})" if self.label_index is not None and self.labels[row] else ""
        where = f"{self.sheet.places[row]}{label}" + (f", {kind} {column}" if column else "")
        self.faults.append(f"{where}: {text}.")

    def text(self, heading: str) -> list[str] | None:
        """The cells of a column of words, if the table has it."""
        keys = [key_of(cell) for cell in self.sheet.headings]
        return [tidy(cell) for cell in self.sheet.cells(keys.index(heading))] if heading in keys else None

    def finish(self, rules: Rules | None = None) -> None:
        """Apply rules across columns to the rows whose cells are sound; then raise if anything is wrong."""
        if rules is not None and self.columns:
            sound = np.all([np.isfinite(c) for n, c in self.columns.items() if not n.endswith(SE_SUFFIX)], axis=0)
            for text, broken in rules(self.columns).items():
                for row in np.flatnonzero(broken & sound):
                    self.fault(int(row), None, text)
        if len(self.faults) == 1:
            raise InputError(f"{self.sheet.name}, {self.faults[0]}")
        if self.faults:
            hidden = len(self.faults) - _MOST_FAULTS_SHOWN
            lines = self.faults[:_MOST_FAULTS_SHOWN] + ([f"and {hidden:,} more."] if hidden > 0 else [])
            raise InputError("\n  ".join([f"{self.sheet.name} has {len(self.faults):,} faults:", *lines]))


def read_table(
    source: Source,
    fields: Mapping[str, Field],
    label: str,
    *,
    encoding: str | None = None,
    labelled: bool = True,
    skip: Callable[[Reading], np.ndarray] | None = None,
) -> Reading:
    """Read `fields` from any source; then call `finish`. Rows that `skip` picks may have empty cells."""
    names = Names(fields)
    required = [name for name, spec in fields.items() if spec.required]
    grids = grids_of(source, lambda rows: names.best_line(rows)[0], encoding)
    sheet = find_table(grids, names, listing(required or fields, 30))
    if not 0 < len(sheet.records) <= MOST_ROWS:
        raise InputError(f"{sheet.name} has {len(sheet.records):,} rows of numbers. Give 1 to {MOST_ROWS:,}.")
    reading = Reading(sheet, label_index=label_column(sheet, label, names) if labelled else None)
    _read_labels(reading, label)
    for place in sheet.overlong:
        reading.faults.append(f"{place}: more cells than headings. Quote any cell that holds the delimiter.")

    found = _match_headings(reading, fields, names)
    marks = decimal_marks(cell for index in found.values() for cell in sheet.cells(index))
    if not marks and grids[0].delimiter != ";":  # with no sign of the continental convention, a point is decimal
        marks = {"."}
    excused = skip(reading) if skip else np.zeros(len(sheet.records), bool)
    for name in filter(found.__contains__, fields):  # in the model's order, whatever the file's
        reading.columns[name] = _read_numbers(reading, name, fields[name], found[name], marks, excused)
    if missing := [name for name in required if name not in found and fields[name].array not in found]:
        reading.columns |= {name: np.full(len(sheet.records), np.nan) for name in missing}
    return reading


def _read_labels(reading: Reading, label: str) -> None:
    sheet, index = reading.sheet, reading.label_index
    if index is None:
        reading.labels = [str(row + 1) for row in range(len(sheet.records))]
        return
    reading.labels, seen = [label_of(cell) for cell in sheet.cells(index)], dict[str, int]()
    for row, name in enumerate(reading.labels):
        if not name:
            reading.fault(row, label, "the label is empty. Name the row (pandas reads a label NA as empty)")
        elif seen.setdefault(name, row) != row:
            reading.fault(row, label, f"the label is used twice, also in {sheet.places[seen[name]]}. Rename one")


def _match_headings(reading: Reading, fields: Mapping[str, Field], names: Names) -> dict[str, int]:
    sheet, kind = reading.sheet, "row" if reading.sheet.across else "column"
    found: dict[str, int] = {}
    strangers = []
    for index, heading in enumerate(sheet.headings):
        if (name := names.match(heading)) is None:
            strangers += (
                [tidy(heading)] if index != reading.label_index and key_of(heading) not in ("", *BOOKKEEPING) else []
            )
        elif found.setdefault(name, index) != index:
            reading.faults.append(f"{kind} {name}: it appears twice. Keep one.")
    missing = [name for name, spec in fields.items() if spec.required and not {name, spec.array} & found.keys()]
    for array, group in itertools.groupby(missing, lambda name: fields[name].array):
        elements = list(group)
        if array is not None and len(elements) > _MOST_NAMED:
            reading.faults.append(f"{kind}s {listing(elements, 3)}: missing. Add them, or give --table {array}=FILE.")
            continue
        for name, spec in ((name, fields[name]) for name in elements):
            similar = nearest(name, strangers, 0.7)
            remedy = (
                f"Rename {similar!r}, if that is it" if similar else f"Add it: {spec.doc or name}, in {spec.allowed}"
            )
            reading.faults.append(f"{kind} {name}: missing. {remedy}.")
    for name, index in found.items():
        heading, errors = tidy(sheet.headings[index]), found.get(name + SE_SUFFIX)
        if errors is not None and is_percent(heading) != is_percent(sheet.headings[errors]):
            reading.faults.append(f"{kind} {name}: only one of it and its standard error is headed %. Mark both alike.")
        if not fields[name].required and len(name) < 3 and heading != name and heading not in fields[name].aliases:
            warn(f"{sheet.name}: the {kind} {heading!r} is read as the parameter {name}. Rename it if it is not.")
    if strangers and not any(spec.required for spec in fields.values()):  # then no missing column betrays a typo
        warn(f"{sheet.name}: not used: {listing(strangers)}.")
    arrays = {spec.array for spec in fields.values()}
    for stranger in (text for text in strangers if "[" in text and text.partition("[")[0].strip() in arrays):
        reading.faults.append(f"{kind} {stranger}: {stranger.partition('[')[0]} has no such element. Mend its labels.")
    unused = [name for name, spec in fields.items() if name not in found and not spec.required and "[" not in name]
    for stranger in strangers if not reading.faults else ():
        # A standard error's name is always close to its column's, so compare like with like.
        alike = [name for name in unused if not name.endswith(SE_SUFFIX) or _names_an_error(stranger)]
        words = set(re.findall(r"[^\W_]+", stranger.lower()))
        within = [name for name in alike if len(name) > 2 and words >= set(name.lower().split("_"))]
        if meant := max(within, key=len, default=None) or nearest(stranger, alike, 0.75):
            warn(f"{sheet.name}: the {kind} {stranger!r} is not used. Did you mean {meant!r}?")
    return found


def _names_an_error(heading: str) -> bool:
    return key_of(heading).startswith("se") or key_of(heading).endswith(("se", "sd", "es", "err", "error"))


def _read_numbers(
    reading: Reading, name: str, spec: Field, index: int, marks: set[str], excused: np.ndarray
) -> np.ndarray:
    """A column's numbers, NaN where a cell is at fault."""
    percent = is_percent(reading.sheet.headings[index])
    values = np.full(len(reading.labels), np.nan)
    for row, cell in enumerate(reading.sheet.cells(index)):
        try:
            value = number(cell, marks)
        except ValueError as error:
            reading.fault(row, name, str(error))
            continue
        if percent and value == value and not tidy(cell).endswith("%"):
            value = number(f"{value!r}%", {"."}) if np.isfinite(value) else value
        if value != value:
            if not spec.may_be_empty and not excused[row]:
                gap = f"{tidy(cell)!r} is a missing value" if tidy(cell) else "the cell is empty"
                reading.fault(row, name, f"{gap}. Give a number in {spec.allowed}, or drop the row")
        elif not spec.allowed.contains(value):
            reading.fault(row, name, f"{value:g} is outside {spec.allowed}. {_remedy(value, spec)}")
        else:
            values[row] = value
    signed = any("%" in tidy(cell) for cell in reading.sheet.cells(index))
    if percent and not signed and not name.endswith(SE_SUFFIX) and 0 < np.nanmax(np.abs(values), initial=0) < 0.01:
        reading.faults.append(
            f"column {name}: its heading says %, but its numbers look like fractions. If they are, drop the %; "
            f"if not, write each with a % sign."
        )
    return values


def _remedy(value: float, spec: Field) -> str:
    meaning = f"It should be: {spec.doc}" if spec.doc else "Correct it"
    if spec.allowed.high <= 1 < value and spec.allowed.contains(value / 100) and "hours" not in spec.doc:
        return f"{meaning}. For a percentage write {value / 100:g} or {value:g}%"
    return meaning
