"""Transition paths: one date's equilibrium after another, each inheriting the states that the last hands on."""

import functools
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from gge.analysis.economies import Economies
from gge.equilibrium.messages import about_failures, refuse_invalid
from gge.equilibrium.solve import Equilibrium, point_of, solve, solve_quietly
from gge.errors import InputError, require_known, warn
from gge.execution.batching import Batched
from gge.execution.cost import Cost
from gge.modelling.display import ShownAsFrame
from gge.modelling.model import Model, Named, related
from gge.modelling.system import Point, System, as_floats, p_values, system_of, x_values
from gge.modelling.table import Array, Params, backend, is_traced
from gge.solver.implicit import contained
from gge.solver.status import Status, status_names

MOST_PERIODS = 10_000


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Transition(ShownAsFrame):
    """Outcomes as [economy, date]. From a date that fails onwards they are NaN, with that date's status."""

    outcomes: dict[str, Array]
    status: Array
    labels: tuple[str, ...] = field(metadata={"static": True})
    period: Model = field(metadata={"static": True})

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED

    def to_frame(self) -> pd.DataFrame:
        dates = self.status.shape[1]
        head = {self.period.label: np.repeat(self.labels, dates), "date": np.tile(range(dates), len(self.labels))}
        outcomes = {name: np.ravel(self.outcomes[name]) for name in system_of(self.period).outcome_names}
        return pd.DataFrame(head | {"status": status_names(self.status).ravel()} | outcomes)

    def _shown(self) -> pd.DataFrame:
        return self.to_frame()


@functools.lru_cache(maxsize=64)
def _handing_on(system: System) -> Batched:
    def states(args: tuple[Point, Point]) -> Point:
        return as_floats(system.model.next_states(x_values(args[0]), p_values(args[1])))

    return Batched(lambda row, _: contained(row[0], states, row[1:]), Cost(), "Solving")


def _next_states(equilibrium: Equilibrium) -> Point:
    p = point_of(system_of(equilibrium.model), equilibrium.params)
    return _handing_on(system_of(equilibrium.model))((equilibrium.converged, equilibrium.unknowns, p))


def transition(economies: Economies, initial: Named, periods: int) -> Transition:
    model, period, labels = economies.model, economies.model.period, economies.labels
    if period is None:
        raise InputError(f"{model.name} is static, so it has no transition. Use solve.")
    period = related(model, period)
    if not 1 <= periods <= MOST_PERIODS:
        raise InputError(f"The number of periods is {periods}. It must be in [1, {MOST_PERIODS:,}].")
    before = solve(model, economies.baseline)
    states = _next_states(before)
    require_known(initial, states, "state")
    after = point_of(system_of(model), economies.params)
    inherited = Params(after | states, labels, model.label).replace(**initial)
    refuse_invalid(period, inherited)
    first = inherited.columns

    def one_date(carried: tuple[Point, Array], _: Any) -> tuple[tuple[Point, Array], Any]:
        now = solve_quietly(period, Params(after | carried[0], labels, model.label))[0]
        status = backend((carried, now.status)).where(carried[1] == 0, now.status, carried[1]).astype(np.int32)
        return (_next_states(now), status), (now.outcomes, status)

    carried = ({name: first[name] for name in states}, before.status.astype(np.int32))
    if is_traced(first):
        outcomes, status = jax.tree.map(jnp.transpose, jax.lax.scan(one_date, carried, None, periods)[1])
    else:
        dates = []
        for _ in range(periods):
            carried, results = one_date(carried, None)
            dates.append(results)
        outcomes, status = jax.tree.map(lambda *by_date: np.stack(by_date, axis=1), *dates)
        warn(*about_failures(labels, np.where(before.converged, status[:, -1], 0)))
    return Transition(jax.tree.map(jnp.asarray, outcomes), status, labels, period)
