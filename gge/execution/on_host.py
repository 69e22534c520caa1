"""Plain arithmetic on scalars, run by NumPy for many rows. Checking a table then waits for no compiler."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr, JaxprEqn

_SAME_NAME = ("add", "abs", "exp", "log", "log1p", "sqrt")
_OPERATIONS: dict[str, Callable[..., np.ndarray]] = {name: getattr(np, name) for name in _SAME_NAME} | {
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "pow": np.power,
    "max": np.maximum,
    "min": np.minimum,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "is_finite": np.isfinite,
    "select_n": lambda which, *cases: np.choose(np.asarray(which, int), cases),
    "convert_element_type": np.asarray,  # every result is given its type below
}


def _operation(step: "JaxprEqn") -> Callable[..., np.ndarray] | None:
    if step.primitive.name == "integer_pow":
        return functools.partial(lambda y, x: x**y, step.params["y"])
    return _OPERATIONS.get(step.primitive.name)


def is_plain(program: "ClosedJaxpr") -> bool:
    body = program.jaxpr
    scalars = all(not v.aval.shape for step in body.eqns for v in (*step.invars, *step.outvars))
    known = all(is_plain(s.params["jaxpr"]) if s.primitive.name == "jit" else _operation(s) for s in body.eqns)
    return scalars and known and not body.constvars and all(not v.aval.shape for v in body.outvars)


def evaluated(program: "ClosedJaxpr", inputs: Sequence[ArrayLike]) -> list[ArrayLike]:
    """The results of a program that `is_plain`, where each input is a number or has one for each row."""
    known = dict(zip(program.jaxpr.invars, inputs, strict=True))

    def read(name: Any) -> ArrayLike:
        return np.asarray(name.val, name.aval.dtype) if hasattr(name, "val") else known[name]

    with np.errstate(all="ignore"):
        for step in program.jaxpr.eqns:
            arguments, operation = list(map(read, step.invars)), _operation(step)
            results = [operation(*arguments)] if operation else evaluated(step.params["jaxpr"], arguments)
            known |= {v: np.asarray(a).astype(v.aval.dtype) for v, a in zip(step.outvars, results, strict=True)}
    return list(map(read, program.jaxpr.outvars))
