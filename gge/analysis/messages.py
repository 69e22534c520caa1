"""Plain words on rows that failed or need a second look."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from gge.errors import listing
from gge.solver.status import Status
from gge.system import Point, System, p_values


def rows_named(labels: Sequence[str], where: Any) -> str:
    rows = np.flatnonzero(where)
    names = list(dict.fromkeys(labels[row] for row in rows))
    return listing(names) + (f" ({len(rows):,} rows)" if len(rows) > len(names) else "")


def about_rows(labels: Sequence[str], notes: Mapping[str, Any]) -> list[str]:
    """One line for each note that applies to some row."""
    return [f"{rows_named(labels, where)}: {text}" for text, where in notes.items() if np.any(where)]


def about_failures(labels: Sequence[str], status: Any) -> list[str]:
    codes = [Status(code) for code in np.unique(status) if code != Status.CONVERGED]
    return about_rows(labels, {f"{code}. {code.message}": np.asarray(status) == code for code in codes})


def broken_parameter_rules(system: System, p: Point) -> dict[str, np.ndarray]:
    """{what is wrong: in which rows}. NaN is left out: it marks a row that failed earlier."""
    known = np.all([~np.isnan(column) for column in p.values()], axis=0)
    broken = {
        f"{name} must be in {declared.allowed}": ~declared.allowed.contains(p[name]) & ~np.isnan(p[name])
        for name, declared in system.parameters.items()
    }
    rules = jax.vmap(lambda one: dict(system.model.check_parameters(p_values(one))))(p)
    return broken | {text: ~np.asarray(holds) & known for text, holds in rules.items()}
