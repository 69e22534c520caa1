"""Which of the 40,000 trade costs between 200 made-up countries matter most for one country's real wage?"""

import jax.numpy as jnp
import numpy as np

import gge


class Trade(gge.Model):
    """Each country makes one good, with labour, and all spend on them with one elasticity of substitution."""

    countries: int = 200

    parameters = {
        "cost": gge.Parameter(1.0, "(0, inf)", "units shipped for one to arrive", over=("buyer", "seller")),
        "labour": gge.Parameter(1.0, "(0, inf)", over="seller"),
        "theta": gge.Parameter(4.0, "(0, inf)", "trade elasticity"),
    }
    unknowns = {"wage": gge.Unknown(1.0, "(0, inf)", over="seller")}

    @property
    def sets(self):
        return dict.fromkeys(("buyer", "seller"), [f"C{number}" for number in range(self.countries)])

    def appeal(self, x, p):
        return (p.cost * x.wage) ** -p.theta

    def conditions(self, x, p):
        appeal, income = self.appeal(x, p), x.wage * p.labour
        sales = income / appeal.sum(axis=1) @ appeal
        # Walras' law makes one market spare. Adding the numeraire, a mean wage of one, to all treats them alike.
        return {"wage": jnp.log(income / sales) + jnp.log(income.sum() / p.labour.sum())}

    def outcomes(self, x, p):
        price_index = self.appeal(x, p).sum(axis=1) ** (-1 / p.theta)
        return {"wage": x.wage, "real_wage": gge.over(x.wage / price_index, "buyer")}


def made_up_world(countries):
    """Countries of unequal size, scattered on a square, with costs that rise with distance."""
    random = np.random.default_rng(0)
    places = random.random((countries, 2))
    distance = np.linalg.norm(places[:, None] - places, axis=-1)
    return {"cost": 1 + 2 * np.sqrt(distance), "labour": random.lognormal(size=countries)}


if __name__ == "__main__":
    result = gge.sensitivity(Trade(), tables=made_up_world(200), of="real_wage[C0]", wrt="cost")
    print(result.sort_values("elasticity", key=abs, ascending=False).head(10).to_string(index=False))
