"""Who pays for free trade? A small open economy, calibrated to a made-up social accounting matrix."""

from pathlib import Path

import jax.numpy as jnp

import gge

GOODS, FACTORS, HOME, TARIFFS, ABROAD = slice(0, 2), slice(2, 4), 4, 5, 6
ACCOUNTS = ("BRD", "MLK", "CAP", "LAB", "HOH", "TRF", "EXT")


class OpenEconomy(gge.Model):
    """Leontief inputs, Cobb-Douglas value added and Armington imports. Benchmark and world prices are one."""

    sets = {"account": ACCOUNTS, "good": ACCOUNTS[GOODS], "factor": ACCOUNTS[FACTORS]}
    parameters = {
        "sam": gge.Parameter(1.0, "[0, inf)", "the column pays the row", over=("account", "account"), from_data=True),
        "tariff": gge.Parameter(0.0, "(-1, inf)", over="good"),
        "sigma": gge.Parameter(2.0, "(1, inf)", "elasticity between home and foreign goods", over="good"),
    }
    unknowns = {name: gge.Unknown(1.0, "(0, inf)", over="good") for name in ("price", "output")}
    unknowns |= {"wage": gge.Unknown(1.0, "(0, inf)", over="factor"), "income": gge.Unknown(1.0, "(0, inf)")}

    def measured(self, d):
        return {"tariff": d.sam[TARIFFS, GOODS] / d.sam[ABROAD, GOODS]}

    def markets(self, x, p):
        """Quantities are valued at benchmark prices; `output` and `income` are multiples of the benchmark's."""
        inputs, factors, bought = p.sam[GOODS, GOODS], p.sam[FACTORS, GOODS], p.sam[GOODS, HOME]
        imports, exports, duty = p.sam[ABROAD, GOODS], p.sam[GOODS, ABROAD], p.sam[TARIFFS, GOODS]
        made, used = inputs.sum(0) + factors.sum(0), inputs.sum(1) + bought
        foreign, landed = (imports + duty) / used, (1 + p.tariff) / (1 + duty / imports)
        composite = ((1 - foreign) * x.price ** (1 - p.sigma) + foreign * landed ** (1 - p.sigma)) ** (
            1 / (1 - p.sigma)
        )
        value_added = jnp.exp(jnp.log(x.wage) @ factors / factors.sum(0))
        demand = (inputs @ x.output + bought * x.income / composite) / used
        imports, exports = imports * demand * (composite / landed) ** p.sigma, exports * x.price**-p.sigma
        conditions = {
            "price": made * x.price - composite @ inputs - factors.sum(0) * value_added,
            "output": made * x.output - (1 - foreign) * used * demand * (composite / x.price) ** p.sigma - exports,
            "wage": factors.sum(1) - factors @ (x.output * value_added) / x.wage,
            "income": bought.sum() * x.income - factors.sum(1) @ x.wage - p.tariff @ imports,
        }
        return conditions, imports, exports, x.income / jnp.prod(composite ** (bought / bought.sum()))

    def conditions(self, x, p):
        return self.markets(x, p)[0]

    def outcomes(self, x, p):
        _, imports, exports, utility = self.markets(x, p)
        traded = {"imports": gge.over(imports, "good"), "exports": gge.over(exports, "good")}
        return super().outcomes(x, p) | traded | {"utility": utility}


fit = gge.calibrate(model := OpenEconomy(), tables={"sam": Path(__file__).with_name("sam.csv")})
result = {"benchmark": gge.solve(model, fit), "free trade": gge.solve(model, fit.params.replace(tariff=0))}
print(*result.values(), sep="\n")
