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
from gge.sweeps.design import Design, Sobol
from gge.system import Point, System
from gge.table import Params, backend, take_rows

_DRAWS_A_PILOT_POINT = 16
_LARGEST_PILOT = 3072
_POINTS_A_TERM = 4
#: Terms for a smooth equilibrium, for one with kinks, which more terms would not help, and for the inverse.
_MOST_TERMS, _MOST_ROUGH_TERMS, _MOST_INVERSE_TERMS = 500, 220, 40
_HIGHEST_DEGREE = 12
#: Predictions err by more than single precision does, and in it they cost a quarter.
_SINGLE = np.float32
#: Above this many unknowns, predicting an inverse costs more than Newton's own.
_MOST_UNKNOWNS = 24
_MOST_CHORD_STEPS = 6
#: What a point that the chord steps leave unsolved costs, and what Newton costs, in chord steps.
_COST_OF_A_MISS, _COST_OF_NEWTON = 40, 16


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


def _least_squares(basis: np.ndarray, values: Any) -> np.ndarray:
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


def _pilot(design: Design, size: int, held_out: np.ndarray) -> np.ndarray:
    random = np.random.default_rng(0)
    points = design.points(random.integers(design.draws, size=size))
    if isinstance(design, Sobol):  # in a full box, fitting on points that crowd the edges evens out the error
        unit = (1 - np.cos(np.pi * random.random(points.shape))) / 2
        points = np.where(held_out, points, design.box[0, :, None] + unit * np.ptp(design.box, axis=0)[:, None])
    return points


def _unsolved_by_step(system: System, u: np.ndarray, inverse: np.ndarray, p: Point) -> np.ndarray:
    """The share of these points that 0, 1, 2, ... chord steps leave unsolved."""
    shares = []
    for _ in range(_MOST_CHORD_STEPS + 1):
        u, gap, norm, _ = _linearised(system)((u, p))
        shares.append(np.mean(norm > TOLERANCE))
        u = u - np.einsum("nij,nj->ni", inverse, gap)
    return np.array(shares)


def learn(system: System, base: Params, design: Design) -> Predictor | None:
    """None if the sweep is too small to repay a pilot."""
    size = min(design.draws // _DRAWS_A_PILOT_POINT, _LARGEST_PILOT)
    if size < 128:
        return None
    held_out = np.arange(size) < size // 6
    points = _pilot(design, size, held_out)
    most = min(int((~held_out).sum()) // _POINTS_A_TERM, _MOST_TERMS)
    (degree, _), (rough_degree, rough), (_, few) = (
        _count_terms(len(points), min(most, limit)) for limit in (most, _MOST_ROUGH_TERMS, _MOST_INVERSE_TERMS)
    )
    basis = terms(centred(points, design.box), degree)
    smooth = system.size <= _MOST_UNKNOWNS
    rough_roots, roots, inverses, cost = [], [], [], np.zeros(_MOST_CHORD_STEPS + 1)
    for economy in range(len(base)):
        params = base.take([economy]).replace(**dict(zip(design.names, points, strict=True)))
        p = point_of(system, params)
        found = locator_of(system).locate(p, params.anchor, quick=True)
        known, unseen = (found.status == 0) & ~held_out, (found.status == 0) & held_out
        rough_roots.append(_least_squares(basis[:rough, known], found.x[known]))
        if smooth := smooth and bool(unseen.any()):
            inverse = np.nan_to_num(_linearised(system)((found.x, p))[3], posinf=0, neginf=0).reshape(size, -1)
            roots.append(_least_squares(basis[:, known], found.x[known]))
            inverses.append(_least_squares(basis[:few, known], inverse[known]))
            steps = (inverses[-1] @ basis[:few, unseen]).T.reshape(-1, system.size, system.size)
            unsolved = _unsolved_by_step(system, (roots[-1] @ basis[:, unseen]).T, steps, take_rows(p, unseen))
            cost += np.arange(len(cost)) + _COST_OF_A_MISS * unsolved
            smooth = cost.min() < _COST_OF_NEWTON * (economy + 1)
    if smooth:
        return Predictor(degree, np.array(roots, _SINGLE), np.array(inverses, _SINGLE), int(cost.argmin()))
    return Predictor(rough_degree, np.array(rough_roots, _SINGLE), np.zeros((len(base), 0, 0), _SINGLE), None)
