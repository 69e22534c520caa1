"""Do the intervals of a shared elasticity cover the truth? A seeded study on simulated panels.

Each of 1,000 studies is a "country" with 25 to 40 years, so that `pool_by` fits them all in one batch.
"""

import jax.numpy as jnp
import numpy as np
import pandas as pd

import gge

STUDIES, ELASTICITY, NOISE = 1000, 0.6, 0.03


class Labour(gge.Model):
    """Each year has its own demand. Supply, whose level and elasticity do not change, is traced out by it."""

    label = "study"
    parameters = {
        "demand": gge.Parameter(1.0, "(0, inf)"),
        "supply": gge.Parameter(1.0, "(0, inf)"),
        "elasticity": gge.Parameter(1.0, "(0, inf)"),
    }
    unknowns = {"wage": gge.Unknown(1.0, "(0, inf)")}
    calibration = gge.Setup(list(parameters), ["wage", "hours"], pool=["supply", "elasticity"], errors="log")

    def conditions(self, x, p):
        return {"wage": jnp.log(p.supply * x.wage**p.elasticity * x.wage / p.demand)}

    def outcomes(self, x, p):
        return {"wage": x.wage, "hours": p.demand / x.wage}


random = np.random.default_rng(0)
years = random.integers(25, 41, STUDIES)
panel = pd.DataFrame([(f"S{s}", 1980 + t) for s in range(STUDIES) for t in range(years[s])], columns=["study", "year"])
wage = random.lognormal(3, 0.4, len(panel))
for name, truth in (("wage", wage), ("hours", 200 * wage**ELASTICITY)):
    panel[name] = truth * random.lognormal(0, NOISE, len(panel))
    panel[f"{name}_se"] = NOISE * panel[name]

fit = gge.calibrate(Labour(), panel, pool_by="study", weighting="inverse-variance")
result = {"J test rejects at 5%": (fit.j_test()["p_value"] < 0.05).mean()}
for se in ("residual", "delta"):
    found = gge.standard_errors(Labour(), fit, of="elasticity", se=se).groupby("study").first()
    result[f"coverage, {se}"] = ((found["low"] <= ELASTICITY) & (found["high"] >= ELASTICITY)).mean()
result |= {
    "mean estimate": found["estimate"].mean(),
    "spread over mean se": found["estimate"].std() / found["se"].mean(),
}
print(pd.Series(result).round(4).to_string())
