"""From what the user asked for to a `Problem` and its `Inputs`, refusing what makes no sense."""

import dataclasses
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from gge.calibration.problem import OWN, Inputs, Problem
from gge.equilibrium.messages import refuse_invalid
from gge.errors import InputError, listing, require_known, warn
from gge.modelling.declarations import Setup
from gge.modelling.model import Model, Named, fitted_variant
from gge.modelling.schema import assumed_values, data_fields, measured_names, recorded_names
from gge.modelling.system import system_of
from gge.modelling.table import Params, Table, backend, is_traced, rows_given, without_derivatives

#: Rows that share parameters are one dense problem, whose cost grows with the cube of their number.
MOST_POOLED_PARAMETERS = 500


def names_of(names: str | Iterable[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(dict.fromkeys(map(str, names)))


def _amended(own: Sequence[str], asked: Sequence[str] | None) -> tuple[str, ...]:
    """The user's list in place of the model's own, or on top of it if a name is written +NAME."""
    names = names_of(own if asked is None else asked)
    kept = names_of(own) if any(name.startswith("+") for name in names) else ()
    return names_of([*kept, *(name.removeprefix("+") for name in names)])


def chosen_setup(
    model: Model,
    setup: str | Setup | None = None,
    *,
    free: Sequence[str] | None = None,
    targets: Sequence[str] | None = None,
    weights: Named | None = None,
    fix: Named | None = None,
    pool: Sequence[str] | None = None,
    loss: str | None = None,
    errors: str | None = None,
) -> Setup:
    """The model's own or a named setup, with the user's changes. A fixed parameter is no longer free."""
    system = system_of(model)
    if isinstance(setup, str):
        require_known([setup], model.setups, f"setup of {model.name}")
        setup = model.setups[setup]
    base: Any = setup or model.calibration
    free_asked = () if free is None else _amended((), free)
    pool, targets = _amended(base.pool, pool), _amended(base.targets, targets)
    require_known([*free_asked, *base.free, *(fix or {}), *pool], system.parameters, "parameter")
    require_known(targets, system_of(fitted_variant(model)).outcome_names, "target")
    require_known(weights or {}, targets, "target")
    require_known([loss or base.loss], ("squares", "l1"), "loss")
    require_known([errors or base.errors], ("relative", "absolute", "log"), "kind of errors")
    if both := set(free_asked) & set(fix or {}):
        raise InputError(f"{listing(sorted(both))} cannot be both free and fixed. Choose one.")
    if read_off := recorded_names(model) & {*free_asked, *(fix or {})}:
        raise InputError(
            f"{listing(sorted(read_off))} is read off the calibrated equilibrium, so it cannot be fixed or "
            f"freed. Change it after calibrating, with --set or params.replace."
        )
    fixed = {name: value for name, value in base.fix.items() if name not in free_asked} | dict(fix or {})
    free = tuple(name for name in _amended(base.free, free) if name not in fixed)
    if not_free := [name for name in pool if name not in free and name not in base.pool]:
        raise InputError(f"Only free parameters can be pooled, and {listing(not_free)} is not free.")
    weights = dict(base.weights) | dict(weights or {})
    targets = tuple(name for name in targets if not _is_zero(weights.get(name, 1.0)))
    if free and not targets:
        raise InputError("There are free parameters but no targets. Name at least one target.")
    return dataclasses.replace(
        base,
        free=free,
        targets=targets,
        weights=weights,
        fix=fixed,
        pool=tuple(name for name in pool if name in free),
        loss=loss or base.loss,
        errors=errors or base.errors,
    )


def _is_zero(weight: Any) -> bool:
    return isinstance(weight, numbers.Real) and weight == 0


def pose(model: Model, data: Table, setup: Setup, start: Named | None = None) -> tuple[Problem, Inputs]:
    """The problem, and its inputs with one row for each row of the data."""
    system, start = system_of(model), dict(start or {})
    require_known(start, setup.free, "free parameter")
    known = {*system.parameters, *model.columns, *setup.targets}
    columns = {name: column for name, column in data.columns.items() if name in known}
    required = [name for name, spec in data_fields(model, setup.targets).items() if spec.required]
    require_known([name for name in required if name not in system.parameters], data, "column of the data")
    observations = _named_like_parameters(model, columns, setup)
    table = Params(assumed_values(model) | columns | _as_starts(model, observations), data.labels, data.label)
    table.source_index = data.source_index
    table = table.replace(**setup.fix, **start)
    given = {*columns, *setup.fix, *start} & set(system.parameters)
    _guard_placeholders(model, data, setup, given)
    for name, label in setup.borrowed.items():
        if name not in given:
            table, given = table.replace(**{name: _measured_in(model, table, label)[name]}), given | {name}
    refuse_invalid(model, table, given)

    position = {label: row for row, label in enumerate(data.labels)}
    held = tuple((name, position.get(label, 0)) for name, label in setup.held_in.items() if name in setup.free)
    rows = len(data) if setup.pool or held else 1
    if rows * len(setup.free) > MOST_POOLED_PARAMETERS:
        raise InputError(
            f"{rows:,} rows with shared parameters make one problem of over {MOST_POOLED_PARAMETERS:,} "
            f"parameters. Calibrate fewer rows together, or fix the shared parameters."
        )
    rules = tuple((name, rule) for name, rule in setup.weights.items() if callable(rule))
    # Only names that the model would otherwise overwrite shape the compiled code.
    overwritable = measured_names(model) | set(setup.free)
    problem = Problem(
        model,
        system,
        system_of(fitted_variant(model)),
        tuple(setup.free),
        tuple(setup.targets),
        frozenset(given & overwritable),
        setup.loss,
        setup.errors,
        rules,
        rows,
        tuple(setup.pool),
        held,
        bool(setup.borrowed),
        frozenset(_own_moments(model, columns)),
        _widest(model, setup),
    )
    values = table.columns | {OWN + name: table.columns[name] for name in observations} | observations
    return problem, Inputs(values, _weights(setup, data))


def _named_like_parameters(model: Model, columns: Named, setup: Setup) -> dict[str, Any]:
    """The observations that a start, a fixed value or the fit would otherwise overwrite."""
    free_columns = set(setup.free) & set(model.columns)
    names = [name for name in (*setup.free, *setup.fix) if name in setup.targets or name in free_columns]
    return {name: columns[name] for name in names if name in columns}


def _as_starts(model: Model, observations: Named) -> dict[str, Any]:
    """An observation is a fair start for the parameter of its name, if that can take the value."""
    declared = model.parameters
    return {k: backend(v).where(declared[k].allowed.contains(v), v, declared[k].value) for k, v in observations.items()}


def _own_moments(model: Model, columns: Named) -> list[str]:
    """Columns that stand in for a computed moment, as opposed to those that the moments are computed from."""
    moments = system_of(model).moments
    return [name for name in moments.shapes if name in columns and name not in (*moments.reads(), *model.parameters)]


def _weights(setup: Setup, data: Table) -> Any:
    """[row, target]. Rules that depend on the data are applied later."""
    plain = {name: w for name, w in setup.weights.items() if name in setup.targets and not callable(w)}
    columns = data.with_columns(dict.fromkeys(setup.targets, 1.0)).replace(**plain).columns
    for name, column in without_derivatives(columns).items():
        if not is_traced(column) and not np.all(np.isfinite(column) & (column >= 0)):
            raise InputError(f"The weight of {name} must be in [0, inf).")
    return backend(columns).asarray(list(columns.values())).reshape(len(columns), len(data)).T


def _guard_placeholders(model: Model, data: Table, setup: Setup, given: set[str]) -> None:
    """The declared value of a parameter that is normally calibrated means nothing, and must not pass for a result."""
    normally = (*model.calibration.free, *measured_names(model))
    for name, value in setup.fix.items():
        if name in normally and name not in data and not rows_given(data, name, value).all():
            raise InputError(f"{name} is calibrated, so it must be fixed in every row or in none. See --only.")
    if stuck := [name for name in model.calibration.free if name not in (*setup.free, *given, *measured_names(model))]:
        values = listing((f"{name}={model.parameters[name].value:g}" for name in stuck), 30)
        warn(f"These are neither free nor fixed, and stay at placeholder values: {values}. Fix or free them.")


def _widest(model: Model, setup: Setup) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The first of the model's own calibrations that contains this one."""
    for own in (model.calibration, *model.setups.values()):
        if set(setup.free) <= set(own.free) and set(setup.targets) <= set(own.targets) and own.loss == setup.loss:
            return tuple(own.free), tuple(own.targets)
    return (), ()


def _measured_in(model: Model, table: Table, label: str) -> Named:
    """The measured parameters of the row whose label is, or begins with, this word."""
    rows = [row for row, text in enumerate(table.labels) if text.lower().split()[:1] == [label.lower()]]
    if not rows:
        raise InputError(f"This setup takes values from the {table.label} {label!r}. Keep that row in the data.")
    return system_of(model).measured({name: column[rows[0]] for name, column in table.columns.items()})
