"""Names for the kinds of value that every layer passes around."""

from typing import Any, TypeAlias

import jax
import numpy as np

#: A NumPy array, or a JAX one where derivatives pass.
Array: TypeAlias = np.ndarray | jax.Array
#: An array, or one number that stands for all its entries.
Numbers: TypeAlias = Array | float
#: Arrays or numbers in any nesting of tuples, lists, dicts and other containers that JAX knows.
PyTree: TypeAlias = Any
