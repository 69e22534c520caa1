"""Knowles (2012, appendix): time use, bargaining, marriage and divorce."""

from gge.models.marriage.hazards import hazard_rates, vital_rates
from gge.models.marriage.model import Marriage

__all__ = ["Marriage", "hazard_rates", "vital_rates"]
