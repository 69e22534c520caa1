"""Reading one array from a file of its own, such as a social accounting matrix. Labels are matched, never positions."""

import collections
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from gge.errors import InputError, listing, nearest, warn
from gge.io.grid import Grid
from gge.io.headings import key_of
from gge.io.layout import is_note, visible
from gge.io.numbers import Cell, cell_at, decimal_marks, is_number, label_of, number, tidy
from gge.io.sources import Source, grids_of
from gge.modelling.changes import declared_array
from gge.modelling.ranges import Range
from gge.modelling.sets import Symbol

Rows = list[list[Cell]]
#: A cell, and its place in the flattened array.
_Cells = list[tuple[int, Cell]]
_TOTALS = ("total", "totals", "sum", "rowtotal", "columntotal", "coltotal")
_SEARCH_DEPTH, _MOST_FAULTS_SHOWN = 100, 20


class _Axis:
    """Matches cells to a set's labels: exactly if it can, else whatever their case."""

    def __init__(self, name: str, labels: Sequence[str]) -> None:
        self.name, self.labels = name, labels
        folded = collections.Counter(label_of(label).casefold() for label in labels)
        self._loose = {label_of(k).casefold(): i for i, k in enumerate(labels) if folded[label_of(k).casefold()] == 1}
        self._exact = {label_of(label): place for place, label in enumerate(labels)}

    def place(self, cell: Cell) -> int | None:
        return self._exact.get(label_of(cell), self._loose.get(label_of(cell).casefold()))

    def count(self, cells: Sequence[Cell]) -> int:
        return len({self.place(cell) for cell in cells} - {None})

    def is_total(self, cell: Cell) -> bool:
        return self.place(cell) is None and key_of(cell) in _TOTALS

    def faults(self, cells: Sequence[Cell], kind: str, once_each: bool = True) -> list[str]:
        """What is missing, unknown or repeated among these labels."""
        counts = collections.Counter(map(self.place, cells))
        missing = [label for place, label in enumerate(self.labels) if place not in counts]
        found = [f"no {kind} for {listing(missing)} of the set {self.name}. Add each"] if missing else []
        for text in dict.fromkeys(label_of(cell) for cell in cells if self.place(cell) is None):
            meant = nearest(text, missing)
            remedy = f"Did you mean {meant!r}?" if meant else "Remove it, or add it to the model's set"
            found.append(
                f"the {kind} {text!r} is not in the set {self.name}. {remedy}" if text else f"a {kind} has no label"
            )
        twice = [self.labels[place] for place, count in counts.items() if place is not None and count > 1]
        return found + [f"the {kind} {listing(twice)} is there twice. Keep one"] * bool(twice and once_each)


def read_array(symbol: Symbol, allowed: Range, source: Source | np.ndarray, encoding: str | None = None) -> np.ndarray:
    """A matrix has the first set down and the second across. Any array can be a list, with a column for each set."""
    if isinstance(source, pd.Series):
        source = source.rename_axis(symbol.sets if source.index.nlevels == len(symbol.sets) else source.index.names)
        source = source.rename("value").reset_index()
    if isinstance(source, pd.DataFrame) and source.index.nlevels > 1:
        source = source.reset_index()
    if isinstance(source, list | tuple) or (hasattr(source, "ndim") and not isinstance(source, pd.DataFrame)):
        values = declared_array(symbol, np.asarray(source))  # in the sets' own order
        return _numbers(symbol, allowed, Grid(f"the table {symbol.name}", []), list(enumerate(values.ravel().tolist())))
    axes = [
        _Axis(name, labels)
        for name, labels in zip(symbol.sets or ["index"] * len(symbol.labels), symbol.labels, strict=True)
    ]
    if isinstance(source, Mapping) and len(axes) == 1 and all(np.ndim(value) == 0 for value in source.values()):
        grids = [Grid(f"the table {symbol.name}", [[axes[0].name, "value"], *map(list, source.items())])]
    elif isinstance(source, pd.DataFrame) and source.index.name is None and not _has_label_column(source, axes):
        grids = grids_of(
            source.rename_axis(index=""), lambda rows: 0, encoding
        )  # an index of whole numbers is labels too
    else:
        grids = grids_of(source, lambda rows: _known_labels(rows, axes), encoding)
    grid = _best_sheet(visible(grids, None), axes, symbol)
    rows = [row for row in grid.rows if any(map(tidy, row))]
    is_matrix = len(axes) == 2 and not _names_the_sets(rows, axes)
    return _numbers(symbol, allowed, grid, (_as_matrix if is_matrix else _as_list)(grid.name, rows, axes))


def _has_label_column(frame: pd.DataFrame, axes: Sequence[_Axis]) -> bool:
    """Its index is then only row numbers."""
    is_list = {key_of(axis.name) for axis in axes} <= set(map(key_of, frame.columns))
    is_numbered = pd.api.types.is_integer_dtype(frame.index)
    across = (
        axes[1].count(frame.columns[:1]) if len(axes) == 2 else len(frame.columns) == 1 or axes[0].count(frame.columns)
    )
    return is_numbered and (is_list or not across or not axes[0].count(frame.index))


def _known_labels(rows: Rows, axes: Sequence[_Axis]) -> int:
    cells = [cell for row in rows[:_SEARCH_DEPTH] for cell in row[:1000]]
    return sum(axis.count(cells) for axis in axes)


def _best_sheet(grids: list[Grid], axes: Sequence[_Axis], symbol: Symbol) -> Grid:
    """The one with the most labels; among those that tie, the one that is named after the array."""
    counts = [_known_labels(grid.rows, axes) for grid in grids]
    if not max(counts, default=0):
        expected = "; ".join(f"{axis.name}: {listing(axis.labels, 4)}" for axis in axes)
        raise InputError(f"{grids[0].name} has none of the labels of {symbol.name} ({expected}). Label its rows.")
    best = [grid for grid, count in zip(grids, counts, strict=True) if count == max(counts)]
    named = [grid for grid in grids if len(grids) > 1 and Path(grid.sheet or "").stem.lower() == symbol.name.lower()]
    if len(named or best) > 1:
        raise InputError(
            f"Several sheets hold a table ({listing(g.name for g in best)}). Call the right one {symbol.name}."
        )
    return (named or best)[0]


def _names_the_sets(rows: Rows, axes: Sequence[_Axis]) -> list[int]:
    """For a list with a header: that header's row, and then the column of each set."""
    wanted = [key_of(axis.name) for axis in axes]
    for top, row in enumerate(rows[:_SEARCH_DEPTH]):
        keys = list(map(key_of, row))
        if len(set(wanted)) == len(wanted) and set(wanted) <= set(keys) and not axes[-1].count(row):
            return [top, *map(keys.index, wanted)]
    return []


def _without_notes(rows: Rows, axis: _Axis) -> Rows:
    return [row for row in rows if sum(map(bool, map(tidy, row))) > 1 or axis.count(row) or not is_note(row)]


def _as_matrix(file: str, rows: Rows, axes: Sequence[_Axis]) -> _Cells:
    down, across = axes
    top = max(range(min(len(rows), _SEARCH_DEPTH)), key=lambda i: (across.count(rows[i][1:] or rows[i]), -i))
    header, body = rows[top], _without_notes(rows[top + 1 :], down)
    if body and len(header) == min(map(len, body)) - 1 and across.place(header[0]) is not None:
        header = [None, *header]  # R writes no cell above the row names
    first = next((j for j in range(1, len(header)) if across.place(header[j]) is not None), 1)
    side = max(range(first), key=lambda j: (down.count([cell_at(row, j) for row in body]), -j))
    if across.labels != down.labels and down.count(header[1:]) > across.count(header[1:]):
        raise InputError(
            f"{file} has {down.name} across. Turn it, so that {down.name} runs down and {across.name} across."
        )
    width = max(map(len, [header, *body]))
    used = [j for j in range(side + 1, width) if any(tidy(cell_at(row, j)) for row in [header, *body])]
    columns, lines = (
        [j for j in used if not across.is_total(cell_at(header, j))],
        [r for r in body if not down.is_total(cell_at(r, side))],
    )
    faults = down.faults([cell_at(row, side) for row in lines], "row") + across.faults(
        [cell_at(header, j) for j in columns], "column"
    )
    if short := [label_of(row[side]) for row in lines if columns and len(row) <= columns[-1] and not faults]:
        faults += [f"the row {listing(short)} has fewer cells than there are columns. Fill it in"] * all(
            isinstance(c, str) for row in lines for c in row
        )
    _refuse(file, faults)
    starts = [(down.place(row[side]) or 0) * len(across.labels) for row in lines]
    offsets = [across.place(header[j]) or 0 for j in columns]
    return [
        (start + offset, cell_at(row, j))
        for start, row in zip(starts, lines, strict=True)
        for offset, j in zip(offsets, columns, strict=True)
    ]


def _as_list(file: str, rows: Rows, axes: Sequence[_Axis]) -> _Cells:
    named = _names_the_sets(rows, axes)
    if not named and len(axes) > 1:
        raise InputError(f"{file} needs a column for each of {listing(a.name for a in axes)}, and one for the values.")
    if named:
        rows, places = rows[named[0] + 1 :], named[1:]
    else:
        if max(map(axes[0].count, rows)) > max(axes[0].count([cell_at(row, j) for row in rows]) for j in range(2)):
            rows = _turned(rows, axes[0])
        places = [max(range(2), key=lambda j: (axes[0].count([cell_at(row, j) for row in rows]), -j))]
        rows = rows[next((i for i, row in enumerate(rows) if any(map(is_number, row[places[0] + 1 :]))), 0) :]
    rows = [row for row in _without_notes(rows, axes[0]) if not axes[0].is_total(cell_at(row, places[0]))]
    others = [
        j
        for j in range(max(map(len, rows), default=0))
        if j not in places and any(is_number(cell_at(r, j)) for r in rows)
    ]
    if len(others) != 1:
        raise InputError(f"{file} has {len(others)} columns of numbers beside its labels. Keep exactly one.")
    labels = [[cell_at(row, j) for row in rows] for j in places]
    _refuse(
        file,
        [
            fault
            for axis, cells in zip(axes, labels, strict=True)
            for fault in axis.faults(cells, "row", len(axes) == 1)
        ],
    )
    index = [[axis.place(cell) or 0 for cell in cells] for axis, cells in zip(axes, labels, strict=True)]
    flat = np.ravel_multi_index(tuple(map(np.array, index)), [len(axis.labels) for axis in axes])
    return [(place, cell_at(row, others[0])) for place, row in zip(flat.tolist(), rows, strict=True)]


def _turned(rows: Rows, axis: _Axis) -> Rows:
    """A vector that runs across, as one that runs down."""
    rows = rows[max(range(len(rows)), key=lambda i: (axis.count(rows[i]), -i)) :]
    return [[cell_at(row, j) for row in _without_notes(rows, axis)] for j in range(max(map(len, rows)))]


def _numbers(symbol: Symbol, allowed: Range, grid: Grid, cells: _Cells) -> np.ndarray:
    """Accounts leave out what is zero, so an empty cell is read as that, with a note."""
    counts = np.bincount([place for place, _ in cells], minlength=symbol.size)
    elements, values, empty = np.array(symbol.elements), np.zeros(symbol.size), []
    faults = [f"{listing(elements[counts == 0])} is missing. Add a row for each"] * bool(np.any(counts == 0))
    faults += [f"{listing(elements[counts > 1])} is there twice. Keep one"] * bool(np.any(counts > 1))
    marks = decimal_marks(cell for _, cell in cells) or (set() if grid.delimiter == ";" else {"."})
    for place, cell in cells:
        try:
            values[place] = value = number(cell, marks)
        except ValueError as error:
            faults.append(f"{elements[place]}: {error}")
            continue
        if not tidy(cell) and allowed.contains(0.0):
            values[place] = 0.0
            empty.append(elements[place])
        elif not allowed.contains(value):
            what = "there is no number" if math.isnan(value) else f"{value:g} is outside {allowed}"
            faults.append(f"{elements[place]}: {what}. Give a number in {allowed}")
    _refuse(grid.name, faults)
    if empty:
        warn(f"{grid.name}: {len(empty):,} empty cells are read as 0: {listing(empty, 4)}.")
    return values.reshape(symbol.shape)


def _refuse(file: str, faults: list[str]) -> None:
    lines = [fault if fault.endswith("?") else f"{fault}." for fault in faults[:_MOST_FAULTS_SHOWN]]
    if len(faults) == 1:
        raise InputError(f"{file}: {lines[0]}")
    if faults:
        more = [f"and {len(faults) - len(lines):,} more."] * (len(faults) > len(lines))
        raise InputError("\n  ".join([f"{file} has {len(faults):,} faults:", *lines, *more]))
