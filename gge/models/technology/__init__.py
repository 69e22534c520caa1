"""Shirai, Nagamachi and Eguchi (2013): technology choice and gender gaps in eight countries."""

from gge.models.technology.model import Technology

__all__ = ["Technology"]
