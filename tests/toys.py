"""Small models whose answers are known in closed form."""

import jax.numpy as jnp

import gge


class Market(gge.Model):
    """Demand a w^-e meets supply b w^f."""

    label = "place"
    parameters = {
        "a": gge.Parameter(1.0, "(0, inf)"),
        "b": gge.Parameter(1.0, "(0, inf)"),
        "e": gge.Parameter(1.0, "(0, inf)"),
        "f": gge.Parameter(0.5, "[0, inf)"),
        "scale": gge.Parameter(1.0, "(0, inf)"),
        "tax": gge.Parameter(0.2, "[0, 1)"),
    }
    unknowns = {"w": gge.Unknown(1.0, "(0, inf)")}
    calibration = gge.Setup(free=("a", "b"), targets=("wage", "hours"))
    columns = {"wage": gge.Column("(0, inf)"), "hours": gge.Column("(0, inf)"), "bill": gge.Column(default=1.0)}
    factors = {"demand": ("a",), "supply": ("b",)}
    data = {
        "place": ["A", "B", "C"],
        "wage": [2.0, 1.5, 3.0],
        "hours": [0.5, 0.8, 0.4],
        "bill": [1.2, 1.0, 1.5],
        "wage_se": [0.05, 0.02, None],
        "hours_se": [0.01, 0.02, None],
    }

    def conditions(self, x, p):
        return {"market": jnp.log(p.scale * p.a * x.w**-p.e / self.supply(x, p))}

    def supply(self, x, p):
        return p.b * ((1 - p.tax) * x.w) ** p.f

    def outcomes(self, x, p):
        hours = self.supply(x, p)
        return {"wage": x.w, "hours": hours, "bill": x.w * hours, "log_wage": jnp.log(x.w)}


def market_wage(a, b, e=1.0, f=0.5, scale=1.0, tax=0.2):
    return (scale * a / (b * (1 - tax) ** f)) ** (1 / (e + f))


class Root(gge.Model):
    """x^2 = c - 1, which has no solution below c = 1."""

    parameters = {"c": gge.Parameter(2.0), "shift": gge.Parameter(0.0)}
    unknowns = {"x": gge.Unknown(1.0)}
    calibration = gge.Setup(free=("c",), targets=("y",))
    data = {"economy": ["fine", "impossible"], "y": [0.5, 2.0]}

    def conditions(self, x, p):
        return {"square": x.x**2 - (p.c - 1)}

    def outcomes(self, x, p):
        return {"x": x.x, "y": jnp.tanh(x.x**2) + p.shift}


class Ishigami(gge.Model):
    """Ishigami and Homma's (1990) function, whose Sobol indices are known."""

    parameters = {name: gge.Parameter(0.0) for name in "abc"}
    unknowns = {"y": gge.Unknown(0.0)}

    def conditions(self, x, p):
        return {"y": x.y - jnp.sin(p.a) * (1 + 0.1 * p.c**4) - 7 * jnp.sin(p.b) ** 2}


GOODS = ("food", "cloth", "fuel")


class Markets(gge.Model):
    """A `Market` for each good. Its hours are split between the sexes, and one scale moves all demand."""

    label = "place"
    sets = {"good": GOODS, "sex": ("f", "m")}
    parameters = {
        "a": gge.Parameter(1.0, "(0, inf)", over="good"),
        "b": gge.Parameter(1.0, "(0, inf)", over="good"),
        "e": gge.Parameter({"fuel": 0.5, "food": 1.0, "cloth": 2.0}, "(0, inf)", over="good"),
        "tax": gge.Parameter(0.2, "[0, 1)", over="good"),
        "split": gge.Parameter(0.5, "[0, 1]", over=("sex", "good")),
        "scale": gge.Parameter(1.0, "(0, inf)"),
    }
    unknowns = {"w": gge.Unknown(1.0, "(0, inf)", over="good")}
    calibration = gge.Setup(free=("a", "b"), targets=("wage", "hours"))
    data = {
        "place": ["A", "B"],
        **{f"wage[{good}]": [2.0 + i, 1.5 + 2 * i] for i, good in enumerate(GOODS)},
        **{f"hours[{good}]": [0.5 - 0.1 * i, 0.8 + 0.1 * i] for i, good in enumerate(GOODS)},
        "wage[cloth]_se": [0.05, 0.02],
        "hours_se[fuel]": [0.01, 0.03],
    }

    def supply(self, x, p):
        return p.b * jnp.sqrt((1 - p.tax) * x.w)

    def conditions(self, x, p):
        return {"market": gge.over(jnp.log(p.scale * p.a * x.w**-p.e / self.supply(x, p)), "good")}

    def outcomes(self, x, p):
        hours = self.supply(x, p)
        by_good = {"wage": gge.over(x.w, "good"), "hours": gge.over(hours, "good")}
        return by_good | {"time": gge.over(p.split * hours, "sex", "good"), "bill": x.w @ hours, "ends": x.w[::2]}


class Ramsey(gge.Model):
    """Two kinds of people, with utility c - h^(1 + 1/e)/(1 + 1/e). Taxes on their pay buy `revenue`, which is lost.

    The rates that raise it at least cost make tax/(1 - tax) e the same for both. Money is counted in `unit`s.
    """

    sets = {"kind": ("rigid", "elastic")}
    parameters = {
        "tax": gge.Parameter(0.2, "(-1, 1)", over="kind"),
        "e": gge.Parameter([0.25, 1.0], "(0, inf)", over="kind"),
        "wage": gge.Parameter(1.0, "(0, inf)", over="kind"),
        "people": gge.Parameter([1.0, 2.0], "(0, inf)", over="kind"),
        "unit": gge.Parameter(1.0, "(0, inf)"),
    }
    unknowns = {"h": gge.Unknown(1.0, "(0, inf)", over="kind")}
    calibration = gge.Setup(free=("wage",), targets=("hours",))
    tastes = ("e",)
    incomparable = {"unit": "it is a numeraire"}
    data = {
        "economy": ["A", "B"],
        "hours[rigid]": [1.0, 1.1],
        "hours[elastic]": [0.9, 0.7],
        "hours_se[rigid]": [0.004, 0.002],
        "hours_se[elastic]": [0.01, 0.02],
    }

    def conditions(self, x, p):
        return {"h": jnp.log(x.h) - p.e * jnp.log((1 - p.tax) * p.wage)}

    def outcomes(self, x, p):
        return {"hours": gge.over(x.h, "kind"), "revenue": p.people @ (p.tax * p.wage * x.h) / p.unit}

    def utilities(self, x, p, scale):
        utility = scale * (1 - p.tax) * p.wage * x.h - x.h ** (1 + 1 / p.e) / (1 + 1 / p.e)
        return {"of": gge.over(utility / p.unit, "kind")}

    def population(self, p):
        return {"of": p.people}


class Hills(gge.Model):
    """y is (a^2 - 1)^2 + tilt a + (b - 1)^2, which has two valleys."""

    parameters = {"a": gge.Parameter(0.8, "[-3, 3]"), "b": gge.Parameter(2.0, "(0, inf)"), "tilt": gge.Parameter(0.3)}
    unknowns = {"y": gge.Unknown(1.0)}

    def conditions(self, x, p):
        return {"y": jnp.sinh(x.y - (p.a**2 - 1) ** 2 - p.tilt * p.a - (p.b - 1) ** 2)}

    def outcomes(self, x, p):
        return {
            "y": x.y,
            "product": p.a * p.b,
            "twice": 2 * p.a * p.b,
            "miss": (p.a * p.b - 1) ** 2,
            "log_b": jnp.log(p.b),
        }
