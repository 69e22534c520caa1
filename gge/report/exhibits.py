"""The parts of a report or a replication."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import pandas as pd

from gge.modelling.display import ShownAsFrame

FIGURE_KINDS = (".pdf", ".png", ".svg")


class TableExhibit(ShownAsFrame):
    name: str  # of its files
    title: str
    frame: pd.DataFrame
    notes: Sequence[str] = ()
    decimals: int | None = None  # for reading; files for programs keep every digit
    hidden: Sequence[str] = ()  # columns that the title already tells a reader

    def to_frame(self) -> pd.DataFrame:
        return self.frame

    def for_reading(self) -> pd.DataFrame:
        frame = self.frame.drop(columns=list(self.hidden))
        return frame.rename(columns=lambda name: "published" if str(name).endswith("_published") else name)

    def _heading(self) -> str:
        return self.title


class FigureExhibit(eqx.Module):
    name: str
    title: str
    figure: Callable[[], Any]  # drawn only on request, since Matplotlib is slow to import
    notes: Sequence[str] = ()


Exhibit = TableExhibit | FigureExhibit


def drawn_by(function: str, *args: Any, **keywords: Any) -> Callable[[], Any]:
    """A call of one of the functions in `figures`, put off until the figure is wanted."""

    def draw() -> Any:
        from gge.report import figures

        with figures.style():
            return getattr(figures, function)(*args, **keywords)

    return draw
