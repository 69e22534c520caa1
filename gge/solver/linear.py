"""Linear solves for the search. Derivatives never use these: they go through pivoted LU."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve

from gge.solver.control import only_if

#: Up to this size, elimination across the batch beats one LAPACK call for each matrix.
_SMALL = 16


def _eliminate(matrices: jax.Array) -> jax.Array:
    """Gauss-Jordan inverses of shape (n, n, batch), without pivoting, so that the batch is the inner loop."""
    index = jnp.arange(len(matrices))

    def step(k: jax.Array, m: jax.Array) -> jax.Array:
        is_k = (index == k)[:, None]
        row = jnp.where(is_k, 1.0, m[k]) / m[k, k]
        return jnp.where(is_k[:, None], row, jnp.where(is_k, 0.0, m) - m[:, k][:, None] * row)

    return jax.lax.fori_loop(0, len(matrices), step, matrices)


@jax.custom_batching.custom_vmap
def _quick_inverse(matrix: jax.Array) -> jax.Array:
    return _eliminate(matrix[..., None])[..., 0]


@_quick_inverse.def_vmap
def _(size: int, batched: list[bool], matrices: jax.Array) -> tuple[jax.Array, bool]:
    return jnp.moveaxis(_eliminate(jnp.moveaxis(matrices, 0, -1)), -1, 0), True


def _times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return sum((matrix[:, j] * vector[j] for j in range(1, len(vector))), matrix[:, 0] * vector[0])


def factorise(matrix: jax.Array, b: jax.Array) -> tuple[jax.Array, Callable[[jax.Array], jax.Array]]:
    """The solution of `matrix @ x = b`, and a function that solves for other right-hand sides."""
    if len(matrix) > _SMALL:
        factors = lu_factor(matrix)
        return lu_solve(factors, b), lambda other: lu_solve(factors, other)
    inverse = _quick_inverse(matrix)
    x = _times(inverse, b)
    # Without pivoting the inverse can be wrong, so test it, and let LAPACK redo those that are.
    accurate = jnp.sum((_times(matrix, x) - b) ** 2) <= 1e-14 * jnp.sum(b**2)

    def pivoted(_: object) -> tuple[jax.Array, jax.Array]:
        better = jnp.linalg.inv(matrix)
        return better, _times(better, b)

    inverse, x = only_if(~accurate & jnp.isfinite(jnp.sum(b)), pivoted, (inverse, x))
    return x, lambda other: _times(inverse, other)
