"""What the user gave a calibration that has no effect on it, and so must not pass in silence."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gge.analysis.calibration.fit import Fit
from gge.declarations import Setup
from gge.errors import listing
from gge.model import Named
from gge.schema import recorded_names
from gge.table import is_traced


def without_effect(fit: Fit, setup: Setup, method: Any, asked: Named) -> Iterator[str]:
    """`asked` has the keywords of `calibrate` that the user gave."""
    problem, declared = fit._problem, fit._problem.declared

    def any_of(names: tuple[str, ...], why: str) -> Iterator[str]:
        if given := [name for name in names if name in asked]:
            yield f"{listing(given)}: no effect, {why}."

    if not problem.free:
        yield from any_of(("starts", "seed", "max_steps"), "as no parameter is free")
    elif method == "closed-form":
        yield from any_of(("start", "starts", "seed", "max_steps"), "as the closed form needs no search")
    elif "starts" not in asked:
        yield from any_of(("seed",), "as there is only one start. Add --starts N")
    if not problem.overidentified and not is_traced(fit.status) and np.all(fit.converged):
        yield from any_of(("loss", "errors"), "as every target is met")
        if (
            set(asked.get("weights", ())) & set(problem.targets)
            and not is_traced(fit._inputs.weights)
            and np.all(fit._inputs.weights > 0)
        ):
            yield "weights: no effect, as every target is met."
    if len(fit.data) == 1:
        yield from any_of(("pool",), "as there is only one row")

    in_use = declared.moments.reads() | declared.measured.reads() | set(problem.targets)
    idle = [
        k
        for k in asked.get("fix", ())
        if k in declared.idle and k not in problem.system.parameters.keys() - problem.system.idle and k not in in_use
    ]
    if idle:
        yield f"{listing(idle)}: fixed, but without effect in {fit.model!r}."
    if overridden := [k for k in setup.fix if k in fit.data and k not in (*asked.get("fix", ()), *problem.targets)]:
        yield f"The setup fixes {listing(overridden)}, so the data's column of that name has no effect."
    if read_off := sorted(recorded_names(fit.model) & set(fit.data)):
        yield f"{listing(read_off)} is read off the calibrated equilibrium, so the data's column has no effect."
