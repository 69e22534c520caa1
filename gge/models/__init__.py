"""The built-in models."""

from gge.models.technology import Technology

__all__ = ["Technology"]
