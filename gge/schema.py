"""What a model expects of a table of data: its columns, and the rules across them."""

import functools
from collections.abc import Callable, Iterable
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


@functools.lru_cache(maxsize=256)
def recorded_names(model: Model) -> frozenset[str]:
    fitted = system_of(model.calibrated_as())
    u, p = np.zeros(fitted.size), system_of(model).defaults
    return frozenset(jax.eval_shape(lambda u, p: dict(fitted.at(model.recorded, u, p)), u, p))


def needed_parameters(model: Model) -> list[str]:
    """Those whose declared value is only a placeholder, so that a table of parameters must give them."""
    varying = {*model.calibration.free, *measured_names(model), *recorded_names(model)}
    declared, idle = model.parameters, system_of(model).idle
    return [name for name in declared if (name in varying or declared[name].from_data) and name not in idle]


def data_fields(model: Model, targets: Iterable[str] | None = None) -> dict[str, Field]:
    """Observations, parameters that a column may set, further targets, and a standard error for each."""
    fields = {name: Field(p.allowed, p.doc, p.from_data, p.aliases) for name, p in system_of(model).parameters.items()}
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
def _checker(model: Model, method: str) -> Batched:
    return Batched(lambda row, _: dict(getattr(model, method)(Values(row))), 128, "Checking")


def _broken(model: Model, method: str, values: Named, names: Iterable[str]) -> dict[str, np.ndarray]:
    if getattr(type(model), method) is getattr(Model, method):
        return {}
    rows = max(np.size(value) for value in values.values())
    holds = _checker(model, method)({name: np.broadcast_to(values[name], rows).astype(float) for name in names})
    return {text: ~ok for text, ok in holds.items()}


def broken_data_rules(model: Model, columns: Named) -> dict[str, np.ndarray]:
    """{requirement: the rows that break it}."""
    return _broken(model, "check_data", assumed_values(model) | dict(columns), [*model.parameters, *model.columns])


def broken_parameter_rules(model: Model, p: Named) -> dict[str, np.ndarray]:
    """The same for parameters, ranges included. NaN is left out: it marks a row that failed earlier."""
    rules = _broken(model, "check_parameters", p, model.parameters)
    known = sum(np.isnan(p[name]) for name in model.parameters) == 0
    ranges = {
        f"{name} must be in {declared.allowed}": ~declared.allowed.contains(p[name]) & ~np.isnan(p[name])
        for name, declared in model.parameters.items()
    }
    return ranges | {text: broken & known for text, broken in rules.items()}
