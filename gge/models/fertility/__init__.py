"""Pinedo Caro (2008): the cost of wage discrimination, with overlapping generations and chosen fertility."""

from gge.models.fertility.model import Fertility

__all__ = ["Fertility"]
