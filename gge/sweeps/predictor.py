"""Good starting points for a sweep, learnt from a small pilot of its own points.

A polynomial in the varied parameters predicts the equilibrium, and a lower one the inverse Jacobian. They
only choose where the search starts and how it steps: success is still judged on the true residual.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from gge.analysis.locate import locator_of
from gge.analysis.solve import point_of
from gge.batching import Batched, block_size
from gge.solver.bounds import project, residual_norm, violation
from gge.solver.implicit import linearise
from gge.solver.linear import invert
from gge.solver.search import TOLERANCE
from gge.sweeps.design import Design
from gge.system import Point, System
from gge.table import Params, backend

_DRAWS_A_PILOT_POINT = 16
_LARGEST_PILOT = 3072
_POINTS_A_TERM = 4
_MOST_TERMS, _MOST_INVERSE_TERMS, _HIGHEST_DEGREE = 500, 40, 12
#: Above this many unknowns, predicting an inverse costs more than Newton's own.
_MOST_UNKNOWNS = 24
_MOST_CHORD_STEPS = 6
#: What a point that the chord steps leave unsolved costs, and what Newton costs, in chord steps.
_COST_OF_A_MISS, _COST_OF_NEWTON = 30, 10


class Predictor(NamedTuple):
    degree: int
    roots: np.ndarray  # [economy, unknown, term]
    inverses: np.ndarray  # [economy, unknown x unknown, term]
    chord_steps: int | None  # None where the predictions are too rough, and Newton is used


def terms(z: Any, degree: int) -> Any:
    """All monomials up to `degree` of z = [name, point], lowest degree first."""
    xp = backend(z)
    levels, starts = [xp.ones_like(z[:1])], [0] * len(z)
    for _ in range(degree):
        parts = [levels[-1][start:] * z[j] for j, start in enumerate(starts)]
        starts = [sum(map(len, parts[:j])) for j in range(len(z))]
        levels.append(xp.concatenate(parts))
    return xp.concatenate(levels)


def centred(points: Any, box: Any) -> Any:
    """The box mapped to [-1, 1]."""
    half = (box[1] - box[0]) / 2
    return (points - (box[0] + half)[:, None]) / (half + (half == 0))[:, None]


def _count_terms(names: int, most: int) -> tuple[int, int]:
    degree = max(d for d in range(_HIGHEST_DEGREE + 1) if math.comb(names + d, d) <= max(most, 1))
    return degree, math.comb(names + degree, degree)


def _least_squares(basis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Ridged normal equations, refined twice to win back the digits that squaring loses."""
    from scipy.linalg import cho_factor, cho_solve

    normal = basis @ basis.T
    factor = cho_factor(normal + 1e-13 * (np.trace(normal) + 1) * np.eye(len(normal)) / 10)
    fitted = np.zeros((len(basis), values.shape[1]))
    for _ in range(3):
        fitted += cho_solve(factor, basis @ (values - basis.T @ fitted))
    return fitted.T


@functools.lru_cache(maxsize=64)
def _linearised(system: System) -> Batched:
    def one(row: tuple[jax.Array, Point], _: Any) -> tuple[jax.Array, ...]:
        u, p = project(row[0], system.bounds), row[1]
        value, jacobian = linearise(lambda u: system.residual(u, p), u, system.bounds)
        return u, violation(u, value, system.bounds), residual_norm(u, value, system.bounds), invert(jacobian)

    return Batched(one, block_size(system.size), "Preparing")


def learn(system: System, base: Params, design: Design) -> Predictor | None:
    """None if the sweep is too small to repay a pilot."""
    size = min(design.draws // _DRAWS_A_PILOT_POINT, _LARGEST_PILOT)
    if size < 128:
        return None
    points = design.points(np.random.default_rng(0).integers(design.draws, size=size))
    held_out = np.arange(size) < size // 6
    degree, count = _count_terms(len(points), min(int((~held_out).sum()) // _POINTS_A_TERM, _MOST_TERMS))
    basis, few = (
        terms(centred(points, design.box), degree),
        min(_count_terms(len(points), _MOST_INVERSE_TERMS)[1], count),
    )
    roots, inverses, unsolved = [], [], []
    for economy in range(len(base)):
        params = base.take([economy]).replace(**dict(zip(design.names, points, strict=True)))
        p = point_of(system, params)
        found = locator_of(system).locate(p, params.anchor, quick=True)
        known = (found.status == 0) & ~held_out
        roots.append(_least_squares(basis[:, known], found.x[known]))
        if system.size > _MOST_UNKNOWNS:
            continue
        inverse = np.nan_to_num(_linearised(system)((found.x, p))[3], posinf=0, neginf=0).reshape(size, -1)
        inverses.append(_least_squares(basis[:few, known], inverse[known]))
        # Try the chord steps on the points that the fit has not seen.
        u, step = (
            (roots[-1] @ basis[:, held_out]).T,
            (inverses[-1] @ basis[:few, held_out]).T.reshape(-1, *[system.size] * 2),
        )
        trial = {name: column[held_out] for name, column in p.items()}
        for _ in range(_MOST_CHORD_STEPS + 1):
            u, gap, norm, _ = _linearised(system)((u, trial))
            unsolved.append(np.mean((norm > TOLERANCE) & (found.status[held_out] == 0)))
            u = u - np.einsum("nij,nj->ni", step, gap)
    if inverses:
        cost = np.arange(_MOST_CHORD_STEPS + 1) + _COST_OF_A_MISS * np.reshape(
            unsolved, (len(base), -1)
        ).mean(axis=0)
        if cost.min() < _COST_OF_NEWTON:
            return Predictor(degree, np.array(roots), np.array(inverses), int(cost.argmin()))
    return Predictor(degree, np.array(roots), np.zeros((len(base), 0, 0)), None)
