"""Exact derivatives and elasticities, through the equilibrium and through the calibration."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from gge.analysis.economies import Economies, Names, pick
from gge.calibration.fit import calibrated_names, input_values, parameter_slopes
from gge.equilibrium.locate import outcomes_at
from gge.equilibrium.messages import about_rows
from gge.equilibrium.requirements import with_spread
from gge.equilibrium.solve import Equilibrium, point_of, solve
from gge.errors import Failure, InputError, warn
from gge.execution.batching import Batched
from gge.modelling.system import Point, System, system_of
from gge.modelling.table import Array


@functools.lru_cache(maxsize=256)
def _slopes_of(system: System) -> Batched:
    def one(row: tuple[Point, Point, jax.Array], _: Any) -> jax.Array:
        p, x, ok = row

        def outcomes(vector: jax.Array) -> jax.Array:
            found = outcomes_at(system, system.pack(x), dict(zip(system.parameters, vector, strict=True)))
            return jnp.stack([found.get(name, 0.0) for name in system.result_names])

        return jnp.where(ok, jax.jacfwd(outcomes)(jnp.stack([p[name] for name in system.parameters])), jnp.nan)

    return Batched(one, system.cost, "Differentiating")


def outcome_slopes(equilibrium: Equilibrium, of: Sequence[str], wrt: Sequence[str] | None = None) -> Array:
    """d outcome/d parameter as [row, outcome, parameter], by default for all of the model's parameters."""
    system = system_of(equilibrium.model)
    rows = (point_of(system, equilibrium.params), equilibrium.unknowns, equilibrium.converged & ~equilibrium._singular)
    slopes = _slopes_of(system)(rows)[:, np.array([system.result_names.index(name) for name in of], int)]
    return slopes if wrt is None else slopes[..., [list(system.parameters).index(name) for name in wrt]]


@functools.lru_cache(maxsize=256)
def _spreads_of(system: System) -> Batched:
    return Batched(
        lambda row, _: with_spread(system.outcomes, system, row[0], row[1], 1e-9)[1],
        system.cost,
        "Checking",
    )


def resolution(equilibrium: Equilibrium, of: Sequence[str]) -> np.ndarray:
    """[row, outcome]: the change that the solver's tolerance or rounding alone could make, in the outcome's units."""
    system = system_of(equilibrium.model)
    spreads = _spreads_of(system)((system.pack_rows(equilibrium.unknowns), point_of(system, equilibrium.params)))
    return np.array([spreads.get(name, np.zeros(len(equilibrium.status))) for name in of]).T


class Response(NamedTuple):
    """Results, and how they move with the calibration's inputs. A group's rows share parameters."""

    values: np.ndarray  # [row, result]
    slopes: np.ndarray  # [group, row, result, row, input]


def result_values(economies: Economies, equilibrium: Equilibrium, of: Sequence[str]) -> np.ndarray:
    """Outcomes of the counterfactual, and parameters as calibrated."""
    known = economies.baseline.columns | equilibrium._results
    return np.array([np.asarray(known[name]) for name in of]).T


def recalibrated_response(
    economies: Economies, equilibrium: Equilibrium, of: Sequence[str], wrt: Sequence[str]
) -> Response:
    """The chain rule: inputs to parameters through the optimum, parameters to outcomes through the solver."""
    fit, names = economies.require_fit("Recalibrating"), list(economies.model.parameters)
    everything = parameter_slopes(fit, wrt)
    through = everything[:, :, [list(fit.model.parameters).index(name) for name in names]]
    slopes = {name: through[:, :, i] for i, name in enumerate(names)}
    if outcomes := [name for name in of if name in equilibrium._results]:
        direct = outcome_slopes(equilibrium, outcomes) * economies.unchanged()[:, None]
        chained = np.einsum("grop,grpsi->ogrsi", direct.reshape(*through.shape[:2], *direct.shape[1:]), through)
        slopes |= zip(outcomes, chained, strict=True)
    return Response(result_values(economies, equilibrium, of), np.stack([slopes[name] for name in of], axis=2))


def result_names(economies: Economies, names: Names) -> list[str]:
    """Those asked for, checked; by default the calibrated parameters, then the outcomes."""
    calibrated = calibrated_names(economies.require_fit("Recalibrating"))
    known = [name for name in calibrated if name in economies.model.parameters]
    system = system_of(economies.model)
    default = list(dict.fromkeys([*known, *system.outcome_names]))
    return pick(names, [*known, *system.result_names], "outcome or calibrated parameter", default)


def input_names(economies: Economies, names: Names) -> list[str]:
    """Data and assumed parameters, checked. A calibrated parameter is no input."""
    fit = economies.require_fit("Recalibrating")
    inputs = list(input_values(fit))
    for name in pick(names, [*inputs, *calibrated_names(fit)], "data column or assumed parameter", inputs):
        if name not in inputs:
            raise InputError(
                f"{name} is calibrated, so recalibrating would undo a change. Fix it, or do not recalibrate."
            )
    return pick(names, inputs, "input")


def sensitivity(economies: Economies, of: Names, wrt: Names, recalibrate: bool) -> pd.DataFrame:
    model, system, labels = economies.model, system_of(economies.model), economies.labels
    if recalibrate:
        of, wrt = result_names(economies, of), input_names(economies, wrt)
        equilibrium = solve(model, economies.params)
        values, slopes = recalibrated_response(economies, equilibrium, of, wrt)
        inputs = input_values(economies.require_fit("Recalibrating"))
        levels = np.array([inputs[name] for name in wrt]).T.reshape(len(slopes), 1, 1, -1, len(wrt))
        # A plain name moves in every row at once, which is all that can matter unless rows share parameters.
        moves = [a.reshape(len(labels), len(of), -1, len(wrt)) for a in (slopes, slopes * levels)]
        derivative, scaled = (a.sum(axis=2) for a in moves)
        if slopes.shape[1] > 1:
            each = [a.reshape(len(labels), len(of), -1) for a in moves]
            derivative, scaled = np.dstack([derivative, each[0]]), np.dstack([scaled, each[1]])
            wrt = [*wrt, *(f"{name}@{label}" for label in labels for name in wrt)]
    else:
        active = [name for name in system.parameters if name not in system.idle]
        of = pick(of, system.result_names, "outcome (calibrated parameters need --recalibrate)", system.outcome_names)
        wrt = pick(wrt, list(system.parameters), "parameter (data need --recalibrate)", active)
        equilibrium = solve(model, economies.params)
        derivative = outcome_slopes(equilibrium, of, wrt)
        scaled = derivative * np.array([equilibrium.params.columns[name] for name in wrt]).T[:, None]
        values = equilibrium.matrix(of)

    undefined = np.asarray(equilibrium.converged) & ~np.isfinite(derivative).all(axis=(1, 2))
    text = "some derivatives do not exist, because the equilibrium or the calibration is not locally unique"
    warn(*map(Failure, about_rows(labels, {text: undefined})))
    frame = long_frame({model.label: labels, "of": of, "wrt": wrt})
    # A zero has no elasticity, nor has what is only rounding error beside the outcome's own response.
    noise = (
        np.minimum(1e-13, 1e3 * resolution(equilibrium, of)) if np.any((values != 0) & (abs(values) <= 1e-13)) else 0
    )
    nonzero = np.where(np.abs(values) > noise, values, np.nan)
    return frame.assign(derivative=derivative.ravel() + 0.0, elasticity=(scaled / nonzero[..., None]).ravel() + 0.0)


def long_frame(axes: dict[str, Sequence[Any]]) -> pd.DataFrame:
    """One row for each entry of an array with these axes."""
    index = np.indices([len(values) for values in axes.values()]).reshape(len(axes), -1)
    return pd.DataFrame({name: np.asarray(values)[i] for (name, values), i in zip(axes.items(), index, strict=True)})
