"""Computed figures beside published ones: in a table, with the published digits, and all together in one plot."""

from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import NamedTuple

import pandas as pd

from gge.report.exhibits import FigureExhibit, TableExhibit, drawn_by

LAST_DIGIT = "A figure agrees if it is within one unit of its last published digit."


class Cell(NamedTuple):
    kind: str  # what the plot's legend calls it
    name: str  # what it is called where it is a miss
    computed: float
    published: Decimal
    agrees: bool


def printed(figures: str) -> list[Decimal]:
    """Published figures, which keep their trailing zeros."""
    return [Decimal(figure) for figure in figures.split()]


def to_the_last_digit(kind: str, name: str, computed: float, published: Decimal) -> Cell:
    """A whole unit is allowed, since some papers truncate."""
    unit = 10.0 ** int(published.as_tuple().exponent)
    return Cell(kind, name, computed, published, abs(computed - float(published)) < unit)


def with_published(
    name: str, title: str, frame: pd.DataFrame, notes: Sequence[str], decimals: int, hidden: Sequence[str] = ()
) -> TableExhibit:
    """From a table whose published figures are `Decimal`s. Programs get plain numbers."""
    numbers = frame.map(lambda cell: float(cell) if isinstance(cell, Decimal) else cell)
    return TableExhibit(name, title, numbers, notes, decimals, hidden, as_printed=frame)


def against_published(cells: Iterable[Cell], scope: str, rule: str, answer: str) -> FigureExhibit:
    """`scope` says which published figures these are, and `answer` compares the main one."""
    frame = pd.DataFrame(cells).rename(columns={"published": "other"})
    count, misses = len(frame), frame[~frame["agrees"]]
    tally = f"Of the {count} {scope}, gge reproduces {'all' if misses.empty else count - len(misses)}."
    return FigureExhibit(
        "against_published",
        "Computed against published",
        drawn_by("against", frame, "published"),
        [rule],
        findings=[f"{tally} {answer}"],
        leads=True,
    )
