"""Running a function of one economy over many: in blocks that fit the cache, compiled for few shapes."""

import functools
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gge import progress
from gge.table import is_traced

#: On the CPU, XLA's older code generator compiles these programs three times faster, and they run no slower.
_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
#: For a few rows of a small model, optimising the machine code takes seconds and saves milliseconds.
_UNOPTIMISED = {"xla_backend_optimization_level": 0}
_FEW_ROWS = 8
_BLOCKS_A_PIECE = 8


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def block_size(unknowns: int, platform: str | None = None) -> int:
    """Lanes solved side by side: their Jacobians fill a CPU core's cache, or keep a GPU busy."""
    entries, most = (2**14, 128) if (platform or jax.default_backend()) == "cpu" else (2**24, 2**15)
    return min(most, 1 << max(entries // unknowns**2, 1).bit_length() - 1)


def compile_for(
    f: Callable[..., Any], *args: Any, platform: str | None = None, options: dict[str, Any] | None = None
) -> Callable[..., Any]:
    """`f` compiled for arguments like these. `options` are XLA's, for the CPU."""
    lowered = jax.jit(f).lower(*args)
    if (platform or jax.default_backend()) == "cpu":
        try:
            return lowered.compile(_CPU_OPTIONS | (options or {}))
        except jax.errors.JaxRuntimeError as error:
            if "option" not in str(error).lower():  # a later XLA may drop an option
                raise
    return lowered.compile()


def count_rows(rows: Any) -> int:
    return len(jax.tree.leaves(rows)[0])


def pad_rows(rows: Any, size: int, xp: Any = np) -> Any:
    """Lengthen with copies of the last row, which converge with it and so cost no extra steps."""
    extra = size - count_rows(rows)
    if extra == 0:
        return rows
    return jax.tree.map(lambda a: xp.concatenate([a, xp.repeat(a[-1:], extra, axis=0)]), rows)


def blockwise(one: Callable[[Any], Any], rows: Any, block: int) -> Any:
    """vmap(one)(rows), a block at a time. A slow lane then holds up its own block only."""
    count = count_rows(rows)
    if block == 1 or count == 1:
        return jax.lax.map(one, rows)
    if count <= block:
        return jax.vmap(one)(rows)
    padded = pad_rows(rows, -(-count // block) * block, jnp)
    results = jax.lax.map(jax.vmap(one), jax.tree.map(lambda a: a.reshape(-1, block, *a.shape[1:]), padded))
    return jax.tree.map(lambda a: a.reshape(len(a) * block, *a.shape[2:])[:count], results)


class Batched:
    """`one(row, shared)` for every row of a pytree of arrays.

    Traced rows go through ordinary JAX. Known rows are cut into pieces of two sizes only, so that a new
    number of rows seldom compiles again, and the pieces are spread over the cores. Many rows are vmapped in
    blocks. A few are looped over, because vmapping nested loops takes seconds to trace and saves milliseconds.
    """

    def __init__(self, one: Callable[[Any, Any], Any], block: int, doing: str, long_running: bool = False) -> None:
        self.one, self.block, self.doing = one, block, doing
        self._brief = block >= _FEW_ROWS and not long_running
        self._traceable = jax.jit(functools.partial(self._many, block))
        self._compiled: dict[Any, Callable[..., Any]] = {}
        self._lock = threading.Lock()

    def _many(self, block: int, rows: Any, shared: Any) -> Any:
        return blockwise(lambda row: self.one(row, shared), rows, block)

    def __call__(self, rows: Any, shared: Any = None) -> Any:
        if is_traced((rows, shared)):
            return self._traceable(rows, shared)
        rows, shared = jax.tree.map(np.asarray, (rows, shared))
        count = count_rows(rows)
        few = count <= self.block or self.block < _FEW_ROWS
        block, size = (1, _FEW_ROWS if self._brief else 1) if few else (self.block, self.block * _BLOCKS_A_PIECE)

        def piece(start: int) -> Any:
            return pad_rows(jax.tree.map(lambda a: a[start : start + size], rows), size)

        with progress.task(self.doing, count if count > size else None) as advance:
            compiled = self._executable(block, piece(0), shared)

            def run(start: int) -> Any:
                results = jax.tree.map(np.asarray, compiled(piece(start), shared))
                advance(min(size, count - start))
                return results

            pieces = [run(0)] if count <= size else in_threads(run, range(0, count, size))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *pieces)

    def _executable(self, block: int, *args: Any) -> Callable[..., Any]:
        leaves, structure = jax.tree.flatten(args)
        key = (block, structure, *((a.shape, a.dtype) for a in leaves))
        with self._lock:
            if key not in self._compiled:
                options = _UNOPTIMISED if self._brief and block == 1 else None
                self._compiled[key] = compile_for(functools.partial(self._many, block), *args, options=options)
            return self._compiled[key]


def in_threads(run: Callable[[Any], Any], items: Any) -> list[Any]:
    """Compiled code releases the interpreter's lock, so threads are enough to use every core."""
    pool = ThreadPoolExecutor(cores())
    try:
        return list(pool.map(run, items))
    finally:
        pool.shutdown(cancel_futures=True)
