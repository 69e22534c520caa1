"""The sets that `sectors` and `schooling` share, and their elements' names, which follow the authors' program."""

import numpy as np

from gge.modelling.sets import Sets

_SECTORS = {"A": "agriculture", "M": "manufacturing", "S": "services"}
_GOODS = {f"{i}h": f"traditional {what}" for i, what in _SECTORS.items()}
_GOODS |= {f"{i}r": f"modern {what}" for i, what in _SECTORS.items()}

SETS = {
    "sex": {"f": "women", "m": "men"},
    "sector": _SECTORS,
    "other": {i: _SECTORS[i] for i in ("A", "M")},  # than services, which they are measured against
    "good": _GOODS,
    "activity": _GOODS | {"l": "leisure"},
    "work": {"market": "modern work", "traditional": "traditional work"},
}
ELEMENT_NAMES = {
    "xi": "xi_{activity}",
    "Z_modern": "Z_{sector}r{sector}h",
    "Z_other": "Z_{other}rSr",
    "L": "L{sex}",
    "hours": "L{sex}_{activity}",
    "Lf_modern": "Lf_{sector}r{sector}h",
    "Lf_other": "Lf_{other}rSr",
    "work": "{work}_{sex}",
    "share": "share_{good}",
    "price": "price_{other}r_Sr",
    "schooling": "schooling_{sex}",
    "school_margin": "school_margin_{sex}",
    "time_constraint_gap": "time_constraint_gap_{sex}",
}
#: Declarations and results are spelled out, so that a subclass finds `xi_Ah` and `Lf_Sr` in them.
NAMING = Sets(SETS, ELEMENT_NAMES)

# Places along the axes: of sex; of sector; and of good or activity.
WOMEN, MEN = 0, 1
OTHER, SERVICES = slice(0, 2), 2
TRADITIONAL, MODERN, GOODS = slice(0, 3), slice(3, 6), slice(0, 6)
HOME_SERVICES, MODERN_SERVICES, LEISURE = 2, 5, 6
IS_MODERN = np.array([k.endswith("r") for k in SETS["activity"]])
IS_LEISURE = np.array([k == "l" for k in SETS["activity"]])
