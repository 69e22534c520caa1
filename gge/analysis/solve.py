"""Equilibria and outcomes for every row of parameters."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from gge.analysis.locate import identities_hold, locator_of
from gge.analysis.messages import about_failures, about_rows
from gge.batching import Batched, block_size
from gge.display import ShownAsFrame
from gge.errors import InputError, listing, warn
from gge.model import Model, Named, calibrate_alike
from gge.schema import broken_parameter_rules
from gge.solver.precision import require_float64
from gge.solver.status import Status, status_names
from gge.system import Point, System, system_of
from gge.table import Anchor, Array, Params, backend, is_traced, take_rows, without_derivatives


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Equilibrium(ShownAsFrame):
    """One equilibrium a row. Where a row has not `converged`, its numbers and their derivatives are NaN."""

    outcomes: dict[str, Array]
    unknowns: dict[str, Array]
    status: Array  # codes of gge.Status
    steps: Array
    residual_norm: Array
    params: Params
    model: Model = field(metadata={"static": True})

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED

    def matrix(self, names: Sequence[str]) -> np.ndarray:
        """These outcomes as an array of rows by names."""
        return np.array([np.asarray(self.outcomes[name]) for name in names]).reshape(len(names), len(self.status)).T

    def to_frame(self) -> pd.DataFrame:
        outcomes = {name: np.asarray(self.outcomes[name]) for name in system_of(self.model).outcome_names}
        labels = {self.model.label: self.params.labels, "status": status_names(self.status)}
        return pd.DataFrame(labels | outcomes)

    def _heading(self) -> str:
        return f"Equilibrium of {self.model!r}: {np.sum(self.converged):,} of {len(self.status):,} converged"


def point_of(system: System, params: Params) -> Point:
    if missing := [name for name in system.parameters if name not in params]:
        raise InputError(
            f"The parameters lack {listing(missing)}, which {system.model!r} needs. "
            f"Calibrate with the options that you solve with."
        )
    return {name: params.columns[name] for name in system.parameters}


def solve(model: Model, params: Params) -> Equilibrium:
    equilibrium, cautions = solve_quietly(model, params)
    warn_if_calibrated_otherwise(model, params)
    warn(*describe(equilibrium, cautions))
    return equilibrium


def warn_if_calibrated_otherwise(model: Model, params: Params) -> None:
    if params.calibrated_for is not None and not calibrate_alike(params.calibrated_for, model):
        warn(f"These parameters were calibrated for {params.calibrated_for!r}, so {model!r} will not match the data.")


def solve_quietly(model: Model, params: Params, *, quick: bool = False) -> tuple[Equilibrium, dict[str, Array]]:
    """The equilibrium and the model's cautions, for callers that word their own warnings."""
    require_float64()
    system = system_of(model)
    locator, p = locator_of(system), point_of(system, params)
    found = locator.locate(p, params.anchor, quick=quick)
    outcomes, unknowns, cautions = locator.report((p, found.x, found.status == Status.CONVERGED))
    status = found.status
    if params.anchor is not None:  # NaN since calibration, as opposed to NaN put in by the user
        before = without_derivatives(list(params.anchor.parameters.values()))
        xp = backend((before, status))
        lost = xp.any(xp.isnan(xp.asarray(before)), axis=0) & (status == Status.INVALID_PARAMETERS)
        status = xp.where(lost, Status.NOT_CALIBRATED, status)
    outcomes = {name: jnp.asarray(outcomes[name]) for name in system.outcome_names}
    return Equilibrium(outcomes, unknowns, status, found.steps, found.norm, params, model), cautions


def anchored(equilibrium: Equilibrium) -> Params:
    """The equilibrium's parameters, remembering it as the place to set out from."""
    params = equilibrium.params.replace()
    params.anchor = without_derivatives(Anchor(dict(params.columns), equilibrium.unknowns))
    return params


def describe(equilibrium: Equilibrium, cautions: Named) -> list[str]:
    """What a user should be told about these results. Under jit and vmap nothing can be."""
    equilibrium, cautions = without_derivatives((equilibrium, cautions))
    if is_traced((equilibrium, cautions)):
        return []
    system, params = system_of(equilibrium.model), equilibrium.params
    status, p = np.asarray(equilibrium.status), jax.tree.map(np.asarray, point_of(system, params))
    notes = dict(cautions) | idle_changes(system, params)
    for name, values in equilibrium.outcomes.items():
        notes[f"{name} is not defined at this equilibrium"] = (status == 0) & ~np.isfinite(values)
    if np.any(status == Status.INVALID_PARAMETERS):
        notes |= broken_parameter_rules(system.model, p)
    refused = np.flatnonzero(np.isin(status, (Status.INADMISSIBLE, Status.IDENTITY_FAILED)))
    if len(refused):
        for text, where in _broken_solution_rules(system, take_rows(params, refused)).items():
            notes[text] = np.isin(np.arange(len(status)), refused[where])
    return about_failures(params.labels, status) + about_rows(params.labels, notes)


def idle_changes(system: System, params: Params) -> dict[str, Any]:
    """A counterfactual that moves a parameter which the options ignore would silently show no effect."""
    before = params.anchor.parameters if params.anchor else {}
    return {
        f"{name} was changed, but has no effect in {system.model!r}": ~np.isclose(
            params.columns[name], before[name], rtol=1e-12, atol=0, equal_nan=True
        )
        for name in params
        if name in before and (name not in system.parameters or name in system.idle)
    }


@functools.lru_cache(maxsize=256)
def _solution_checker(system: System) -> Batched:
    def broken(row: tuple[jax.Array, Point], _: Any) -> dict[str, jax.Array]:
        holds = identities_hold(system, *row) | dict(system.at(system.model.check_solution, *row))
        return {text: ~jnp.all(ok) for text, ok in holds.items()}

    return Batched(broken, block_size(system.size), "Checking")


def _broken_solution_rules(system: System, params: Params) -> dict[str, np.ndarray]:
    p = point_of(system, params)
    return _solution_checker(system)((locator_of(system).locate(p, params.anchor).x, p))
