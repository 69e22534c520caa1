"""What the user gave a calibration that has no effect on it, and so must not pass in silence."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gge.calibration.fit import Fit
from gge.errors import listing
from gge.modelling.declarations import Setup
from gge.modelling.model import Named
from gge.modelling.schema import recorded_names
from gge.modelling.table import is_traced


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
        weights = fit._inputs.weights  # one of zero drops a target, which is an effect
        if asked.get("weights", {}).keys() & set(problem.targets) and not is_traced(weights) and np.all(weights > 0):
            yield "weights: no effect, as every target is met."
    if len(fit.data) == 1:
        yield from any_of(("pool",), "as there is only one row")

    in_use = declared.moments.reads() | declared.measured.reads() | set(problem.targets)
    idle = declared.idle - (problem.system.parameters.keys() - problem.system.idle) - in_use - recorded_names(fit.model)
    if fixed := [name for name in asked.get("fix", ()) if name in idle]:
        yield f"{listing(fixed)}: fixed, but without effect in {fit.model!r}."
    if columns := [name for name in fit.data if name in idle and not declared.parameters[name].from_data]:
        yield f"{listing(columns)}: in the data, but without effect in {fit.model!r}."
    if overridden := [k for k in setup.fix if k in fit.data and k not in (*asked.get("fix", ()), *problem.targets)]:
        yield f"The setup fixes {listing(overridden)}, so the data's column of that name has no effect."
    if read_off := sorted(recorded_names(fit.model) & set(fit.data)):
        yield f"{listing(read_off)} is read off the calibrated equilibrium, so the data's column has no effect."
