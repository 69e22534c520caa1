"""Small models on which a careless solver or calibrator returns a plausible wrong number."""

import jax.numpy as jnp
import numpy as np
from jax import lax

import gge
from gge import Parameter, Setup, Unknown

POSITIVE, FRACTION = "(0, inf)", "(0, 1)"


class Euler(gge.Model):
    """Saving over two periods. In dollars, marginal utility is about 1e-14 at any consumption."""

    parameters = {"y": Parameter(6e4, POSITIVE), "R": Parameter(1.5, POSITIVE), "g": Parameter(3.0, POSITIVE)}
    unknowns = {"c": Unknown(3.5e4, POSITIVE)}

    def conditions(self, x, p):
        later = p.R * (p.y - x.c)
        return {"euler": 1 / x.c**p.g - 0.9 * p.R / later**p.g}


def euler_consumption(y=6e4, R=1.5, g=3.0):
    return y * R / (R + (0.9 * R) ** (1 / g))


class Solow(gge.Model):
    """Net investment is also zero in the limit of no capital."""

    parameters = {"A": Parameter(1.0, POSITIVE), "s": Parameter(0.2, FRACTION)}
    unknowns = {"k": Unknown(1.0, POSITIVE)}
    calibration = Setup(free=["A"], targets=["gdp"])

    def outcomes(self, x, p):
        return {"k": x.k, "gdp": p.A * x.k**0.33}

    def conditions(self, x, p):
        return {"net_investment": p.s * self.outcomes(x, p)["gdp"] - x.k / 20}


class NoNumeraire(gge.Model):
    """An exchange economy with Cobb-Douglas tastes, and both prices unknown."""

    in_values: bool = False
    parameters = {"a": Parameter(0.3, FRACTION), "e": Parameter(2.0, POSITIVE)}
    unknowns = dict.fromkeys(["p1", "p2"], Unknown(1.0, POSITIVE))

    def conditions(self, x, p):
        supplied = jnp.array([x.p1 * p.e, x.p2])
        spent = jnp.array([p.a, 1 - p.a]) * supplied.sum()
        return {"markets": spent - supplied if self.in_values else jnp.log(spent / supplied)}


class Kehoe(gge.Model):
    """The production economy with three equilibria in Kehoe (1985), Quarterly Journal of Economics 100."""

    TECHNOLOGY = np.array([[6, -1, -4, -1], [-1, 3, -1, -1]], float)  # [activity, good]
    TASTES = np.array(  # [consumer, good]; consumer i owns good i
        [[0.52, 0.4, 0.04, 0.04], [0.86, 0.1, 0.02, 0.02], [0.5, 0.2, 0.2975, 0.0025], [0.06, 0.25, 0.0025, 0.6875]]
    )
    parameters = {name: Parameter(5.0 if name < "e3" else 40.0, POSITIVE) for name in ("e1", "e2", "e3", "e4")}
    unknowns = {"p": Unknown(np.ones(4) / 4, POSITIVE), "y": Unknown(np.ones(2), "[0, inf)")}

    def conditions(self, x, p):
        owned = jnp.stack([p.e1, p.e2, p.e3, p.e4])
        demand, supply = (x.p * owned) @ self.TASTES / x.p, owned + x.y @ self.TECHNOLOGY
        return {"markets": ((demand - supply) / owned)[:-1], "simplex": jnp.sum(x.p) - 1, "y": -self.TECHNOLOGY @ x.p}

    def outcomes(self, x, p):
        return {"p1": x.p[0], "y1": x.y[0]}


class Cubic(gge.Model):
    """x^3 - b x = a has three roots for |a| < 2 (b/3)^1.5. The guess picks the lowest."""

    parameters = {"a": Parameter(0.0), "b": Parameter(1.0)}
    unknowns = {"x": Unknown(-1.2)}

    def conditions(self, x, p):
        return {"cubic": x.x**3 - p.b * x.x - p.a}


class CalibratedCubic(Cubic):
    """The data put one economy on the branch that the guess finds, and one on the other."""

    calibration = Setup(["a"], ["x"])
    data = {"economy": ["low", "high"], "x": [-1.0, 1.0], "x_se": [0.01, 0.01]}


class Saving(gge.Model):
    """The free parameter s is fitted to an observation that is also called s."""

    parameters = {"s": Parameter(0.2, FRACTION), "A": Parameter(1.0, POSITIVE)}
    unknowns = {"k": Unknown(1.0, POSITIVE)}
    calibration = Setup(free=["s", "A"], targets=["s", "y"])
    data = {"economy": ["A"], "s": [0.2], "s_se": [0.02], "y": [2.0], "y_se": [0.01]}

    def outcomes(self, x, p):
        return {"s": p.s, "y": p.A * jnp.sqrt(x.k)}

    def conditions(self, x, p):
        return {"steady": jnp.log(10 * p.s * self.outcomes(x, p)["y"] / x.k)}


class Median(gge.Model):
    """An L1 fit of one level to several rows is their median."""

    parameters = {"a": Parameter(1.0)}
    unknowns = {"x": Unknown(1.0)}
    calibration = Setup(["a"], ["x"], pool=["a"], loss="l1", errors="absolute")

    def conditions(self, x, p):
        return {"level": x.x - p.a}


class Split(gge.Model):
    """By symmetry the start is a stationary point of the loss. It is the worst one."""

    parameters = {"w": Parameter(0.5, FRACTION)}
    unknowns = {"x": Unknown(0.5, FRACTION)}
    calibration = Setup(["w"], ["f", "m"])
    data = {"economy": ["A"], "f": [0.3], "m": [0.3]}

    def conditions(self, x, p):
        return {"share": x.x - p.w}

    def outcomes(self, x, p):
        return {name: jnp.sqrt(jnp.sqrt(share)) for name, share in (("f", x.x), ("m", 1 - x.x))}


class Corner(gge.Model):
    """Hours are (1 - chi)/(1 + chi), or none."""

    parameters = {"chi": Parameter(0.5, POSITIVE)}
    unknowns = {"h": Unknown(0.3, "[0, inf)")}
    calibration = Setup(["chi"], ["h"])

    def conditions(self, x, p):
        return {"h": jnp.log(p.chi) + jnp.log1p(x.h) - jnp.log1p(-x.h)}


class Share(gge.Model):
    """`a` may be zero, and `spare` always is."""

    parameters = {"a": Parameter(0.1, "[0, 1)"), "b": Parameter(0.7, POSITIVE)}
    unknowns = {"y": Unknown(1.0, POSITIVE)}
    calibration = Setup(["a"], ["share"])
    data = {"economy": ["A", "Zero"], "share": [0.3, 0.0]}

    def conditions(self, x, p):
        return {"output": (1 + p.a) * jnp.log(x.y) - jnp.log(p.b)}

    def outcomes(self, x, p):
        return {"share": p.a, "spare": x.y * x.y**p.a - p.b, "y": x.y}


class InnerLoop(gge.Model):
    """A value function is iterated to convergence inside the condition, and again in an outcome."""

    parameters = {"beta": Parameter(0.96, FRACTION)}
    unknowns = {"r": Unknown(0.02, "(-0.5, 0.5)")}

    def mean_value(self, x, p):
        flow = jnp.log1p(x.r * np.linspace(1, 2, 2000))

        def iterate(state):
            new = flow + p.beta * state[0]
            return new, jnp.max(jnp.abs(new - state[0]))

        return lax.while_loop(lambda state: state[1] > 1e-13, iterate, (0 * flow, 1.0))[0].mean()

    def conditions(self, x, p):
        return {"value": self.mean_value(x, p) - 1}

    def outcomes(self, x, p):
        return {"r": x.r, "r_by_value": x.r * self.mean_value(x, p)}
