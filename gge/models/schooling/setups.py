"""The appendix's nested calibration (section G), as the 27 setups that the authors' program names."""

import dataclasses

import jax

from gge.modelling.declarations import Setup, WeightRule
from gge.modelling.values import Values
from gge.models.sectors.declarations import HOUR_RATIOS, PRODUCTIVITIES, WEIGHTS

FREE = ("hat_c", "varphi", "beta_f", *PRODUCTIVITIES)
YEARS = ("schooling_f", "schooling_m")
TARGETS = (*HOUR_RATIOS, "Lf_l", "subsistence_share", *YEARS, "wage_ratio")


def _per_year_of_life(d: Values) -> jax.Array:
    return 1 / d.T


#: name -> (weights, what it means). A weight of zero drops a target.
FAMILIES: dict[str, tuple[dict[str, float | WeightRule], str]] = {
    "abs-schooling": ({}, "schooling targeted in years"),
    "rel-schooling": (dict.fromkeys(YEARS, _per_year_of_life), "schooling targeted as a share of life"),
    "no-schooling": (dict.fromkeys(YEARS, 0.0), "schooling not targeted"),
}
_NO_SUBSISTENCE = {"hat_c": 0.0}
MODIFIERS = {
    "": Setup(),
    "no-wages": Setup(weights={"wage_ratio": 0.0}, doc="wage ratio not targeted"),
    "scl-wages": Setup(weights={"wage_ratio": 100.0}, doc="wage ratio weighted 100"),
    "scl-subsistence-scl-wages": Setup(
        weights={"wage_ratio": 100.0, "subsistence_share": 100.0}, doc="wage ratio and subsistence weighted 100"
    ),
    "no-subsistence": Setup(fix=_NO_SUBSISTENCE, doc="hat_c = 0"),
    "no-subsistence-no-wages": Setup(
        fix=_NO_SUBSISTENCE, weights={"wage_ratio": 0.0}, doc="hat_c = 0, wage ratio not targeted"
    ),
    "no-subsistence-scl-wages": Setup(
        fix=_NO_SUBSISTENCE, weights={"wage_ratio": 100.0}, doc="hat_c = 0, wage ratio weighted 100"
    ),
    "no-modern-service-share-heterogeneity": Setup(fix={"xi_Sr": 0.5}, doc="xi_Sr = 0.5"),
    "with-low-income-shares": Setup(borrowed=dict.fromkeys(WEIGHTS, "low"), doc="the low group's seven xi"),
}
SETUPS = {
    f"{family}-{modifier}".rstrip("-"): dataclasses.replace(
        change,
        free=FREE,
        targets=TARGETS,
        weights=weights | dict(change.weights),
        loss="l1",
        errors="absolute",
        doc=f"{meaning}; {change.doc}".rstrip("; "),
    )
    for family, (weights, meaning) in FAMILIES.items()
    for modifier, change in MODIFIERS.items()
}
