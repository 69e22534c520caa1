"""Derivatives of a root by the implicit function theorem, and their containment where there is no root."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from gge.solver.bounds import Bounds, resting
from gge.solver.control import value_and_jacobian
from gge.solver.linear import differentiable_solve

T = TypeVar("T")
Conditions = Callable[[jax.Array, Any], jax.Array]


def linearise(f: Callable[[jax.Array], jax.Array], x: jax.Array, bounds: Bounds | None) -> tuple[jax.Array, jax.Array]:
    """f(x) and its Jacobian, in which "stay at the bound" takes the place of a condition that is slack."""
    value, jacobian = value_and_jacobian(f, x)
    if bounds is None:
        return value, jacobian
    return value, jnp.where(resting(x, value, bounds)[:, None], jnp.eye(len(x)), jacobian)


def implicit(f: Conditions, x: jax.Array, args: Any, bounds: Bounds | None = None) -> jax.Array:
    """`x`, known to solve f(x, args) = 0, as a function of `args` that is differentiable to any order.

    `f` must not close over traced values.
    """
    return _root(f, jax.lax.stop_gradient(x), args, bounds)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(f: Conditions, x: jax.Array, args: Any, bounds: Bounds | None) -> jax.Array:
    return x


def _root_jvp(f: Conditions, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    _, args, bounds = primals
    x = _root(f, *primals)  # through the rule again, which gives the higher orders
    value, jacobian = linearise(lambda y: f(y, args), x, bounds)
    push = _jvp_where_perturbed(lambda a: f(x, a), args, tangents[1])
    if bounds is None:
        return x, -differentiable_solve(jacobian, push)
    active = resting(x, value, bounds)
    moved = _jvp_where_perturbed(lambda b: jnp.where(value > 0, b.lower, b.upper), bounds, tangents[2])
    return x, jnp.where(active, moved, differentiable_solve(jacobian, jnp.where(active, moved, -push)))


_root.defjvp(_root_jvp, symbolic_zeros=True)


def _jvp_where_perturbed(f: Callable[[Any], jax.Array], args: Any, tangents: Any) -> jax.Array:
    """Leaves out arguments that do not move: their partial derivatives may be infinite, and 0 x inf is NaN."""
    leaves, structure = jax.tree.flatten(args)
    moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if not isinstance(t, SymbolicZero)}

    def of_moving(some: dict[int, jax.Array]) -> jax.Array:
        return f(jax.tree.unflatten(structure, [some.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: jnp.asarray(leaves[i]) for i in moving},), (moving,))[1]


def contained(ok: jax.Array, f: Callable[[Any], T], args: Any, keep_values: Any = False) -> T:
    """f(args) if `ok`; else NaN (or the values, with `keep_values`) with NaN derivatives.

    In reverse mode a failed lane sends back NaN only if its results are used. So it never spoils the
    gradient of another lane, even with respect to an argument that the lanes share.
    """
    results = f(jax.tree.map(lambda a: jnp.where(ok, a, jax.lax.stop_gradient(a)), args))
    link = sum(jnp.sum(a) for a in jax.tree.leaves(args) if jnp.issubdtype(jnp.result_type(a), jnp.floating))
    leaves, structure = jax.tree.flatten(results)
    spoiled = _spoil([jnp.where(keep_values, jax.lax.stop_gradient(y), jnp.nan) for y in leaves], link * 1.0)
    return jax.tree.unflatten(structure, [jnp.where(ok, good, bad) for good, bad in zip(leaves, spoiled, strict=True)])


@jax.custom_jvp
def _spoil(values: list[jax.Array], link: jax.Array) -> list[jax.Array]:
    return values


@_spoil.defjvp
def _spoil_jvp(primals: Any, tangents: Any) -> tuple[list[jax.Array], list[jax.Array]]:
    values, link = primals

    def to_nan(_: Any, moves: Any) -> Any:
        return [jnp.where(move == 0, 0 * move, jnp.nan) for move in moves]

    # "NaN times t, but zero for zero" is linear enough; this is JAX's public way to declare such a map.
    spread = [jnp.broadcast_to(tangents[1], value.shape).astype(value.dtype) for value in values]
    spoiled = jax.lax.custom_linear_solve(
        lambda moves: moves, spread, lambda _, moves: [move * jnp.nan for move in moves], to_nan
    )
    return _spoil(values, link), spoiled
