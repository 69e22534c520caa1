"""Appendix B and D's calibration by algebra: written apart from the equilibrium, so that it can check it."""

from jax.numpy import exp, log

from gge.modelling.values import Named, Values
from gge.models.ces import log_ces
from gge.models.technology.equations import SEXES, labour, labour_tax, leisure, skill


def closed_form(d: Values, capital: bool, composite: bool) -> Named:
    hired, theta = labour(d, d), d.capital_share if capital else 0.0
    wage_ratio = d.wage_gap / d.skill_ratio
    w_f = (1 - theta) * d.output / (wage_ratio * hired["m"] + hired["f"])
    wage = {"m": wage_ratio * w_f, "f": w_f}

    # Firms (B.2, D.2.1)
    aggregate = (d.output / d.capital**theta) ** (1 / (1 - theta)) if capital else d.output
    share = {s: wage[s] * hired[s] / ((1 - theta) * d.output) for s in SEXES}
    a = {s: aggregate / hired[s] * share[s] ** (1 / d.sigma) for s in SEXES}
    v = (a["m"] / a["f"]) ** (d.omega - d.sigma) * (hired["m"] / hired["f"]) ** -d.sigma
    found = {"v": v, "B": a["m"] ** d.omega + v * a["f"] ** d.omega}

    # Budgets. A person's transfer and net rent add up to what is not paid out as net wages.
    net = {s: (1 - labour_tax(d, s)) / (1 + d.tau_c) * wage[s] for s in SEXES}
    unearned = d.output - sum(net[s] * hired[s] for s in SEXES)

    # Singles (B.3)
    for s in SEXES:
        g = net[s] * skill(d, s) * d[f"market_single_{s}"] + unearned
        time = skill(d, s) * d[f"home_single_{s}"]
        xi = time ** (d.eta - 1) / (g ** (d.eta - 1) * net[s] + time ** (d.eta - 1))
        of_home = (1 - xi) * time ** (d.eta - 1) * skill(d, s) / (xi * g**d.eta + (1 - xi) * time**d.eta)
        of_leisure = leisure(d, f"single_{s}") ** -d.gamma
        found |= {f"xi_single_{s}": xi, f"alpha_single_{s}": of_leisure / (of_leisure + of_home)}

    # Couples (B.3)
    g = sum(net[s] * skill(d, s) * d[f"market_couple_{s}"] for s in SEXES) + 2 * unearned
    time_m, time_f = (skill(d, s) * d[f"home_couple_{s}"] for s in SEXES)
    z_m = 1 - 1 / (net["m"] / net["f"] * (time_m / time_f) ** (1 - d.rho) + 1)
    log_time = log_ces(z_m, log(time_m), log(time_f), d.rho)
    of_time = exp((d.eta - d.rho) * log_time) * z_m * time_m ** (d.rho - 1)
    xi = of_time / (g ** (d.eta - 1) * net["m"] + of_time)
    d3 = xi * g ** (d.eta - 1) / (xi * g**d.eta + (1 - xi) * exp(d.eta * log_time)) * net["m"] * skill(d, "m")
    found |= {"z_m": z_m, "xi": xi}

    l_m, l_f = (leisure(d, f"couple_{s}") for s in SEXES)
    net_gap = d.skill_ratio * net["m"] / net["f"]
    if composite:  # D.3.1
        odds = net_gap * (l_m / l_f) ** (1 - d.epsilon)
        a_m = odds / (1 + odds)
        b = d3 * (a_m * l_m**d.epsilon + (1 - a_m) * l_f**d.epsilon) / (a_m * l_m ** (d.epsilon - 1))
        return found | {"a_m": a_m, "b": b}
    d1, d2, d4 = net_gap, (l_m / l_f) ** -d.gamma, l_m**-d.gamma
    alpha_m = (d2 * d3 / d1 + d4 - d3) / (d2 * d3 / d1 + d4 + d3)
    return found | {"alpha_m": alpha_m, "alpha_f": 1 - d2 / d1 * (1 - alpha_m)}
