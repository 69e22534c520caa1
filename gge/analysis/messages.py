"""Plain words on rows that failed or need a second look."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gge.errors import Failure, listing
from gge.solver.status import Status


def rows_named(labels: Sequence[str], where: Any) -> str:
    rows = np.flatnonzero(where)
    names = list(dict.fromkeys(labels[row] for row in rows))
    return listing(names) + (f" ({len(rows):,} rows)" if len(rows) > len(names) else "")


def about_rows(labels: Sequence[str], notes: Mapping[str, Any]) -> list[str]:
    """One line for each note that applies to some row."""
    return [
        f"{rows_named(labels, where)}: {text.removesuffix('.')}."
        for text, where in notes.items()
        if np.any(where)
    ]


def about_failures(labels: Sequence[str], status: Any) -> list[str]:
    codes = [Status(code) for code in np.unique(status) if code != Status.CONVERGED]
    notes = {f"{code}. {code.message}": np.asarray(status) == code for code in codes}
    return [Failure(line) for line in about_rows(labels, notes)]
