"""Intervals written as in a paper, "(0, 1]", and the smooth maps between them and the real line."""

import functools
import math
import re
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gge.errors import InputError
from gge.execution.tracing import Array, xp
from gge.solver.aliases import Numbers

REALS = "(-inf, inf)"


@dataclass(frozen=True)
class Range:
    low: float
    high: float
    includes_low: bool
    includes_high: bool

    def __str__(self) -> str:
        return f"{'(['[self.includes_low]}{self.low:g}, {self.high:g}{')]'[self.includes_high]}"

    @property
    def ends(self) -> tuple[float, float]:
        return self.low, self.high

    @property
    def has_end(self) -> bool:
        return math.isfinite(self.low) or math.isfinite(self.high)

    def contains(self, value: Numbers) -> Any:
        """Elementwise, for floats, NumPy and JAX alike. NaN and infinities lie in no range."""
        above = value >= self.low if self.includes_low else value > self.low
        below = value <= self.high if self.includes_high else value < self.high
        return above & below

    def from_real(self, u: Array) -> Array:
        """Map the real line onto the interior of the range."""
        match math.isfinite(self.low), math.isfinite(self.high):
            case True, True:
                return self.low + (self.high - self.low) * jax.nn.sigmoid(u)
            case True, False:
                return self.low + jnp.exp(u) if self.low else jnp.exp(u)
            case False, True:
                return self.high - jnp.exp(-u)
        return u

    def to_real(self, value: Array) -> Array:
        """The inverse of `from_real`."""
        with np.errstate(all="ignore"):
            match math.isfinite(self.low), math.isfinite(self.high):
                case True, True:
                    return xp.log((value - self.low) / (self.high - value))
                case True, False:
                    return xp.log(value - self.low)
                case False, True:
                    return -xp.log(self.high - value)
        return value


@functools.cache
def parse_range(text: str) -> Range:
    match = re.fullmatch(r"\s*([(\[])([^,]+),([^,]+)([)\]])\s*", text)
    try:
        low, high = (float(match[2]), float(match[3])) if match else (math.nan, math.nan)
    except ValueError:
        low = high = math.nan
    if match is None or not low < high:
        raise InputError(f"{text!r} is not a range. Write it like '(0, 1)', '[0, inf)' or '(-inf, 1]'.")
    return Range(low, high, match[1] == "[" and math.isfinite(low), match[4] == "]" and math.isfinite(high))
