"""How results look in a terminal and in a notebook."""

import abc
import html
from collections.abc import Mapping, Sequence
from decimal import Decimal

import equinox as eqx
import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from gge.execution.tracing import (
    unless_traced,
)
from gge.modelling.row_index import YEAR

_MOST_ECONOMIES_ACROSS = 10
_MANY_COLUMNS = 64


def format_cell(cell: object, decimals: int | None = None) -> str:
    """For people to read: by default five significant digits, and nothing where there is no number."""
    if isinstance(cell, float):
        return "" if cell != cell else format(cell, "z.5g" if decimals is None else f"z.{decimals}f")
    return "" if cell is None else str(cell)


def frame_of(head: Mapping[str, object], numbers: Mapping[str, ArrayLike]) -> pd.DataFrame:
    """A few columns of any kind, and then the numbers. As one block, thousands of them take no time."""
    if len(numbers) <= _MANY_COLUMNS or head.keys() & numbers.keys():
        return pd.DataFrame({**head, **numbers})
    return pd.concat(
        [pd.DataFrame(head), pd.DataFrame(np.array(list(numbers.values()), float).T, columns=list(numbers))], axis=1
    )


def long_frame(axes: dict[str, Sequence[object]]) -> pd.DataFrame:
    """One row for each entry of an array with these axes."""
    index = np.indices([len(values) for values in axes.values()]).reshape(len(axes), -1)
    return pd.DataFrame(
        {name: pd.Index(np.asarray(values)).take(i) for (name, values), i in zip(axes.items(), index, strict=True)}
    )


def is_numeric(column: pd.Series) -> bool:
    return any(
        isinstance(cell, int | float | Decimal) and not isinstance(cell, bool) for cell in column.head(100).tolist()
    )


def with_whole_labels(frame: pd.DataFrame) -> pd.DataFrame:
    """A result with a panel's first two columns as one again."""
    if list(frame.columns[1:2]) != [YEAR] or frame[YEAR].dtype.kind == "f":
        return frame
    labels = frame.iloc[:, 0].astype(str) + " " + frame[YEAR].astype(str)
    return frame.drop(columns=YEAR).assign(**{frame.columns[0]: labels})


def economies_across(frame: pd.DataFrame) -> pd.DataFrame:
    """A wide table with few rows, turned as papers print it. The first column holds the labels."""
    if len(frame) > _MOST_ECONOMIES_ACROSS or len(frame) >= len(frame.columns) or len(frame.columns) < 8:
        return frame
    frame = with_whole_labels(frame)
    turned = frame.set_index(frame.columns[0]).astype(object).T
    return turned.rename_axis(index=frame.columns[0], columns=None).reset_index(allow_duplicates=True)


class ShownAsFrame(eqx.Module):
    """An immutable result that is a pytree, and is shown as its table."""

    @abc.abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """The numbers as a pandas DataFrame."""

    def _heading(self) -> str:
        return type(self).__name__

    def _shown(self) -> pd.DataFrame:
        frame = self.to_frame()
        return economies_across(frame).map(format_cell) if len(frame) <= _MOST_ECONOMIES_ACROSS else frame

    @unless_traced(lambda self: f"{type(self).__name__}(<traced>)")
    def __repr__(self) -> str:
        frame = self._shown()
        return f"{self._heading()}\n{frame.to_string(index=False, max_rows=70, min_rows=10, max_cols=12)}"

    def _repr_html_(self) -> str:
        table = self._shown().to_html(index=False, max_rows=70, border=0)
        return f"<p><b>{html.escape(self._heading())}</b></p>{table}"
