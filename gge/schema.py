"""What a model expects of a table of data: its columns, and the rules across them."""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import jax
import numpy as np

from gge.batching import Batched
from gge.model import Model, Named, Values
from gge.ranges import REALS, Range, parse_range
from gge.system import system_of

SE_SUFFIX = "_se"


@dataclass(frozen=True)
class Field:
    """One column of a table."""

    allowed: Range
    doc: str = ""
    required: bool = True
    aliases: tuple[str, ...] = ()
    may_be_empty: bool = False


def _names_from(model: Model, function: Callable[[Values], Named]) -> frozenset[str]:
    row = dict.fromkeys([*model.parameters, *model.columns], np.float64(0))
    return frozenset(jax.eval_shape(lambda d: dict(function(Values(d, "column"))), row))


@functools.lru_cache(maxsize=256)
def measured_names(model: Model) -> frozenset[str]:
    return _names_from(model, model.measured)


@functools.lru_cache(maxsize=256)
def moment_names(model: Model) -> frozenset[str]:
    return _names_from(model, model.moments)


def data_fields(model: Model, targets: Iterable[str] | None = None) -> dict[str, Field]:
    """Observations, parameters that a column may set, further targets, and a standard error for each."""
    fields = {
        name: Field(p.allowed, p.doc, p.from_data, p.aliases) for name, p in system_of(model).parameters.items()
    }
    fields |= {name: Field(c.allowed, c.doc, c.default is None, c.aliases) for name, c in model.columns.items()}
    needed = set(model.calibration.targets if targets is None else targets)
    for name in system_of(model).outcome_names:
        if name not in fields and name not in moment_names(model):
            fields[name] = Field(parse_range(REALS), model.glossary.get(name, ""), required=name in needed)
    errors = Field(parse_range("[0, inf)"), "a standard error", required=False, may_be_empty=True)
    return fields | {name + SE_SUFFIX: errors for name in fields if name + SE_SUFFIX not in fields}


def assumed_values(model: Model) -> dict[str, float]:
    """What stands in for the columns that a table may leave out."""
    optional = {name: column.default for name, column in model.columns.items() if column.default is not None}
    return system_of(model).defaults | optional


@functools.lru_cache(maxsize=256)
def _rules(model: Model) -> Batched:
    return Batched(lambda row, _: dict(model.check_data(Values(row, "column"))), 128, "Checking the data")


def broken_data_rules(model: Model, columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """{requirement: the rows that break it}."""
    rows = len(next(iter(columns.values())))
    values = assumed_values(model) | dict(columns)
    names = [*model.parameters, *model.columns]
    holds = _rules(model)({name: np.broadcast_to(values[name], rows).astype(float) for name in names})
    return {text: ~ok for text, ok in holds.items()}
