"""Compiling a function for arguments of known shapes, unless the cache has the result."""

import functools
from collections.abc import Callable

import jax
from jax.stages import Compiled

from gge.execution import cache
from gge.execution.devices import Devices
from gge.execution.fingerprint import digest, program_digest
from gge.execution.naming import name_of
from gge.execution.resident import Resident
from gge.solver.aliases import PyTree

#: Where XLA still has its older code generator for the CPU, that compiles twice as fast, and the code runs no slower.
_CPU_OPTIONS: dict[str, bool] = {"xla_cpu_use_fusion_emitters": False}
#: For a few rows of a small model, optimising the machine code takes seconds and saves milliseconds.
_UNOPTIMISED = {"xla_backend_optimization_level": 0}


@functools.cache
def _is_known(option: str, value: bool) -> bool:
    """A later XLA may drop an option. That is no reason to go without the others."""
    try:
        jax.jit(lambda: ()).lower().compile({option: value})
    except jax.errors.JaxRuntimeError as error:
        return "option" not in str(error).lower()
    return True


def wholly_on(device: jax.Device) -> jax.sharding.Sharding:
    """The sharding of one device, which JAX 0.12 makes by another name."""
    make = getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding
    return make(device)


def placed(arguments: PyTree, sharding: jax.sharding.Sharding) -> PyTree:
    """What stands for these arrays, on the devices of `sharding`, when a function is compiled."""
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), arguments)


def compiled(
    f: Callable[..., PyTree], arguments: PyTree, devices: Devices, optimise: bool = True
) -> Callable[..., PyTree]:
    """`f` for `arguments`, which have been `placed` on the `devices`."""
    return Resident(functools.partial(_executable, f, arguments, devices, optimise))


def _executable(f: Callable[..., PyTree], arguments: PyTree, devices: Devices, optimise: bool) -> Compiled:
    options = _CPU_OPTIONS | ({} if optimise else _UNOPTIMISED) if devices[0].platform == "cpu" else {}
    trace = functools.cache(lambda: jax.jit(f).trace(*arguments))

    def build() -> Compiled:
        return trace().lower().compile({k: v for k, v in options.items() if _is_known(k, v)} or None)

    with jax.default_device(devices[0]):
        if not cache.is_on():
            return build()
        # A function without a name has to be traced, and is then known by its program and the layout of its results.
        name = name_of(f) or digest(program_digest(trace().jaxpr), str(jax.tree.structure(trace().out_info)))
        leaves, structure = jax.tree.flatten(arguments)
        shapes = [(leaf.shape, leaf.dtype) for leaf in leaves]
        return cache.kept(digest(name, str(structure), shapes, options), devices, build)
