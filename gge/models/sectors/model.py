"""The sectors model on the common interface."""

from pathlib import Path

from jax.numpy import log

from gge.modelling.declarations import Setup, Unknown
from gge.modelling.model import Model
from gge.modelling.values import Named, Values
from gge.models.sectors import declarations as declared, inversion
from gge.models.sectors.demand import ACTIVITIES, ByName, Demand, demand, structure, time_summary


def _allocation(x: Values, p: Values) -> tuple[Demand, ByName]:
    """Each activity takes its share of full income, and pays each sex its share of that (33)."""
    at_prices = demand(x.wage_ratio, x.wage_ratio, 1.0, p)
    spending = (x.wage_ratio * p.Lf + p.Lm) / (1 + p.varphi)  # on goods, in male hours
    cost = {k: spending * share for k, share in (at_prices.share | {"l": p.varphi}).items()}
    women = {f"Lf_{k}": at_prices.female[k] * cost[k] / x.wage_ratio for k in ACTIVITIES}
    men = {f"Lm_{k}": (1 - at_prices.female[k]) * cost[k] for k in ACTIVITIES}
    return at_prices, women | men


def check_elasticities(p: Values) -> Named:
    return {
        f"{name} must not be 1, where the Z's cannot stand in for the utility weights": p[name] != 1
        for name in ("sigma", "epsilon")
    }


class Sectors(Model):
    """Industry structure and men's and women's time, in three sectors, modern and traditional (Reimers 2020)."""

    label = "group"
    data = Path(__file__).with_name("illustrative.csv")
    data_note = declared.ILLUSTRATIVE
    parameters = declared.PARAMETERS
    unknowns = {"wage_ratio": Unknown(0.8, "(0, inf)", declared.GLOSSARY["wage_ratio"])}
    columns = declared.COLUMNS
    # With the weights measured, matching women's hours matches men's and the wage ratio too.
    calibration = Setup(("varphi", *declared.PRODUCTIVITIES), (*declared.HOUR_RATIOS, "Lf_l"))
    factors = declared.FACTORS
    headline = ("wage_ratio", "market_f", "market_ratio")
    reform = {"xi_Sr": 0.5}
    time_use = declared.TIME_USE
    glossary = declared.GLOSSARY

    def conditions(self, x: Values, p: Values) -> Named:
        hours = _allocation(x, p)[1]
        return {"female_time": log(sum(hours[f"Lf_{k}"] for k in ACTIVITIES) / p.Lf)}  # (35), with leisure

    def identities(self, x: Values, p: Values) -> Named:
        hours = _allocation(x, p)[1]
        return {"male_time": sum(hours[f"Lm_{k}"] for k in ACTIVITIES) / p.Lm - 1}

    def outcomes(self, x: Values, p: Values) -> Named:
        at_prices, hours = _allocation(x, p)
        return {"wage_ratio": x.wage_ratio} | hours | time_summary(hours) | structure(at_prices, p)

    def check_parameters(self, p: Values) -> Named:
        return check_elasticities(p)

    def check_data(self, d: Values) -> Named:
        return inversion.check_shares(d)

    def moments(self, d: Values) -> Named:
        hours = inversion.observed_hours(d)
        return hours | time_summary(hours)

    def measured(self, d: Values) -> Named:
        return inversion.female_weights(d)

    def start(self, d: Values) -> Named:
        return inversion.rough_start(d)

    def closed_form(self, d: Values) -> Named:
        productivities, _, leisure_share = inversion.invert(d, d.wage_ratio, 1.0)
        return productivities | {"varphi": leisure_share}
