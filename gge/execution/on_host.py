"""Plain arithmetic, run by NumPy for many rows. Checking a table then waits for no compiler.

Every value has a first axis for the rows, of length one if it is the same in all.
"""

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


def _spread(a: np.ndarray, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: object) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, a.shape[1:], strict=True))
    return np.broadcast_to(a.reshape(len(a), *(sizes.get(axis, 1) for axis in range(len(shape)))), (len(a), *shape))


def _sliced(
    a: np.ndarray, start_indices: Sequence[int], limit_indices: Sequence[int], strides: Sequence[int] | None
) -> np.ndarray:
    return a[:, *map(slice, start_indices, limit_indices, strides or [1] * len(start_indices))]


def _for_all_rows(parts: Sequence[np.ndarray]) -> list[np.ndarray]:
    return [np.broadcast_to(a, (max(map(len, parts)), *a.shape[1:])) for a in parts]


#: These take the step's own parameters, whose axes do not count the rows'.
_OVER_AXES: dict[str, Callable[..., np.ndarray]] = {
    "broadcast_in_dim": _spread,
    "slice": _sliced,
    "reshape": lambda a, new_sizes, **_: a.reshape(len(a), *new_sizes),
    "squeeze": lambda a, dimensions: a.squeeze(tuple(axis + 1 for axis in dimensions)),
    "reduce_sum": lambda a, axes, **_: a.sum(tuple(axis + 1 for axis in axes)),
    "stack": lambda *parts, axis: np.stack(_for_all_rows(parts), axis + 1),
    "unstack": lambda a, axis: np.moveaxis(a, axis + 1, 0),
    "concatenate": lambda *parts, dimension: np.concatenate(_for_all_rows(parts), dimension + 1),
}


def _elementwise(operation: Callable[..., np.ndarray], *arguments: np.ndarray) -> np.ndarray:
    rank = max(a.ndim for a in arguments)
    return operation(*(a.reshape(a.shape + (1,) * (rank - a.ndim)) for a in arguments))


def _operation(step: "JaxprEqn") -> Callable[..., np.ndarray] | None:
    name = step.primitive.name
    if name == "integer_pow":
        return lambda x: x ** step.params["y"]
    if name in _OPERATIONS:
        return functools.partial(_elementwise, _OPERATIONS[name])
    transposes = name == "reshape" and step.params["dimensions"] is not None
    return functools.partial(_OVER_AXES[name], **step.params) if name in _OVER_AXES and not transposes else None


def is_plain(program: "ClosedJaxpr") -> bool:
    steps = program.jaxpr.eqns
    known = all(is_plain(s.params["jaxpr"]) if s.primitive.name == "jit" else _operation(s) for s in steps)
    return known and not program.jaxpr.constvars


def evaluated(program: "ClosedJaxpr", inputs: Sequence[ArrayLike]) -> list[np.ndarray]:
    """The results of a program that `is_plain`, where each input is one value or has one for each row."""

    def by_row(value: ArrayLike, name: Any) -> np.ndarray:
        values = np.asarray(value)
        return values if values.ndim > len(name.aval.shape) else values[None]

    def read(name: Any) -> np.ndarray:
        return by_row(np.asarray(name.val, name.aval.dtype), name) if hasattr(name, "val") else known[name]

    known = {name: by_row(value, name) for name, value in zip(program.jaxpr.invars, inputs, strict=True)}
    with np.errstate(all="ignore"):
        for step in program.jaxpr.eqns:
            arguments, operation = list(map(read, step.invars)), _operation(step)
            found = operation(*arguments) if operation else evaluated(step.params["jaxpr"], arguments)
            results = found if step.primitive.multiple_results else [found]
            known |= {v: np.asarray(a).astype(v.aval.dtype) for v, a in zip(step.outvars, results, strict=True)}
    return list(map(read, program.jaxpr.outvars))
