"""Long tables, and those with years across, as a record for each country and year."""

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from gge.errors import InputError, listing, warn
from gge.io.grid import Grid
from gge.io.headings import VALUE, Names, is_percent, key_of, name_and_code, year_in
from gge.io.labels import LABEL_HEADINGS, YEAR_HEADINGS, label_column, year_column, years_of
from gge.io.numbers import Cell, cell_at, is_missing, is_number, label_of, number, tidy
from gge.io.sheet import Sheet
from gge.modelling.row_index import YEAR
from gge.modelling.schema import SE_SUFFIX

_VALUES = ("obsvalue", VALUE, "values", "observationvalue", "estimate")
_ERRORS = ("se", "valuese", "stderr", "stderror", "standarderror")
#: SDMX gives a number in units of ten to this power.
_POWERS = ("unitmult", "powercodecode")


class Named(NamedTuple):
    """A line of a grid that is about one of the model's names."""

    row: int
    names: tuple[str, ...]
    heading: Cell


class _Observation(NamedTuple):
    row: int
    names: tuple[str, ...]
    is_percent: bool
    year: str
    cell: Cell
    label: str = ""  # where the economies run across


def needs_pivot(grid: Grid, top: int, side: int, named: Sequence[Named]) -> bool:
    """Whether the lines under the header `top` differ in more than the names in column `side`."""
    keys = {key_of(heading) for index, heading in enumerate(grid.rows[top]) if index != side}
    repeats = len({line.names for line in named}) < len(named)
    years = any(map(year_in, grid.rows[top]))
    return bool(keys & {*LABEL_HEADINGS, *YEAR_HEADINGS} - {"label", "name", "group"}) or (
        repeats and (years or side > 0 or bool(keys & set(_VALUES)))
    )


def _scaled(cell: Cell, power: Cell) -> Cell:
    if not (is_number(cell) and re.fullmatch(r"-?\d{1,2}", label_of(power)) and int(label_of(power))):
        return cell
    try:
        return float(Decimal(repr(number(cell, {"."}))).scaleb(int(label_of(power))))
    except ValueError:
        return f"{cell} x 10^{power}"  # refused later, with its place


def from_lines(grid: Grid, top: int, side: int, named: Sequence[Named], names: Names, others: Sequence[Cell]) -> Sheet:
    """Each line has a name, and a value, one for each year, or one for each economy."""
    header, lines = dict(enumerate(grid.rows[top])), [grid.rows[line.row] for line in named]
    header.pop(side, None)
    keys = {key_of(heading): index for index, heading in reversed(header.items())}
    time, chosen = year_column(header, names, grid.name), names.column_for(VALUE, grid.rows[top], grid.name)
    years = years_of([cell_at(line, time) for line in lines]) if time is not None else [""] * len(lines)
    numeric = [
        index
        for index, heading in header.items()
        if index != time
        and key_of(heading) not in (*LABEL_HEADINGS, *YEAR_HEADINGS, *_ERRORS, *_POWERS)
        and any(is_number(cell_at(line, index)) for line in lines)
    ]
    by_year = {index: year for index, heading in header.items() if (year := year_in(heading))}
    values = [chosen] if chosen is not None else [keys[key] for key in _VALUES if keys.get(key) in numeric][:1]
    has_labels = not keys.keys().isdisjoint({*LABEL_HEADINGS, key_of(names.label)} - {YEAR})
    if not (values or by_year) and (has_labels or len(numeric) < 2) and len(values := numeric) != 1:
        could = f"could be in {listing(repr(tidy(header[i])) for i in numeric)}" if numeric else "were not found"
        raise InputError(f"{grid.name} is a long table, whose values {could}. Choose with --column value=HEADING.")

    errors, power = (next((keys[key] for key in kind if key in keys), None) for kind in (_ERRORS, _POWERS))
    columns = [(index, "") for index in values or by_year or numeric]
    columns += [(errors, SE_SUFFIX)] if values and errors is not None else []
    observations = [
        _Observation(
            line.row,
            tuple(name + suffix for name in line.names),
            is_percent(line.heading),
            year if values else by_year.get(index, year),
            cell_at(cells, index) if power is None else _scaled(cell_at(cells, index), cell_at(cells, power)),
            "" if values or by_year else name_and_code(header[index])[0],
        )
        for line, cells, year in zip(named, lines, years, strict=True)
        for index, suffix in columns
    ]
    if power is not None and {label_of(cell_at(line, power)) for line in lines} - {"", "0"}:
        warn(f"{grid.name}: values are multiplied by ten to the power in {tidy(header[power])}.")
    about = [index for index in header if index != time and index not in dict(columns)]
    return _pivoted(grid, top, about, observations, names, others)


def from_headings(grid: Grid, top: int, names: Names) -> Sheet:
    """Each line is an economy, with headings such as wage_gap_2010. A plain name serves all its years."""
    header = grid.rows[top]
    dated = {index: found for index, heading in enumerate(header) if (found := names.with_year(heading))}
    years = list(dict.fromkeys(year for _, year in dated.values()))
    observations, about = [], [i for i, heading in enumerate(header) if i not in dated and not names.matches(heading)]
    for row, cells in enumerate(grid.rows[top + 1 :], top + 1):
        filled = {year for index, (_, year) in dated.items() if not is_missing(cell_at(cells, index))}
        for year in filter(filled.__contains__, years):
            for index, heading in enumerate(header):
                heading, own_year = dated.get(index, (heading, year))
                if own_year == year and (own := names.matches(heading)):
                    observations.append(_Observation(row, own, is_percent(heading), year, cell_at(cells, index)))
    return _pivoted(grid, top, about, observations, names, [header[index] for index in about])


def _labels(grid: Grid, top: int, about: list[int], observations: Sequence[_Observation], names: Names) -> list[str]:
    if any(seen.label for seen in observations):
        return [seen.label for seen in observations]
    within, years = [seen.names for seen in observations], [seen.year for seen in observations]
    columns = {}
    for index in about:
        heading, by_row = (
            grid.rows[top][index],
            {seen.row: cell_at(grid.rows[seen.row], index) for seen in observations},
        )
        by_row = {row: label_of(cell) for row, cell in by_row.items()}
        cells = [str(by_row[seen.row]) for seen in observations]
        is_about_the_name = len(set(zip(within, cells, strict=True))) == len(set(within))  # its code, or its unit
        if not is_about_the_name or key_of(heading) in (
            *LABEL_HEADINGS,
            *map(key_of, [names.label, *names.roles.values()]),
        ):
            columns[index] = (heading, cells)
    index_found = label_column(columns, years if any(years) else None, within, names, grid.name)
    return [""] * len(observations) if index_found is None else columns[index_found][1]


def _given_twice(grid: Grid, top: int, about: Iterable[int], first: int, seen: _Observation, label: str) -> InputError:
    a, b = grid.rows[first], grid.rows[seen.row]
    differing = [index for index in about if tidy(cell_at(a, index)) != tidy(cell_at(b, index))]
    remedy = "Keep one"
    if differing:
        heading, cell = (tidy(cell_at(line, differing[0])) for line in (grid.rows[top], a))
        remedy = (
            f"They differ in {heading}. Keep one kind, or name it too, as in --column {seen.names[0]}=HEADING,{cell}"
        )
    whose = " of " * bool(label or seen.year) + f"{label} {seen.year}".strip()
    rows = f"rows {first + grid.first_row} and {seen.row + grid.first_row}"
    return InputError(f"{grid.name}: {seen.names[0]}{whose} is given twice, in {rows}. {remedy}.")


def _pivoted(
    grid: Grid, top: int, about: list[int], observations: list[_Observation], names: Names, others: Sequence[Cell]
) -> Sheet:
    """A country and year without any number is left out, since such a table has a place for all that might exist."""
    variables = list(dict.fromkeys((seen.names, seen.is_percent) for seen in observations))
    column = {variable: index for index, variable in enumerate(variables, 2)}
    records: dict[tuple[str, str], list[Cell]] = {}
    lines: dict[tuple[str, str], list[int]] = {}
    labels = _labels(grid, top, about, observations, names)
    for seen, label in zip(observations, labels, strict=True):
        if (key := (label, seen.year)) not in records:
            records[key], lines[key] = [*key, *[None] * len(variables)], [seen.row] * 2 + [-1] * len(variables)
        if lines[key][index := column[seen.names, seen.is_percent]] >= 0:
            raise _given_twice(grid, top, about, lines[key][index], seen, label)
        records[key][index], lines[key][index] = seen.cell, seen.row
    kept = [key for key, record in records.items() if not all(map(is_missing, record[2:]))]
    if empty := set(labels) - {label for label, _ in kept} - {""}:
        warn(f"{grid.name}: left out, as they have no numbers: {listing(sorted(empty))}.")

    heads: list[Cell] = ["country" if names.label == YEAR else names.label, YEAR]
    heads = [head if any(key[part] for key in kept) else None for part, head in enumerate(heads)]
    spelt = [found[0] + " (%)" * percent for found, percent in variables]
    numbers = np.array([lines[key] + [-1] * len(others) for key in kept], int).reshape(
        len(kept), len(column) + 2 + len(others)
    )
    return Sheet(
        grid.name,
        [*heads, *spelt, *others],
        [
            (),
            (YEAR,) * bool(heads[1] and YEAR in names.matches(YEAR)),
            *(found for found, _ in variables),
            *[()] * len(others),
        ],
        [records[key] + [None] * len(others) for key in kept],
        np.where(numbers < 0, 0, numbers + grid.first_row),
        is_pivoted=True,
        delimiter=grid.delimiter,
    )
