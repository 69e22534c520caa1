"""A model's tables: its data, and its saved parameters."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from gge.errors import InputError, listing, warn
from gge.io.layout import key_of
from gge.io.reader import Reading, read_table
from gge.io.saved_equilibria import EQUILIBRIUM, VERSION, anchor_of, require_readable
from gge.io.sources import Source
from gge.modelling.model import Model, calibrate_alike, option_choices, option_types
from gge.modelling.schema import (
    SE_SUFFIX,
    Field,
    broken_data_rules,
    broken_parameter_rules,
    data_fields,
    needed_parameters,
    recorded_names,
)
from gge.modelling.system import system_of
from gge.modelling.table import Params, Table, index_of
from gge.solver.status import STATUS_NAMES


def read_data(
    model: Model, source: Source | None = None, *, targets: Iterable[str] | None = None, encoding: str | None = None
) -> Table:
    """The data in a CSV, TSV, xlsx, Stata, Parquet or JSON file or a DataFrame; by default the bundled table."""
    fields = data_fields(model, targets)
    chosen = model.data if source is None else source
    if chosen is None:
        if any(spec.required for spec in fields.values()):
            raise InputError(f"{model.name} has no bundled data. Give a table; `gge models` lists its columns.")
        return Table({}, ["default"], model.label)
    reading = read_table(chosen, fields, model.label, encoding=encoding)
    reading.finish(lambda columns: broken_data_rules(model, columns))
    table = Table(reading.columns, reading.labels, model.label)
    table.source_index = index_of(chosen, len(table))
    if source is None and model.data_note:
        table.note = model.data_note
        warn(table.note)
    return table


def bundled_template(model: Model) -> Table:
    """The bundled table with the columns that any option reads, so that an edited copy serves them all."""
    table = read_data(model)
    for name, hint in option_types(type(model)).items():
        for value in option_choices(hint).values():
            if (variant := model.with_options(**{name: value})).parameters.keys() - model.parameters.keys():
                table.columns |= read_data(variant).columns
    errors_last = sorted(table.columns, key=lambda name: name.endswith(SE_SUFFIX))
    return Table({name: table.columns[name] for name in errors_last}, table.labels, table.label)


def signature(model: Model) -> str:
    """What saved parameters record in their `model` column, such as "schooling closure=authors"."""
    return " ".join([model.name, *(f"{name}={str(value).lower()}" for name, value in model.options.items())])


def saved_form(model: Model, frame: pd.DataFrame) -> pd.DataFrame:
    return frame.assign(model=signature(model))


def read_params(model: Model, source: Source, *, encoding: str | None = None) -> Params:
    """Parameters as `calibrate` saves them, or a table of one's own with a column for each."""
    system = system_of(model)
    needed = needed_parameters(model)
    fields = {
        name: Field(declared.allowed, declared.doc, name in needed, declared.aliases)
        for name, declared in system.parameters.items()
    }
    reading = read_table(source, fields, model.label, encoding=encoding, skip=_failed_rows)
    require_readable(reading.text(key_of(VERSION)), reading.sheet.name)
    for recorded in dict.fromkeys(filter(None, reading.text("model") or ())):
        _refuse_other_model(model, recorded, reading.sheet.name)
    reading.finish(lambda columns: broken_parameter_rules(model, system.defaults | columns))

    if assumed := [name for name in fields if name not in reading.columns and name not in system.idle]:
        values = listing((f"{name}={system.defaults[name]:g}" for name in assumed), 30)
        warn(f"{reading.sheet.name} leaves out parameters, which take the model's own values: {values}.")
    params = Params(system.defaults | reading.columns, reading.labels, model.label)
    params.source_index = index_of(source, len(params))
    failed = _failed_rows(reading)
    if failed.any():  # whatever numbers such a row holds are not results
        for name in {*model.calibration.free, *recorded_names(model)} or params:
            params.columns[name][failed] = np.nan
    saved = reading.text(key_of(EQUILIBRIUM))
    params.anchor = anchor_of(model, params, saved, reading.sheet.name)
    params.calibrated_for = model if saved else None  # so that saving them again keeps the equilibrium
    return params


def _failed_rows(reading: Reading) -> np.ndarray:
    status = reading.text("status") or [""] * len(reading.labels)
    return np.array([text in STATUS_NAMES[1:] for text in status], bool)


def _refuse_other_model(model: Model, recorded: str, file: str) -> None:
    """Options that only act on counterfactuals may differ; those that change the calibration may not."""
    name, *options = recorded.split()
    if name != model.name:
        raise InputError(f"{file} holds parameters of the model {name}, not {model.name}. Name that model.")
    try:
        saved = type(model)(**dict(option.partition("=")[::2] for option in options))
    except InputError as error:
        raise InputError(f"{file}, column model: {error}") from None
    if not calibrate_alike(saved, model):
        differences = [option for option in signature(saved).split() if option not in signature(model).split()]
        flags = " ".join(f"--option {option}" for option in differences)
        raise InputError(f"{file} was calibrated under other options. Add {flags}, or calibrate again.")
