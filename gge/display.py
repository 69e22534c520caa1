"""How results look in a terminal and in a notebook."""

from typing import TYPE_CHECKING

import jax

if TYPE_CHECKING:
    import pandas as pd

_MOST_ECONOMIES_ACROSS = 10


class ShownAsFrame:
    """Gives a result with a `to_frame` its `repr`, with economies across when they fit, as papers print."""

    def to_frame(self) -> "pd.DataFrame":
        raise NotImplementedError

    def _heading(self) -> str:
        return type(self).__name__

    def _shown(self) -> "pd.DataFrame":
        frame = self.to_frame()
        frame = frame.set_index(frame.columns[0])
        if len(frame) > _MOST_ECONOMIES_ACROSS or len(frame) > len(frame.columns):
            return frame
        return frame.map(lambda cell: f"{cell:.5g}" if isinstance(cell, float) else cell).T

    def __repr__(self) -> str:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(self)):
            return f"{type(self).__name__}(<traced>)"
        frame = self._shown()
        return f"{self._heading()}\n{frame.to_string(max_rows=70, min_rows=10, max_cols=12)}"

    def _repr_html_(self) -> str:
        import html

        table = self._shown().to_html(max_rows=70, border=0)
        return f"<p><b>{html.escape(self._heading())}</b></p>{table}"
