"""What leads saved parameters back to their equilibrium, where the model's guess would not."""

import json
from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd

from gge.equilibrium.deflation import apart
from gge.equilibrium.locate import locator_of
from gge.equilibrium.solve import anchored, point_of, solve_quietly
from gge.errors import InputError, warn
from gge.modelling.model import Model
from gge.modelling.system import system_of
from gge.modelling.table import Anchor, Params
from gge.solver.scaling import irregular

FORMAT_VERSION = 2
VERSION, EQUILIBRIUM = "format_version", "saved_equilibrium"
#: The guess must lead back with room to spare, so that it still will on another machine or in another release.
_WOBBLES = (0.0, 0.05, -0.05)


def _guess_leads_back(model: Model, params: Params) -> bool:
    system = system_of(model)
    locator, p = locator_of(system), jax.tree.map(np.asarray, point_of(system, params))
    meant, guess = locator.locate(p, params.anchor).search, locator.guess(p)
    size = np.where(system.space.is_level, np.maximum(np.abs(guess), system.space.typical), 1.0)
    ends = (locator.newton(p, guess + wobble * size * irregular(system.size)) for wobble in _WOBBLES)
    return all(
        np.all((meant.status != 0) | ((e.status == 0) & (apart(system.space, e.x, meant.x) < 1e-6))) for e in ends
    )


def with_equilibria(frame: pd.DataFrame, params: Params) -> pd.DataFrame:
    """`frame`, a table of `params`, with two more columns if it needs them."""
    model, anchor = params.calibrated_for, params.anchor
    if model is None or anchor is None or _guess_leads_back(model, params):
        return frame
    whole = jax.tree.map(np.asarray, anchor._asdict())
    rows = [jax.tree.map(lambda a, row=row: a[row].tolist(), whole) for row in range(len(params))]
    known = np.isfinite(system_of(model).pack_rows(whole["unknowns"])).all(axis=1)
    cells = [json.dumps(row, separators=(",", ":")) if ok else "" for row, ok in zip(rows, known, strict=True)]
    return frame.assign(**{VERSION: FORMAT_VERSION, EQUILIBRIUM: cells})


def require_readable(versions: Sequence[str] | None, file: str) -> None:
    for version in filter(None, set(versions or ())):
        if version.removesuffix(".0") not in map(str, range(1, FORMAT_VERSION + 1)):
            raise InputError(f"{file} has format {version}, newer than this gge reads. Upgrade gge.")


def anchor_of(model: Model, params: Params, cells: Sequence[str] | None, file: str) -> Anchor:
    """The saved equilibrium where a row has one, and elsewhere the one that the guess leads to."""
    saved, system = {}, system_of(model)
    for row, cell in enumerate(cells or ()):
        try:
            if cell:
                parts = json.loads(cell)
                saved[row] = Anchor(*({k: np.array(v, float) for k, v in parts[f].items()} for f in Anchor._fields))
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(
                f"{file}, column {EQUILIBRIUM}: the cell of {params.labels[row]} is damaged. Calibrate and save "
                f"again; or empty it, and the model's guess picks the equilibrium."
            ) from None
    fitting = {row: a for row, a in saved.items() if {k: v.shape for k, v in a.unknowns.items()} == system.shapes}
    if len(fitting) < len(saved):
        warn(f"{file}: the saved equilibria are of other unknowns than {model!r} has, so its guess picks them.")
    unsaved = np.isin(np.arange(len(params)), list(fitting), invert=True)
    to_solve = jax.tree.map(lambda column: np.where(unsaved, column, np.nan), params)
    found = jax.tree.map(np.array, anchored(solve_quietly(model, to_solve)[0]).anchor)
    anchor = Anchor(jax.tree.map(np.array, dict(params.columns)), found.unknowns)
    for row, own in fitting.items():
        for columns, values in zip(anchor, own, strict=True):
            for name in columns.keys() & values.keys():
                columns[name][row] = values[name]
    return anchor
