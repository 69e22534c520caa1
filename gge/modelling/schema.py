"""What a model expects of a table of data: its columns, and the rules across them."""

import dataclasses
import functools
from collections.abc import Iterable
from dataclasses import dataclass

import jax
import numpy as np

from gge.modelling.model import Model, Named, fitted_variant
from gge.modelling.ranges import REALS, Range, parse_range
from gge.modelling.system import System, Traced, system_of

SE_SUFFIX = "_se"


@dataclass(frozen=True)
class Field:
    """One column of a table."""

    allowed: Range
    doc: str = ""
    required: bool = True
    aliases: tuple[str, ...] = ()
    may_be_empty: bool = False


def measured_names(model: Model) -> frozenset[str]:
    return frozenset(system_of(model).measured.shapes)


def moment_names(model: Model) -> frozenset[str]:
    return frozenset(system_of(model).moments.shapes)


def recorded_names(model: Model) -> frozenset[str]:
    return _recorded_names(system_of(model), system_of(fitted_variant(model)))


@functools.lru_cache(maxsize=256)
def _recorded_names(system: System, fitted: System) -> frozenset[str]:
    if fitted is system:
        return frozenset(system.recorded.shapes)
    u, p = np.zeros(fitted.size), system.defaults
    return frozenset(jax.eval_shape(lambda u, p: dict(fitted.at(system.model.recorded, u, p)), u, p))


def needed_parameters(model: Model) -> list[str]:
    """Those whose declared value is only a placeholder, so that a table of parameters must give them."""
    varying = {*model.calibration.free, *measured_names(model), *recorded_names(model)}
    declared, idle = model.parameters, system_of(model).idle
    return [name for name in declared if (name in varying or declared[name].from_data) and name not in idle]


def data_fields(model: Model, targets: Iterable[str] | None = None) -> dict[str, Field]:
    """Observations, parameters that a column may set, further targets, and a standard error for each."""
    fields = {name: Field(p.allowed, p.doc, p.from_data, p.aliases) for name, p in system_of(model).parameters.items()}
    system, targets = system_of(model), list(model.calibration.targets if targets is None else targets)
    dropped = set(model.calibration.targets) - set(targets) - system.moments.reads(targets) - system.measured.reads()
    for name, c in model.columns.items():
        fields[name] = Field(c.allowed, c.doc, c.default is None and name not in dropped, c.aliases)
    for name in system.outcome_names:
        computed = name in system.moments.shapes  # then the user's own number, where there is one, comes first
        outcome = Field(parse_range(REALS), model.glossary.get(name, ""), name in targets and not computed)
        if name not in fields:
            fields[name] = dataclasses.replace(outcome, may_be_empty=computed)
        elif name not in model.columns and outcome.required:  # a parameter's name, but here an observation
            fields[name] = outcome
    errors = Field(parse_range("[0, inf)"), "a standard error", required=False, may_be_empty=True)
    return fields | {name + SE_SUFFIX: errors for name in fields if name + SE_SUFFIX not in fields}


def assumed_values(model: Model) -> dict[str, float]:
    """What stands in for the columns that a table may leave out."""
    optional = {name: column.default for name, column in model.columns.items() if column.default is not None}
    return system_of(model).defaults | optional


def _broken(rules: Traced, values: Named, names: Iterable[str]) -> dict[str, np.ndarray]:
    if not rules.shapes:
        return {}
    rows = max(np.size(value) for value in values.values())
    holds = rules.for_rows(
        {name: np.broadcast_to(values[name], rows).astype(float) for name in names if name in values}
    )
    return {text: ~ok for text, ok in holds.items()}


def broken_data_rules(model: Model, columns: Named) -> dict[str, np.ndarray]:
    """{requirement: the rows that break it}."""
    values = assumed_values(model) | dict(columns)
    return _broken(system_of(model).data_rules, values, [*model.parameters, *model.columns])


def broken_parameter_rules(model: Model, p: Named) -> dict[str, np.ndarray]:
    """The same for parameters, ranges included. NaN is left out: it marks a row that failed earlier."""
    rules = _broken(system_of(model).parameter_rules, p, model.parameters)
    known = sum(np.isnan(p[name]) for name in model.parameters) == 0
    ranges = {
        f"{name} must be in {declared.allowed}": ~declared.allowed.contains(p[name]) & ~np.isnan(p[name])
        for name, declared in model.parameters.items()
    }
    return ranges | {text: broken & known for text, broken in rules.items()}
