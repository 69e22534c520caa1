"""The other units in which publishers give what the models need, each with its conversion."""

import numpy as np

from gge.modelling.declarations import Conversions


def _from_percent(gap: np.ndarray) -> np.ndarray:
    """Any small number would pass for a gap of next to nothing, so those below one are taken for fractions."""
    return np.where(np.abs(gap) >= 1, gap / 100, np.nan)


PERCENT: Conversions = {"a percentage, divide by 100": lambda x: x / 100}
TO_SHARE_OF_THE_DAY: Conversions = {
    "minutes a day, divide by 1440": lambda x: x / 1440,
    "hours a day, divide by 24": lambda x: x / 24,
    "hours a week, divide by 168": lambda x: x / 168,
    **PERCENT,
}
TO_HOURS_A_WEEK: Conversions = {
    "a share of the day, multiply by 168": lambda x: x * 168,
    "hours a day, multiply by 7": lambda x: x * 7,
    "minutes a day, multiply by 7/60": lambda x: x * 7 / 60,
    "hours a year, divide by 52": lambda x: x / 52,
}
TO_YEARS: Conversions = {"months, divide by 12": lambda x: x / 12}
_GAP = "the gap, men's less women's over men's,"
TO_MEN_OVER_WOMEN: Conversions = {
    f"{_GAP} in percent, take 1/(1 - gap/100)": lambda x: 1 / (1 - _from_percent(x)),
    f"{_GAP} as a fraction or under a % sign, take 1/(1 - gap)": lambda x: 1 / (1 - x),
    "women's over men's, invert it": lambda x: 1 / x,
    **PERCENT,
}
TO_WOMEN_OVER_MEN: Conversions = {
    f"{_GAP} in percent, take 1 - gap/100": lambda x: 1 - _from_percent(x),
    f"{_GAP} as a fraction or under a % sign, take 1 - gap": lambda x: 1 - x,
    "men's over women's, invert it": lambda x: 1 / x,
    **PERCENT,
}
#: For women's wage over men's.
PAY_RATIO = "[0.35, 1.3]"
