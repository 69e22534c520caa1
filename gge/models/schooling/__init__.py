"""Karapanagiotis and Reimers (2024): why the schooling gap closes while the wage gap persists."""

from gge.models.schooling.model import Schooling

__all__ = ["Schooling"]
