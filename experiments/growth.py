"""A growth model for every country-year of the Penn World Table (Feenstra, Inklaar and Timmer), as it is downloaded:

gge calibrate experiments/growth.py:Growth pwt1001.dta --skip-incomplete --out growth.csv
"""

import jax.numpy as jnp

import gge


class Growth(gge.Model):
    """The productivity and the saving rate at which Solow's steady state has the observed output and capital."""

    label = "country"
    parameters = {
        "productivity": gge.Parameter(1e4, "(0, inf)", "of a unit of human capital"),
        "saving": gge.Parameter(0.2, "(0, inf)", "share of output invested"),
        "growth": gge.Parameter(0.02, doc="of productivity and employment"),
        "delta": gge.Parameter(0.04, "(0, 1)", "depreciation", from_data=True),
        "labsh": gge.Parameter(0.6, "(0, 1)", "labour's share of income", from_data=True),
        "emp": gge.Parameter(1.0, "(0, inf)", "millions at work", from_data=True),
        "hc": gge.Parameter(2.0, "(0, inf)", "human capital per worker", from_data=True),
    }
    unknowns = {"capital": gge.Unknown(1e5, "(0, inf)")}
    columns = {
        "output": gge.Column("(0, inf)", "millions of 2017 dollars", aliases=("rgdpna",)),
        "capital": gge.Column("(0, inf)", "the same", aliases=("rnna",)),
    }
    calibration = gge.Setup(free=("productivity", "saving"), targets=("output", "capital"), errors="log")
    factors = {
        "productivity": ("productivity", "labsh"),
        "investment": ("saving", "delta"),
        "schooling": ("hc",),
        "employment": ("emp",),
    }
    headline = ("output_per_worker",)

    def output(self, x, p):
        return x.capital ** (1 - p.labsh) * (p.productivity * p.hc * p.emp) ** p.labsh

    def conditions(self, x, p):
        return {"capital": jnp.log(p.saving * self.output(x, p) / ((p.delta + p.growth) * x.capital))}

    def outcomes(self, x, p):
        return {"output": self.output(x, p), "capital": x.capital, "output_per_worker": self.output(x, p) / p.emp}
