"""The economics of the technology model. Equation numbers are the paper's; `s` is a sex, "m" or "f".

Marginal conditions are written in logs, which makes them unit-free and nearly linear.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.numpy import exp, log

from gge.modelling.values import Values
from gge.models.ces import log_ces, log_ces_shares, log_shares

SEXES = ("m", "f")
BySex = dict[str, jax.Array]


class Margins(NamedTuple):
    """Logs of the marginal utility of one person's hour in each of its uses."""

    market: jax.Array
    home: jax.Array
    leisure: jax.Array


class Firms(NamedTuple):
    log_a: BySex
    log_wage: BySex  # the marginal product of an efficiency unit
    output: jax.Array


def skill(p: Values, s: str) -> jax.Array:
    """e_s, with e_m + e_f = 1."""
    return (p.skill_ratio if s == "m" else 1.0) / (1 + p.skill_ratio)


def population(p: Values) -> tuple[jax.Array, BySex]:
    """N and N*_s, rescaled so that 2 N + N*_m + N*_f = 1."""
    people = 2 * p.couples + p.singles_m + p.singles_f
    return p.couples / people, {s: p[f"singles_{s}"] / people for s in SEXES}


def labour(x: Values, p: Values) -> BySex:
    """L_s in efficiency units (15)."""
    couples, singles = population(p)
    return {s: skill(p, s) * (singles[s] * x[f"market_single_{s}"] + couples * x[f"market_couple_{s}"]) for s in SEXES}


def leisure(x: Values, person: str) -> jax.Array:
    return 1 - x[f"market_{person}"] - x[f"home_{person}"]


def log_home_input(x: Values, p: Values, household: str, s: str) -> jax.Array:
    """ln e_s h_N,s."""
    return log(skill(p, s)) + log(x[f"home_{household}_{s}"])


# Firms


def log_chosen_ratio(hired: BySex, p: Values) -> jax.Array:
    """ln A_m/A_f where firms choose their technology (4)."""
    return (log(p.v) + p.sigma * (log(hired["m"]) - log(hired["f"]))) / (p.omega - p.sigma)


def firms(hired: BySex, log_ratio: jax.Array, p: Values, capital: bool) -> Firms:
    """Production at the point of the frontier (2) where ln A_m/A_f = `log_ratio`."""
    log_a_f = (log(p.B) - log(exp(p.omega * log_ratio) + p.v)) / p.omega
    log_a = {"m": log_ratio + log_a_f, "f": log_a_f}
    log_input = {s: log_a[s] + log(hired[s]) for s in SEXES}
    log_share = dict(zip(SEXES, log_shares(p.sigma * (log_input["m"] - log_input["f"])), strict=True))
    log_output = log_wage_bill = log_input["f"] - log_share["f"] / p.sigma  # (1)
    if capital:
        log_output = p.capital_share * log(p.capital) + (1 - p.capital_share) * log_output  # (21)
        log_wage_bill = log(1 - p.capital_share) + log_output
    log_wage = {s: log_wage_bill + log_share[s] - log(hired[s]) for s in SEXES}  # (3)
    return Firms(log_a, log_wage, exp(log_output))


# Government and budgets


def labour_tax(p: Values, s: str) -> jax.Array:
    """tau_l: one rate in the paper, and one for each sex under taxes=by_sex."""
    return p[f"tau_l_{s}" if f"tau_l_{s}" in p else "tau_l"]


def transfer(wage: BySex, hired: BySex, output: jax.Array, p: Values, capital: bool) -> jax.Array:
    """T, from the government's budget (13), (20) and the households'."""
    from_men, from_women = ((p.tau_c + labour_tax(p, s)) * wage[s] * hired[s] for s in SEXES)
    from_labour = from_men + from_women
    return from_labour + (p.tau_c + p.tau_k) * p.capital_share * output if capital else from_labour


def unearned_income(wage: BySex, hired: BySex, output: jax.Array, p: Values, capital: bool) -> jax.Array:
    """One person's transfer and net rent on capital (19), in goods."""
    rent = (1 - p.tau_k) * p.capital_share * output if capital else 0.0
    return (transfer(wage, hired, output, p, capital) + rent) / (1 + p.tau_c)


def goods_per_hour(p: Values, s: str) -> jax.Array:
    """What an hour of market work buys at a wage of one."""
    return (1 - labour_tax(p, s)) / (1 + p.tau_c) * skill(p, s)


def goods(x: Values, wage: BySex, unearned: jax.Array, p: Values) -> dict[str, jax.Array]:
    """Market goods of each kind of household, from the budgets (5) and (10)."""

    def income(household: str, s: str) -> jax.Array:
        return goods_per_hour(p, s) * wage[s] * x[f"market_{household}_{s}"] + unearned

    singles = {f"single_{s}": income("single", s) for s in SEXES}
    return singles | {"couple": income("couple", "m") + income("couple", "f")}


# Households


def single_margins(x: Values, wage: BySex, bought: jax.Array, p: Values, s: str) -> Margins:
    """The margins of a single person's problem (5), which (6) equates."""
    alpha, log_goods = p[f"alpha_single_{s}"], log(bought)
    of_goods, of_time = log_ces_shares(p[f"xi_single_{s}"], log_goods, log_home_input(x, p, "single", s), p.eta)
    return Margins(
        market=log(alpha) + of_goods - log_goods + log(goods_per_hour(p, s)) + log(wage[s]),
        home=log(alpha) + of_time - log(x[f"home_single_{s}"]),
        leisure=log(1 - alpha) - p.gamma * log(leisure(x, f"single_{s}")),
    )


def chosen_effort(x: Values, p: Values) -> BySex:
    """z_s on the couple's frontier (17), from its first-order condition (25)."""
    log_inputs = log_home_input(x, p, "couple", "m") - log_home_input(x, p, "couple", "f")
    log_ratio = (log(p.v_H) + p.rho * log_inputs) / (p.omega_H - 1)
    log_z_f = (log(p.B_H) - log(exp(p.omega_H * log_ratio) + p.v_H)) / p.omega_H
    return {"m": exp(log_ratio + log_z_f), "f": exp(log_z_f)}


def home_time(x: Values, p: Values, effort: BySex | None) -> tuple[jax.Array, BySex]:
    """Logs of the couple's composite of home time in (9), and of each spouse's share in it.

    `effort` is None where it is the parameter z_m, with z_f = 1 - z_m.
    """
    inputs = [log_home_input(x, p, "couple", s) for s in SEXES]
    weight = p.z_m if effort is None else effort["m"] / (effort["m"] + effort["f"])
    log_scale = 0.0 if effort is None else log(effort["m"] + effort["f"]) / p.rho
    shares = log_ces_shares(weight, inputs[0], inputs[1], p.rho)
    return log_scale + log_ces(weight, inputs[0], inputs[1], p.rho), dict(zip(SEXES, shares, strict=True))


def separable_leisure(x: Values, p: Values) -> BySex:
    """Log marginal utility of each spouse's leisure under (16), with the weight of consumption set to 1."""
    return {
        s: log((1 - p[f"alpha_{s}"]) / (p.alpha_m + p.alpha_f)) - p.gamma * log(leisure(x, f"couple_{s}"))
        for s in SEXES
    }


def log_leisure_shares(x: Values, p: Values) -> BySex:
    """Each spouse's share in the composite leisure of (22)."""
    log_m, log_f = (log(leisure(x, f"couple_{s}")) for s in SEXES)
    return dict(zip(SEXES, log_ces_shares(p.a_m, log_m, log_f, p.epsilon), strict=True))


def composite_leisure(x: Values, p: Values) -> BySex:
    """The same under (27): the left side of (28)."""
    shares = log_leisure_shares(x, p)
    return {s: log(p.b) + shares[s] - log(leisure(x, f"couple_{s}")) for s in SEXES}


def frisch_elasticity(x: Values, p: Values) -> jax.Array:
    """Of the husband's leisure to his wage, under composite leisure (31)."""
    return -(1 + p.epsilon / (1 - p.epsilon) * jnp.exp(log_leisure_shares(x, p)["f"]))


def couple_margins(
    x: Values, wage: BySex, bought: jax.Array, p: Values, effort: BySex | None, of_leisure: BySex
) -> dict[str, Margins]:
    """The margins of the couple's problem (8)-(11), which (12) and (23) equate."""
    log_time, spouse_share = home_time(x, p, effort)
    of_goods, of_time = log_ces_shares(p.xi, log(bought), log_time, p.eta)
    return {
        s: Margins(
            market=of_goods - log(bought) + log(goods_per_hour(p, s)) + log(wage[s]),
            home=of_time + spouse_share[s] - log(x[f"home_couple_{s}"]),
            leisure=of_leisure[s],
        )
        for s in SEXES
    }
