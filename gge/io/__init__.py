"""Reading and writing tables."""

from gge.io.model_tables import read_data, read_params
from gge.io.writers import write

__all__ = ["read_data", "read_params", "write"]
