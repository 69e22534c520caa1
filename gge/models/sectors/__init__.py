"""Reimers (2020): industry structure and the composition of men's and women's time."""

from gge.models.sectors.model import Sectors

__all__ = ["Sectors"]
