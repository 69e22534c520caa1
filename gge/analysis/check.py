"""The usual mistakes in a new model, each traced to an equation or an unknown."""

from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
import pandas as pd

from gge.analysis.calibration.request import chosen_setup
from gge.analysis.locate import IDENTITY_TOLERANCE, locator_of
from gge.errors import listing, require_known
from gge.loading import explain
from gge.model import Model, Values
from gge.schema import assumed_values, moment_names
from gge.solver.implicit import linearise
from gge.solver.status import Status
from gge.system import Point, System, system_of


def _declarations(system: System, p: Point) -> Iterator[str]:
    model = system.model
    for name, parameter in system.parameters.items():
        if not parameter.allowed.contains(parameter.value):
            yield f"the value of {name}, {parameter.value}, is outside {parameter.allowed}"
    for name, unknown in system.unknowns.items():
        if not np.all(unknown.allowed.contains(np.asarray(unknown.guess))):
            yield f"the guess for {name} is outside {unknown.allowed}"
    require_known((name for names in model.factors.values() for name in names), system.parameters, "parameter")


def _traceable(system: System, p: Point) -> Iterator[str]:
    model = system.model
    for function in (model.conditions, model.outcomes, model.identities, model.check_solution, model.cautions):
        system.shapes_of(function)
    jax.eval_shape(lambda p: (system.guess(p), model.check_parameters(Values(p))), p)
    row = dict.fromkeys(model.columns, np.float64(0)) | assumed_values(model)
    for hook in (model.check_data, model.moments, model.measured, model.start, model.closed_form):
        jax.eval_shape(lambda d, hook=hook: dict(hook(Values(d, "column"))), row)
    yield from ()


def _counts(system: System, p: Point) -> Iterator[str]:
    if len(system.condition_names) == system.size:  # else that has raised, naming both lists
        require_known(system.headline, system.outcome_names, "outcome")
    setup = chosen_setup(system.model)
    if len(setup.free) > len(setup.targets) and not setup.pool:
        yield f"there are more free parameters ({listing(setup.free)}) than targets ({listing(setup.targets)})"
    if lacking := [k for k in setup.targets if k not in system.model.columns and k not in moment_names(system.model)]:
        yield f"the target {listing(lacking)} has no entry in columns"


def _linearised(system: System, u: jax.Array | None, p: Point) -> tuple[np.ndarray, np.ndarray]:
    def at(u: jax.Array | None, p: Point) -> tuple[jax.Array, jax.Array]:
        return linearise(lambda u: system.residual(u, p), system.guess(p) if u is None else u, system.bounds)

    return jax.tree.map(np.asarray, jax.jit(at)(u, p))


def _named(names: Sequence[str], where: np.ndarray) -> str:
    return listing(np.array(names)[where])


def _finite(system: System, p: Point) -> Iterator[str]:
    value, jacobian = _linearised(system, None, p)
    if (broken := ~np.isfinite(value)).any():
        yield (
            f"the condition {_named(system.condition_names, broken)} is NaN or infinite at the guess. Look for "
            f"a log, power or division outside its domain, or change the guess"
        )
    elif (broken := ~np.isfinite(jacobian).all(axis=1)).any():
        yield f"the condition {_named(system.condition_names, broken)} has no finite slope at the guess; move the guess"


def _rank(system: System, jacobian: np.ndarray) -> Iterator[str]:
    for axis in (1, 0):  # units of conditions and of unknowns are arbitrary
        length = np.linalg.norm(jacobian, axis=axis, keepdims=True)
        jacobian = jacobian / np.where(length > 1e-13, length, np.inf)
    left, singular, right = np.linalg.svd(jacobian)
    if (flat := singular < 1e-8).any():
        conditions = _named(system.condition_names, np.linalg.norm(left[:, flat], axis=1) > 1e-3)
        unknowns = _named(system.names, np.linalg.norm(right[flat], axis=0) > 1e-3)
        yield (
            f"the Jacobian is singular: the conditions ({conditions}) are not independent, and leave the unknowns "
            f"({unknowns}) undetermined. If Walras' law makes one spare, move it to identities() and fix a numeraire"
        )


def _solution(system: System, p: Point) -> Iterator[str]:
    found = jax.tree.map(lambda a: a[0], locator_of(system).locate({k: np.array([v]) for k, v in p.items()}))
    status, model = Status(found.status), system.model
    value, jacobian = _linearised(system, found.x, p) if np.isfinite(found.x).all() else _linearised(system, None, p)
    if status == Status.INVALID_PARAMETERS:
        yield from (text for text, holds in model.check_parameters(Values(p)).items() if not holds)
    elif status not in (Status.CONVERGED, Status.IDENTITY_FAILED, Status.INADMISSIBLE):
        yield from _rank(system, _linearised(system, None, p)[1])
        worst = system.condition_names[int(np.argmax(np.abs(value)))]
        yield f"no equilibrium at the declared values ({status}); the condition furthest from zero is {worst}"
    else:
        yield from _rank(system, jacobian)
        for name, gap in system.at(model.identities, found.x, p).items():
            if not np.all(np.abs(gap) <= IDENTITY_TOLERANCE):
                yield (
                    f"the identity {name} is {np.max(np.abs(gap)):.3g}, not 0, where the conditions hold. If it is "
                    f"Walras' law, some income or spending is missing from a budget"
                )
        yield from (text for text, holds in system.at(model.check_solution, found.x, p).items() if not np.all(holds))
        yield from (
            f"the outcome {k} is not finite" for k, v in system.outcomes(found.x, p).items() if not np.isfinite(v)
        )


_CHECKS: dict[str, Callable[[System, Point], Iterator[str]]] = {
    "declarations": _declarations,
    "JAX can trace the code": _traceable,
    "counts and names": _counts,
    "finite at the start": _finite,
    "a regular solution that meets the identities": _solution,
}


def check(model: Model) -> pd.DataFrame:
    """Test a model at its declared values: a row for each check, with `result` ok, failed or skipped."""
    system, rows = system_of(model), list[tuple[str, str, str]]()
    for name, run in _CHECKS.items():
        if any(result != "ok" for _, result, _ in rows):
            rows.append((name, "skipped", ""))
            continue
        try:
            faults = list(run(system, system.defaults))
        except Exception as error:  # whatever the model's own code raises is a finding
            faults = [explain(error) or str(error)]
        rows.append((name, "failed" if faults else "ok", "; ".join(faults)))
    return pd.DataFrame(rows, columns=["check", "result", "detail"])
