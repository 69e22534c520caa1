"""The sectors model on the common interface."""

from pathlib import Path

import jax.numpy as jnp
from jax import Array
from jax.numpy import log
from jax.typing import ArrayLike

from gge.modelling.declarations import Setup, Unknown
from gge.modelling.model import Model
from gge.modelling.values import Named, Values
from gge.models.sectors import declarations as declared, inversion
from gge.models.sectors.demand import Demand, demand, goods_per_hour, log_leisure, structure, time_summary
from gge.models.sectors.sets import (
    ELEMENT_NAMES,
    GOODS,
    MEN,
    NAMING,
    SETS,
    WOMEN,
)


def _allocation(x: Values, p: Values) -> tuple[Demand, Array]:
    """Each activity takes its share of full income, and pays each sex its share of that (33)."""
    at_prices, wage = demand(x.wage_ratio, x.wage_ratio, 1.0, p), jnp.stack([x.wage_ratio, 1.0])
    spending = jnp.sum(wage * p.L) / (1 + p.varphi)  # on goods, in male hours
    cost = spending * jnp.append(at_prices.share, p.varphi)
    return at_prices, at_prices.cost_share * cost / wage[:, None]


def check_elasticities(p: Values) -> Named:
    return {
        f"{name} must not be 1, where the Z's cannot stand in for the utility weights": p[name] != 1
        for name in ("sigma", "epsilon")
    }


class Sectors(Model):
    """Industry structure and men's and women's time, in three sectors, modern and traditional (Reimers 2020)."""

    sets = SETS
    element_names = ELEMENT_NAMES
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
    tastes, incomparable = declared.TASTES, declared.INCOMPARABLE
    welfare_note = "The couple has one utility, so the model cannot say how a gain is divided between the spouses."

    def conditions(self, x: Values, p: Values) -> Named:
        hours = _allocation(x, p)[1]
        return {"female_time": log(hours[WOMEN].sum() / p.Lf)}  # (35), with leisure

    def identities(self, x: Values, p: Values) -> Named:
        hours = _allocation(x, p)[1]
        return {"male_time": hours[MEN].sum() / p.Lm - 1}

    def outcomes(self, x: Values, p: Values) -> Named:
        at_prices, hours = _allocation(x, p)
        return NAMING.spelled_out({"wage_ratio": x.wage_ratio, **time_summary(hours), **structure(at_prices, p)})

    def utilities(self, x: Values, p: Values, scale: ArrayLike) -> Named:
        at_prices, hours = _allocation(x, p)
        spending = hours[WOMEN, GOODS].sum() + hours[MEN, GOODS].sum() / x.wage_ratio  # in female hours
        consumption = spending * goods_per_hour(at_prices, p)
        return {"couple": log(scale * consumption) + p.varphi * log_leisure(at_prices, hours)}

    def check_parameters(self, p: Values) -> Named:
        return check_elasticities(p)

    def check_data(self, d: Values) -> Named:
        return inversion.check_shares(d)

    def moments(self, d: Values) -> Named:
        return NAMING.spelled_out(time_summary(inversion.observed_hours(d)))

    def measured(self, d: Values) -> Named:
        return NAMING.spelled_out({"xi": inversion.female_weights(d)})

    def start(self, d: Values) -> Named:
        return NAMING.spelled_out(inversion.rough_start(d))

    def closed_form(self, d: Values) -> Named:
        productivities, _, leisure_share = inversion.invert(d, d.wage_ratio, 1.0)
        return NAMING.spelled_out(productivities | {"varphi": leisure_share})
