"""What is amiss with a fit's parameters, in words."""

from collections.abc import Sequence

import jax
import numpy as np

from gge.calibration.grouping import Grouping
from gge.calibration.identification import WEAK, condition_number, diagnosis
from gge.calibration.problem import Problem
from gge.calibration.verdict import Optimum, at_the_edge
from gge.errors import listing
from gge.solver.status import Status

_WHY_ALL_FAIL = {
    Status.INVALID_DATA: "its data are impossible",
    Status.INFEASIBLE_START: "it has no equilibrium or no finite miss at the start",
}


def diagnoses(problem: Problem, grouping: Grouping, optimum: Optimum, labels: Sequence[str]) -> dict[str, np.ndarray]:
    """{text: the rows that it is about}."""
    optimum, arrow, found = jax.tree.map(np.asarray, optimum), problem.arrow, dict[str, np.ndarray]()
    rows, status = grouping.grouped(np.arange(len(labels))), optimum.status

    def note(text: str, where: np.ndarray) -> None:
        found.setdefault(text, np.zeros(len(labels), bool))[where] = True

    def name(group: int, slot: int) -> str:
        free = problem.free[arrow.place_of[slot]]
        return (
            free if problem.rows == 1 or free in problem.pool else f"{free}@{labels[rows[group, arrow.row_of[slot]]]}"
        )

    weak = (condition_number(arrow, optimum.effects, optimum.live) >= WEAK) | optimum.flat.any(axis=1)
    for group in np.flatnonzero((status == 0) & weak).tolist():
        names = [name(group, slot) for slot in range(problem.size)]
        note(diagnosis(arrow, optimum.effects[group], optimum.live[group], optimum.flat[group], names), rows[group])
    ran_off = at_the_edge(problem, optimum.theta, optimum.effects) & (status != 0)[:, None]
    at_edge = (ran_off | problem.at_an_end(optimum.theta)) & optimum.live & (status != Status.INVALID_DATA)[:, None]
    for group in np.flatnonzero(at_edge.any(axis=1)).tolist():
        names = [name(group, slot) for slot in np.flatnonzero(at_edge[group]).tolist()]
        caveat = ", where the delta method does not hold" if status[group] == 0 else ""
        for some in names if problem.rows == 1 else [listing(names)]:
            note(f"{some} went to the edge of its range{caveat}", rows[group])
    for group in np.flatnonzero((status == Status.TARGETS_MISSED) & np.isfinite(optimum.misses).all(1)).tolist():
        seat, target = divmod(np.argmax(np.abs(optimum.misses[group])), len(problem.targets))
        note(f"the largest miss is in {problem.targets[target]}", rows[group, seat])
    for code, why in _WHY_ALL_FAIL.items() if problem.rows > 1 else ():
        faulty = optimum.faulty & (status == code)[:, None]
        note(f"{why}, so the rows that share its parameters fail too. Mend or drop it", rows[faulty])
    return found
