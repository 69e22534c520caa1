"""Linear algebra that is quick, and safe, under vmap."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve

from gge.solver.control import only_if

#: Up to this size, elimination across the batch beats one LAPACK call for each matrix.
_SMALL = 16


def one_at_a_time(f: Callable[..., Any]) -> Callable[..., Any]:
    """`f`, which calls LAPACK, looped over a batch on the CPU. It is not to be differentiated.

    jaxlib 0.10 splits a batched LAPACK call over XLA's thread pool and waits inside that same pool. When
    as many calls run at once as there are cores, they wait for each other for ever.
    """

    @jax.custom_batching.custom_vmap
    def single(*args: Any) -> Any:
        return f(*args)

    @single.def_vmap
    def _(size: int, batched: list[bool], *args: Any) -> tuple[Any, Any]:
        args = tuple(a if b else jnp.broadcast_to(a, (size, *a.shape)) for a, b in zip(args, batched, strict=True))
        results = jax.lax.platform_dependent(
            *args, cpu=lambda *a: jax.lax.map(lambda one: single(*one), a), default=jax.vmap(f)
        )
        return results, jax.tree.map(lambda _: True, results)

    return lambda *args: single(*jax.lax.stop_gradient(args))


invert = one_at_a_time(jnp.linalg.inv)
pivoted_solve = one_at_a_time(jnp.linalg.solve)
svd = one_at_a_time(functools.partial(jnp.linalg.svd, full_matrices=False))
_lu_factor = one_at_a_time(lu_factor)
_lu_solve = one_at_a_time(lambda lu, pivots, b: lu_solve((lu, pivots), b))


def differentiable_solve(matrix: jax.Array, b: jax.Array) -> jax.Array:
    """The x with `matrix @ x = b`, from one pivoted inverse for all directions and orders of derivative."""
    inverse, known = invert(matrix), jax.lax.stop_gradient(matrix)

    def refined(a: jax.Array, a_inverse: jax.Array, b: jax.Array) -> jax.Array:
        x = a_inverse @ b
        return x + a_inverse @ (b - a @ x)

    return jax.lax.custom_linear_solve(
        lambda x: matrix @ x, b, lambda _, b: refined(known, inverse, b), lambda _, b: refined(known.T, inverse.T, b)
    )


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
    """For a search: the solution of `matrix @ x = b`, and a function that solves for other right-hand sides."""
    if len(matrix) > _SMALL:
        solve = functools.partial(_lu_solve, *_lu_factor(matrix))
        return solve(b), solve
    inverse = _quick_inverse(matrix)
    x = _times(inverse, b)
    # Without pivoting the inverse can be wrong, so test it, and let LAPACK redo those that are.
    accurate = jnp.sum((_times(matrix, x) - b) ** 2) <= 1e-14 * jnp.sum(b**2)

    def pivoted(_: object) -> tuple[jax.Array, jax.Array]:
        better = invert(matrix)
        return better, _times(better, b)

    inverse, x = only_if(~accurate & jnp.isfinite(jnp.sum(b)), pivoted, (inverse, x))
    return x, lambda other: _times(inverse, other)
