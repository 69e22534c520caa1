"""The value of an instrument that brings an outcome to a given level.

The search walks away from the present value in both directions until the outcome crosses the level. That
finds the nearest solution, passes over flat stretches such as corners, and can say how far the outcome got.
"""

import numpy as np
import pandas as pd

from gge import progress
from gge.analysis.economies import Economies
from gge.analysis.messages import about_failures, about_rows
from gge.analysis.solve import Equilibrium, anchored, solve, solve_quietly
from gge.errors import InputError, require_known, warn
from gge.model import Model
from gge.solver.status import Status, status_names
from gge.system import system_of
from gge.table import Params, Table, put_rows, take_rows

#: Strides, in the log or logit of an instrument with a bounded range; else in multiples of its size.
_FIRST_STRIDE, _LONGEST_STRIDE, _SHORTEST_STRIDE = 0.05, 0.5, 1e-3
_EDGE = 25.0
_MOST_STRIDES = 120
_TOLERANCE = 1e-9
_MOST_RANGES_SHOWN = 8


class _Walk:
    """Two walkers for each economy: one down, one up."""

    def __init__(self, model: Model, start: Equilibrium, instrument: str, outcome: str, level: np.ndarray) -> None:
        self.model, self.instrument, self.outcome = model, instrument, outcome
        self.allowed = model.parameters[instrument].allowed
        self.bounded = np.isfinite([self.allowed.low, self.allowed.high]).any()
        self.count = len(level)
        self.economy = np.tile(np.arange(self.count), 2)
        self.params, self.level = anchored(start).take(self.economy), level[self.economy]
        self.u = np.array(self.allowed.to_real(self.params.columns[instrument]))
        self.u = np.clip(self.u, -_EDGE, _EDGE) if self.bounded else self.u
        self.miss = np.asarray(start.outcomes[outcome])[self.economy] - self.level
        self.lowest, self.highest = self.miss + self.level, self.miss + self.level  # outcomes seen
        self.beyond = np.where(self.met(self.miss), self.u, np.nan)  # a point past the level

    def met(self, miss: np.ndarray, lanes: slice | np.ndarray = slice(None)) -> np.ndarray:
        return np.abs(miss) <= _TOLERANCE * np.maximum(np.abs(self.level[lanes]), 1e-3)

    def at(self, u: np.ndarray, lanes: np.ndarray) -> tuple[Params, np.ndarray]:
        moved = self.params.take(lanes).replace(**{self.instrument: np.asarray(self.allowed.from_real(u))})
        equilibrium = solve_quietly(self.model, moved, quick=True)[0]
        return anchored(equilibrium), np.asarray(equilibrium.outcomes[self.outcome]) - self.level[lanes]

    def run(self) -> None:
        direction, stride = np.repeat([-1.0, 1.0], self.count), np.full(2 * self.count, _FIRST_STRIDE)
        for _ in range(_MOST_STRIDES):
            crossed = np.tile(np.isfinite(self.beyond).reshape(2, -1).any(axis=0), 2)
            inside = direction * self.u < (_EDGE if self.bounded else 1e12)
            lanes = np.flatnonzero(~crossed & inside & np.isfinite(self.miss) & (stride > _SHORTEST_STRIDE))
            if not len(lanes):
                return
            size = 1.0 if self.bounded else np.maximum(np.abs(self.u[lanes]), 1.0)
            u = self.u[lanes] + direction[lanes] * stride[lanes] * size
            params, miss = self.at(u, lanes)
            self.lowest[lanes] = np.fmin(self.lowest[lanes], miss + self.level[lanes])
            self.highest[lanes] = np.fmax(self.highest[lanes], miss + self.level[lanes])
            crossing = (miss * self.miss[lanes] < 0) | self.met(miss, lanes)
            self.beyond[lanes[crossing]] = u[crossing]
            on = np.isfinite(miss) & ~crossing
            self.u[lanes[on]], self.miss[lanes[on]] = u[on], miss[on]
            put_rows(self.params, lanes[on], take_rows(params, on))
            stride[lanes] = np.where(on, np.minimum(1.5 * stride[lanes], _LONGEST_STRIDE), stride[lanes] / 4)


def target(economies: Economies, instrument: str, outcome: str, level: float | np.ndarray) -> pd.DataFrame:
    from scipy.optimize import elementwise

    model, system, labels = economies.model, system_of(economies.model), economies.labels
    require_known([instrument], system.parameters, "parameter")
    require_known([outcome], system.outcome_names, "outcome")
    if instrument in system.idle:
        raise InputError(f"{instrument} has no effect in {model!r}. Choose another instrument or other options.")
    levels = Table({"level": np.nan}, labels, model.label).replace(level=level).columns["level"]
    if not np.isfinite(levels).all():
        raise InputError("The level must be a finite number for every economy.")
    start = solve(model, economies.params)
    with progress.task("Searching"):
        walk = _Walk(model, start, instrument, outcome, levels)
        walk.run()
        lanes = np.isfinite(walk.beyond).reshape(2, -1).argmax(axis=0) * len(labels) + np.arange(len(labels))
        u = walk.beyond[lanes]
        if len(found := np.flatnonzero(np.isfinite(u))):
            ends = np.sort([walk.u[lanes[found]], u[found]], axis=0)
            root = elementwise.find_root(
                lambda u, lane: walk.at(u, lane.astype(int))[1],
                tuple(ends),
                args=(lanes[found],),
                tolerances={"xatol": 1e-13, "xrtol": 1e-13},
            )
            u[found] = np.where(np.isfinite(root.x), root.x, u[found])

    params, miss = walk.at(u, lanes)
    reached = walk.met(miss, lanes)  # false also where the outcome jumps over the level
    status = np.where(start.converged, np.where(reached, Status.CONVERGED, Status.UNREACHABLE), start.status)
    warn(*about_failures(labels, np.where(start.converged, status, 0)))
    for row in np.flatnonzero(status == Status.UNREACHABLE)[:_MOST_RANGES_SHOWN]:
        low, high = walk.lowest[walk.economy == row].min(), walk.highest[walk.economy == row].max()
        warn(f"{labels[row]}: over the values of {instrument} tried, {outcome} ran from {low:.4g} to {high:.4g}.")
    value = np.where(reached, params.columns[instrument], np.nan)
    end, cautions = solve_quietly(model, params.replace(**{instrument: value}))
    warn(*about_rows(labels, cautions))
    frame = end.to_frame().drop(columns=instrument, errors="ignore").assign(status=status_names(status))
    frame.insert(2, instrument, value)
    frame.insert(3, f"{instrument}_before", np.asarray(start.params.columns[instrument]))
    return frame
