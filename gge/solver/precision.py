"""The guard against single precision."""

import os

import jax

from gge.errors import InputError


def require_float64() -> None:
    if jax.dtypes.canonicalize_dtype(float) != "float64" and os.environ.get("GGE_ALLOW_FLOAT32") != "1":
        raise InputError(
            "JAX is in float32, where a tolerance of 1e-10 cannot be met. Turn float64 back on with "
            "jax.config.update('jax_enable_x64', True). To run gge.newton in float32 all the same, set "
            "GGE_ALLOW_FLOAT32=1 and pass a wider tol."
        )
