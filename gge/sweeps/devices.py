"""Choosing the devices that a sweep runs on."""

import contextlib
import os
from typing import Any

import jax

from gge.batching import cores
from gge.errors import InputError, require_known


def offer_all_cores() -> None:
    """Make each CPU core a device, unless the user chose a count or JAX has already started."""
    chosen = "device_count" in os.environ.get("XLA_FLAGS", "") or "JAX_NUM_CPU_DEVICES" in os.environ
    if not chosen and jax.config.values.get("jax_num_cpu_devices", -1) < 0:
        with contextlib.suppress(RuntimeError):  # then threads spread the chunks over the cores instead
            jax.config.update("jax_num_cpu_devices", cores())


def local_devices(device: str | None) -> tuple[Any, ...]:
    require_known([device or "cpu"], ("cpu", "gpu"), "device")
    try:
        return tuple(jax.local_devices(backend=device))
    except RuntimeError:
        raise InputError(
            'JAX finds no GPU. Install with the cuda extra (pip install ".[cuda]"), or use the CPU.'
        ) from None
