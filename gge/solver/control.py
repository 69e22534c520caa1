"""Control flow that stays cheap under vmap."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")


def choose(condition: Any, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def only_if(needed: jax.Array, update: Callable[[T], T], value: T) -> T:
    """`update(value)` where needed. Unlike `cond`, under vmap it costs nothing unless some lane needs it."""
    return jax.lax.while_loop(lambda s: s[0], lambda s: (jnp.asarray(False), update(s[1])), (needed, value))[1]


def value_and_jacobian(f: Callable[[jax.Array], jax.Array], x: jax.Array) -> tuple[jax.Array, jax.Array]:
    jacobian, value = jax.jacfwd(lambda y: (f(y),) * 2, has_aux=True)(x)
    return value, jacobian
