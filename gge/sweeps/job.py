"""One sweep as a value that can travel to a worker, and the computation of one chunk of it."""

import threading
from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import pyarrow as pa

from gge.analysis.calibration.fit import refit
from gge.analysis.economies import Economies
from gge.analysis.inference import repeated
from gge.analysis.sensitivity import outcome_slopes, recalibrated_response, result_values
from gge.analysis.solve import point_of, solve_quietly
from gge.batching import block_size
from gge.solver.status import STATUS_NAMES
from gge.sweeps.design import Design
from gge.sweeps.devices import local_devices
from gge.sweeps.kernel import Economy, Shape, compiled_kernel
from gge.sweeps.predictor import Predictor
from gge.system import ON_REQUEST, system_of
from gge.table import Params, put_rows, take_rows

_compiling = threading.Lock()


class Solved(NamedTuple):
    """Results for rows in the order [draw, economy]."""

    status: np.ndarray
    columns: list[np.ndarray]
    cautions: Counter[str]


class Tally(NamedTuple):
    """How many rows have each status, and how many each of the model's cautions applies to."""

    statuses: dict[str, int]
    cautions: dict[str, int]


@dataclass(frozen=True, eq=False)
class Job:
    economies: Economies
    design: Design
    of: tuple[str, ...]
    recalibrate: bool
    derivatives: bool
    device: str | None
    chunk_draws: int
    predictor: Predictor | None = None

    @property
    def chunks(self) -> int:
        return -(-self.design.draws // self.chunk_draws)

    def draws_in(self, chunk: int) -> range:
        return range(chunk * self.chunk_draws, min((chunk + 1) * self.chunk_draws, self.design.draws))

    @property
    def varied_columns(self) -> list[str]:
        """A varied observation has the name of the outcome that is fitted to it, so it takes a prefix."""
        return [f"data_{name}" if name in self.of else name for name in self.design.names]

    @property
    def result_columns(self) -> list[str]:
        slopes = [f"d_{of}_d_{wrt}" for of in self.of for wrt in self.design.names] if self.derivatives else []
        return [*self.of, *slopes]

    def table(self, chunk: int) -> tuple[pa.Table, Tally]:
        draws, labels = self.draws_in(chunk), self.economies.labels
        numbers = np.arange(draws.start, draws.stop)
        points = self.design.points(numbers)
        solved = self.solve(points)

        def by_row(by_draw: np.ndarray) -> np.ndarray:
            return np.repeat(by_draw, len(labels)) if len(labels) > 1 else by_draw

        economy = np.tile(np.arange(len(labels), dtype=np.int32), len(numbers))
        columns = {"draw": by_row(numbers), self.economies.model.label: _coded(economy, labels)}
        columns |= zip(self.varied_columns, map(by_row, points), strict=True)
        columns["status"] = _coded(solved.status.astype(np.int8, copy=False), STATUS_NAMES)
        columns |= zip(self.result_columns, solved.columns, strict=True)
        for name in set(self.of) & set(ON_REQUEST) - set(system_of(self.economies.model).outcome_names):
            columns[name] = columns[name] == 1
        counts = {STATUS_NAMES[code]: int(n) for code, n in enumerate(np.bincount(solved.status)) if n}
        schema = pa.schema(
            [pa.field(k, getattr(v, "type", None) or pa.from_numpy_dtype(v.dtype), False) for k, v in columns.items()]
        )
        return pa.table(columns, schema), Tally(counts, dict(+solved.cautions))

    def solve(self, points: np.ndarray) -> Solved:
        """Every economy at each of the points, given as [name, point]."""
        count = len(self.economies.labels)
        if self.recalibrate:
            return self._recalibrated(points)
        if self.predictor is None:
            return self._carefully(points, np.arange(points.shape[1] * count))
        solved = self._predicted(self.predictor, points)
        if len(hard := np.flatnonzero(solved.status)):
            again = self._carefully(points, hard)
            columns = [np.require(column, requirements="W") for column in (solved.status, *solved.columns)]
            put_rows(columns, hard, [again.status, *again.columns])
            return Solved(columns[0], columns[1:], solved.cautions + again.cautions)
        return solved

    def _carefully(self, points: np.ndarray, rows: np.ndarray) -> Solved:
        """These rows exactly as `gge.solve` would."""
        draw, economy = np.divmod(rows, len(self.economies.labels))
        model, names = self.economies.model, self.design.names
        params: Params = self.economies.params.take(economy).replace(**dict(zip(names, points[:, draw], strict=True)))
        equilibrium, cautions = solve_quietly(model, params)
        columns = list(equilibrium.matrix(self.of).T)
        if self.derivatives:
            slopes = outcome_slopes(equilibrium, self.of, names)
            columns += list(slopes.reshape(len(rows), -1).T)
        return Solved(np.asarray(equilibrium.status), columns, _counted(cautions))

    def _recalibrated(self, points: np.ndarray) -> Solved:
        names, count = self.design.names, len(self.economies.labels)
        changes = dict(zip(names, np.repeat(points, count, axis=1), strict=True))
        fit = refit(self.economies.require_fit("Recalibrating"), points.shape[1], changes)
        economies = repeated(self.economies, fit)
        equilibrium, cautions = solve_quietly(economies.model, economies.params)
        status = np.asarray(np.where(fit.converged, equilibrium.status, fit.status))
        columns = list(result_values(economies, equilibrium, self.of).T)
        if self.derivatives:
            slopes = recalibrated_response(economies, equilibrium, self.of, names).slopes.sum(axis=3)
            columns += list(slopes.reshape(len(status), -1).T)
        return Solved(status, [np.where(status == 0, column, np.nan) for column in columns], _counted(cautions))

    def _predicted(self, predictor: Predictor, points: np.ndarray) -> Solved:
        system, devices = system_of(self.economies.model), local_devices(self.device)
        shape = Shape(system, self.design.names, self.of, predictor.degree, predictor.chord_steps, devices)
        # Always a whole chunk's shape, so that the last chunk compiles nothing new.
        share = -(-self.chunk_draws // len(devices))
        # Chord steps hold no Jacobians, so twice the lanes fit the cache.
        lanes = min(block_size(system.size, devices[0].platform) * (1 if predictor.chord_steps is None else 2), share)
        size = (len(devices) * -(-share // lanes), len(points), lanes)
        padded = np.pad(points, [(0, 0), (0, size[0] * lanes - points.shape[1])], mode="edge")
        blocks = np.ascontiguousarray(padded.reshape(len(points), -1, lanes).swapaxes(0, 1))

        p, results = point_of(system, self.economies.params), []
        for row in range(len(self.economies.labels)):
            own = {name: np.asarray(column)[row] for name, column in p.items()}
            economy = Economy(own, take_rows(predictor.fitted, row), self.design.box)
            with _compiling:
                kernel = compiled_kernel(shape, economy, size)
            results.append(kernel(economy, blocks))

        def interleaved(*by_economy: Any) -> np.ndarray:
            flat = [np.asarray(a).reshape(-1)[: points.shape[1]] for a in by_economy]
            return np.stack(flat, axis=1).reshape(-1) if len(flat) > 1 else flat[0]

        status, columns, cautions = jax.tree.map(interleaved, *results)
        return Solved(status, columns, _counted({text: on & (status == 0) for text, on in cautions.items()}))


def _counted(cautions: dict[str, Any]) -> Counter[str]:
    return Counter({text: int(np.sum(on)) for text, on in cautions.items()})


def _coded(codes: np.ndarray, names: tuple[str, ...]) -> pa.DictionaryArray:
    return pa.DictionaryArray.from_arrays(codes, pa.array(names, pa.string()))
