"""What the people of the technology model consume, and how well off they are."""

import jax
from jax.numpy import log
from jax.typing import ArrayLike

from gge.modelling.values import Named, Values
from gge.models.ces import log_ces
from gge.models.crra import crra
from gge.models.technology.equations import SEXES, BySex, home_time, leisure, log_home_input


def log_home_goods(x: Values, goods: Named, effort: BySex | None, p: Values) -> dict[str, jax.Array]:
    """What each kind of household makes of its goods and its home time (5), (9)."""
    singles = {
        f"single_{s}": log_ces(p[f"xi_single_{s}"], log(goods[f"single_{s}"]), log_home_input(x, p, "single", s), p.eta)
        for s in SEXES
    }
    return singles | {"couple": log_ces(p.xi, log(goods["couple"]), home_time(x, p, effort)[0], p.eta)}


def spouse_share(p: Values, s: str) -> jax.Array:
    """Of the couple's home good. It follows from the weights in (8), so no wage or tax moves it."""
    return p[f"alpha_{s}"] / (p.alpha_m + p.alpha_f)


def utilities(x: Values, log_made: Named, scale: ArrayLike, p: Values, composite: bool) -> Named:
    def separable(alpha: jax.Array, log_consumption: jax.Array, person: str) -> jax.Array:
        return alpha * log_consumption + (1 - alpha) * crra(leisure(x, person), p.gamma)  # (5), (16)

    log_c = {household: made + log(scale) for household, made in log_made.items()}
    singles = {f"single_{s}": separable(p[f"alpha_single_{s}"], log_c[f"single_{s}"], f"single_{s}") for s in SEXES}
    if composite:
        log_leisure = log_ces(p.a_m, log(leisure(x, "couple_m")), log(leisure(x, "couple_f")), p.epsilon)  # (22)
        return singles | {"couple": log_c["couple"] + p.b * log_leisure}  # (27)
    return singles | {
        f"couple_{s}": separable(p[f"alpha_{s}"], log_c["couple"] + log(spouse_share(p, s)), f"couple_{s}")
        for s in SEXES
    }
