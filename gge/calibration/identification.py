"""Which parameters the targets cannot tell apart, from the Jacobian of the misses."""

from collections.abc import Sequence

import jax
import numpy as np

from gge.errors import listing
from gge.execution.tracing import (
    Array,
    unless_traced,
    xp,
)
from gge.solver.linear import svd

#: Condition numbers from which a direction counts as undetermined, and as weakly determined.
UNDETERMINED, WEAK = 1e9, 1e5
_PART_IN_DIRECTION = 1e-3


def _balanced(jacobian: Array) -> Array:
    """Columns of length one, since units are arbitrary, and padded to at least square."""
    jacobian = xp.where(xp.isfinite(jacobian), jacobian, 0.0)
    length = xp.sqrt(xp.sum(jacobian**2, axis=-2, keepdims=True))
    matters = length > 1e-11 * xp.max(length, axis=-1, keepdims=True, initial=1.0)
    balanced = xp.where(matters, jacobian / xp.where(matters, length, 1.0), 0.0)
    missing = max(jacobian.shape[-1] - jacobian.shape[-2], 0)
    return xp.pad(balanced, [(0, 0)] * (jacobian.ndim - 2) + [(0, missing), (0, 0)])


@unless_traced(lambda matrices: jax.vmap(svd)(matrices)[1])
def _singular_values(matrices: Array) -> Array:
    return np.linalg.svd(matrices, compute_uv=False)


def condition_number(jacobian: Array) -> Array:
    """For each of a batch of Jacobians."""
    if jacobian.shape[-1] == 0:
        return np.ones(jacobian.shape[:-2])
    singular = _singular_values(_balanced(jacobian))
    return xp.maximum(singular[..., 0], 1.0) / xp.maximum(singular[..., -1], 1e-300)


def diagnosis(jacobian: np.ndarray, names: Sequence[str]) -> str:
    """Names the parameters that have a part in the directions which leave the targets unmoved."""
    _, singular, directions = np.linalg.svd(_balanced(jacobian))
    undetermined = condition_number(jacobian) >= UNDETERMINED
    flat = directions[singular * (UNDETERMINED if undetermined else WEAK) <= max(singular[0], 1.0)]
    part = np.linalg.norm(flat, axis=0)
    involved = [name for name, size in zip(names, part, strict=True) if size > _PART_IN_DIRECTION]
    what = f"determine {involved[0]}" if len(involved) == 1 else f"tell apart {listing(involved, 30)}"
    if undetermined:
        return (
            f"the targets cannot {what}. The values shown are one of many that fit as well, and have no "
            f"derivatives or standard errors. Fix {len(flat)} of them, or add targets"
        )
    return f"the targets can hardly {what}: small changes in the data move the values far. Fix one, or add targets"
