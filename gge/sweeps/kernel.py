"""The compiled core of a sweep: blocks of points from predicted starts, on every local device.

A point that it does not vouch for is solved again, as `gge.solve` would.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from gge.analysis.requirements import judged, parameters_valid
from gge.batching import compile_for
from gge.solver.bounds import Bounds, project, resting
from gge.solver.search import TOLERANCE, Search, newton_search
from gge.solver.status import Status, first_that_applies
from gge.sweeps.predictor import Fitted, centred, terms
from gge.system import Point, System

#: From a start that is as near as it should be, Newton needs no more.
_NEWTON_STEPS = 6


class Shape(NamedTuple):
    """All that the compiled code depends on."""

    system: System
    names: tuple[str, ...]
    of: tuple[str, ...]
    degree: int
    chord_steps: int | None
    devices: tuple[Any, ...]


class Economy(NamedTuple):
    """What all points of one economy share. As scalars, terms that depend only on these are computed once."""

    parameters: Point
    fitted: Fitted
    box: Any


def _chord_search(shape: Shape, u: jax.Array, inverse: jax.Array, p: Point, fitted: Fitted) -> Search:
    """A fixed number of steps with the predicted inverse: no Jacobian, and no lane waits for another."""
    system, bounds = shape.system, shape.system.bounds

    def gaps(u: jax.Array) -> list[jax.Array]:
        # As separate scalars: XLA's code for a stacked vector of them is twice as slow.
        entries = [entry for block in system.conditions(u, p).values() for entry in jnp.ravel(block)]
        for i in np.flatnonzero(np.isfinite(bounds).any(axis=0)) if bounds else ():
            own = Bounds(*(side[i] for side in bounds or ()))
            entries[i] = jnp.where(resting(u[i], entries[i], own), 0 * entries[i], entries[i])
        return [entry * fitted.weights[i] for i, entry in enumerate(entries)]

    u = project(u, bounds)
    for _ in range(shape.chord_steps or 0):
        u = project(u - sum(inverse[:, j] * gap for j, gap in enumerate(gaps(u))), bounds)
    norm = jnp.sqrt(sum(gap**2 for gap in gaps(u)))  # at least the largest entry, and never loses a NaN
    status = first_that_applies((norm <= TOLERANCE, Status.CONVERGED), otherwise=Status.MAX_STEPS)
    return Search(u, norm, status, jnp.int32(0), fitted.sign)  # with the other sign, these steps would diverge


def _solve_block(shape: Shape, economy: Economy, points: jax.Array) -> tuple[jax.Array, list[jax.Array], Any]:
    system, fitted = shape.system, economy.fitted

    def one(values: jax.Array, u0: jax.Array, inverse: jax.Array) -> tuple[jax.Array, list[jax.Array], Any]:
        p = economy.parameters | dict(zip(shape.names, values, strict=True))
        u0 = project(u0, system.bounds)
        if shape.chord_steps is None:
            start = jnp.where(parameters_valid(system, p), u0, jnp.nan)
            conditions = functools.partial(system.residual, p=p)
            found = newton_search(conditions, start, system.space, TOLERANCE, _NEWTON_STEPS, polish=False).search
        else:
            found = _chord_search(shape, u0, inverse.reshape(system.size, system.size), p, fitted)
        on_branch = jnp.all(jnp.abs(found.x - u0) <= fitted.reach * system.space.size(u0)) & (found.sign == fitted.sign)
        identities = {k: jnp.abs(gap) <= fitted.identities[k] for k, gap in system.identities(found.x, p).items()}
        status = jnp.where(on_branch, judged(system, found, p, identities).status, jnp.int32(Status.STALLED))
        outcomes = system.outcomes(found.x, p)
        return status, [outcomes.get(name, jnp.zeros(())) for name in shape.of], system.cautions(found.x, p)

    basis = terms(centred(points, economy.box).astype(fitted.roots.dtype), shape.degree)
    # A GPU would otherwise multiply single precision with ten bits.
    roots, inverses = (jnp.dot(c, basis[: c.shape[1]], precision="highest") for c in (fitted.roots, fitted.inverses))
    return jax.vmap(one, in_axes=1)(points, roots.astype(points.dtype), inverses)


def sharded(shape: Shape) -> Any:
    """f(economy, points as [block, name, lane]). Under shard_map each device loops alone, with no all-reduce."""

    def on_device(economy: Economy, blocks: jax.Array) -> Any:
        return jax.lax.map(functools.partial(_solve_block, shape, economy), blocks)

    split = PartitionSpec("blocks")
    mesh = Mesh(np.array(shape.devices), ("blocks",))
    return jax.shard_map(on_device, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False)


def compiled_kernel(shape: Shape, economy: Economy, blocks: tuple[int, int, int]) -> Any:
    key = (shape, economy.fitted.roots.shape, economy.fitted.inverses.shape, blocks)
    if key not in _compiled:
        mesh = Mesh(np.array(shape.devices), ("blocks",))

        def placed(size: tuple[int, ...], dtype: Any, *axes: str) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(size, dtype, sharding=NamedSharding(mesh, PartitionSpec(*axes)))

        arguments = jax.tree.map(lambda a: placed(a.shape, a.dtype), economy), placed(blocks, float, "blocks")
        _compiled[key] = compile_for(sharded(shape), *arguments, platform=shape.devices[0].platform)
    return _compiled[key]


_compiled: dict[Any, Any] = {}
