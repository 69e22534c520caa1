"""The schooling model in partial equilibrium: the couple's choices at a given wage ratio."""

from collections.abc import Mapping

from gge.modelling.declarations import Parameter, Unknown
from gge.modelling.values import Named, Values
from gge.models.schooling.model import Schooling

_YEARS = ("schooling_f", "schooling_m")


def _with_wage_ratio(x: Values, p: Values) -> Values:
    return Values({"wage_ratio": p.wage_ratio} | {name: x[name] for name in ("schooling", *_YEARS)})


class SchoolingAtWageRatio(Schooling):
    """(E.2) and (E.3) without (D.23), so that the market for labour need not clear."""

    parameters = Schooling.parameters | {"wage_ratio": Parameter(0.8, "(0, inf)")}

    @property
    def unknowns(self) -> Mapping[str, Unknown]:
        return {name: own for name, own in super().unknowns.items() if name != "wage_ratio"}

    def conditions(self, x: Values, p: Values) -> Named:
        return {k: v for k, v in super().conditions(_with_wage_ratio(x, p), p).items() if k != "wage_equation"}

    def outcomes(self, x: Values, p: Values) -> Named:
        return {name: x[name] for name in _YEARS}

    def identities(self, x: Values, p: Values) -> Named:
        return {}

    def check_solution(self, x: Values, p: Values) -> Named:
        return super().check_solution(_with_wage_ratio(x, p), p)

    def cautions(self, x: Values, p: Values) -> Named:
        return {}
