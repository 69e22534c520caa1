"""Control flow that stays cheap under vmap."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

T = TypeVar("T")


def once(value: T) -> T:
    """`value`, computed once and stored. XLA would repeat a long chain of cheap tests inside all that uses it."""
    return jax.lax.optimization_barrier(value)


def choose(condition: ArrayLike, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


@jax.custom_batching.custom_vmap
def in_any_lane(flag: jax.Array) -> jax.Array:
    """`flag` itself, or under vmap one answer for the whole batch."""
    return flag


@in_any_lane.def_vmap
def _(size: int, batched: list[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return in_any_lane(jnp.any(flags)), False


def only_if(needed: jax.Array, update: Callable[[T], T], value: T) -> T:
    """`update(value)` where needed. Unlike a plain `cond`, under vmap it is free unless some lane needs it."""
    return jax.lax.cond(in_any_lane(needed), lambda: choose(needed, update(value), value), lambda: value)


def value_and_jacobian(f: Callable[[jax.Array], jax.Array], x: jax.Array) -> tuple[jax.Array, jax.Array]:
    jacobian, value = jax.jacfwd(lambda y: (f(y),) * 2, has_aux=True)(x)
    return value, jacobian
