"""The technology model for SciPy, Optimistix and CasADi.

All get the same ten conditions as gge, in the same logs, and start from the same calibrated equilibrium.
They are spared the corners, the Cobb-Douglas limit, the check of Walras' law and the outcomes.
"""

import functools
import os
import subprocess
from pathlib import Path

import numpy as np
from scipy import optimize

os.environ.setdefault("EQX_ON_ERROR", "nan")  # else one failed lane of Optimistix raises for the batch

PEOPLE = ("single_m", "single_f", "couple_m", "couple_f")
FREE = ("v", "B", "xi", "z_m", "alpha_m", "alpha_f", "xi_single_m", "xi_single_f", "alpha_single_m", "alpha_single_f")
TARGETS = ("wage_gap", "output", *(f"{use}_{person}" for use in ("market", "home") for person in PEOPLE))


def vector(outcomes, row):
    """Log wages, market hours and log home hours."""
    market = [outcomes[f"market_{person}"][row] for person in PEOPLE]
    home = [outcomes[f"home_{person}"][row] for person in PEOPLE]
    return np.array([*np.log([outcomes["wage_m"][row], outcomes["wage_f"][row]]), *market, *np.log(home)])


def economy(u, p, xp, taxes=None):
    """The conditions and the moments; or with `taxes` by sex, welfare and the transfer. `xp` supplies exp and log."""
    exp, log = xp.exp, xp.log
    skill = (p["skill_ratio"] / (1 + p["skill_ratio"]), 1 / (1 + p["skill_ratio"]))
    people = 2 * p["couples"] + p["singles_m"] + p["singles_f"]
    hired = [skill[i] * (p[f"singles_{s}"] * u[2 + i] + p["couples"] * u[4 + i]) / people for i, s in enumerate("mf")]
    log_hired, wage = [log(h) for h in hired], [exp(u[0]), exp(u[1])]

    def log_shares(log_odds):
        second = -log(1 + exp(log_odds))
        return log_odds + second, second

    def logit(name):
        return log(p[name] / (1 - p[name]))

    log_ratio = (log(p["v"]) + p["sigma"] * (log_hired[0] - log_hired[1])) / (p["omega"] - p["sigma"])
    log_a_f = (log(p["B"]) - log(exp(p["omega"] * log_ratio) + p["v"])) / p["omega"]
    share = log_shares(p["sigma"] * (log_ratio + log_hired[0] - log_hired[1]))
    log_output = log_a_f + log_hired[1] - share[1] / p["sigma"]
    firms = [u[i] - log_output - share[i] + log_hired[i] for i in (0, 1)]

    kept = [(1 - p["tau_l"]) / (1 + p["tau_c"])] * 2 if taxes is None else [(1 - t) / (1 + p["tau_c"]) for t in taxes]
    transfer = (1 - kept[0]) * wage[0] * hired[0] + (1 - kept[1]) * wage[1] * hired[1]
    income = [kept[j % 2] * skill[j % 2] * wage[j % 2] * u[2 + j] + transfer for j in range(4)]
    log_time = [log(skill[j % 2]) + u[6 + j] for j in range(4)]
    home = [exp(u[6 + j]) for j in range(4)]
    spouse = log_shares(logit("z_m") + p["rho"] * (log_time[2] - log_time[3]))
    together = log_time[3] + (log(1 - p["z_m"]) - spouse[1]) / p["rho"]
    log_goods = [log(income[0]), log(income[1]), *[log(income[2] + income[3])] * 2]
    in_couple = log_shares(logit("xi") + p["eta"] * (log_goods[2] - together))
    at_market, at_home = [], []
    for j, s in enumerate("mfmf"):
        if j < 2:
            of_goods, of_time = log_shares(logit(f"xi_single_{s}") + p["eta"] * (log_goods[j] - log_time[j]))
            taste = -logit(f"alpha_single_{s}")
        else:
            of_goods, of_time = in_couple[0], in_couple[1] + spouse[j - 2]
            taste = log((1 - p[f"alpha_{s}"]) / (p["alpha_m"] + p["alpha_f"]))
        of_leisure = taste - p["gamma"] * log(1 - u[2 + j] - home[j])
        at_market.append(of_leisure - of_goods + log_goods[j] - log(kept[j % 2]) - log(skill[j % 2]) - u[j % 2])
        at_home.append(of_leisure - of_time + u[6 + j])

    def planner():
        welfare = 0.0
        for j, person in enumerate(PEOPLE):
            alpha, xi = (p[f"alpha_{person}"], p[f"xi_{person}"]) if j < 2 else (p[f"alpha_{person[-1]}"], p["xi"])
            made = xi * exp(p["eta"] * log_goods[j]) + (1 - xi) * exp(p["eta"] * (log_time[j] if j < 2 else together))
            log_c = log(made) / p["eta"] + (0.0 if j < 2 else log(alpha / (p["alpha_m"] + p["alpha_f"])))
            of_leisure = ((1 - u[2 + j] - home[j]) ** (1 - p["gamma"]) - 1) / (1 - p["gamma"])
            count = p[f"singles_{person[-1]}" if j < 2 else "couples"] / people
            welfare += count * (alpha * log_c + (1 - alpha) * of_leisure)
        return welfare, transfer

    if taxes is not None:
        return [*firms, *at_market, *at_home], planner
    moments = [p["skill_ratio"] * wage[0] / wage[1], exp(log_output), *(u[2 + j] for j in range(4)), *home]
    return [*firms, *at_market, *at_home], moments


def scipy_solve(u0, p, xp=np):
    return optimize.root(lambda u: economy(u, p, xp)[0], u0, tol=1e-10).x


def scipy_calibrate(u0, p, observed):
    """least_squares around root, from the parameters in `p`, each solve starting at the last root."""
    last = [u0]

    def misses(values):
        trial = p | dict(zip(FREE, values, strict=True))
        last[0] = scipy_solve(last[0], trial)
        return np.array(economy(last[0], trial, np)[1]) / observed - 1

    return optimize.least_squares(misses, [p[name] for name in FREE], x_scale="jac", xtol=1e-10).x


def scipy_best_rates(u0, p, start):
    """SLSQP around root, each solve starting at the last root. The objective and the constraint share each solve."""
    last = [u0]

    @functools.cache
    def at(*taxes):
        last[0] = optimize.root(lambda u: economy(u, p, np, taxes)[0], last[0], tol=1e-10).x
        return economy(last[0], p, np, taxes)[1]()

    level = at(p["tau_l"], p["tau_l"])[1]
    held = {"type": "eq", "fun": lambda taxes: at(*taxes)[1] / level - 1}
    bounds = [(0, 0.6)] * 2
    return optimize.minimize(lambda t: -at(*t)[0], start, method="SLSQP", bounds=bounds, constraints=held, tol=1e-11).x


def optimistix_solve(u0, p):
    import jax.numpy as jnp
    import optimistix

    def conditions(u, p):
        return jnp.stack(economy(u, p, jnp)[0])

    return optimistix.root_find(conditions, optimistix.Newton(rtol=1e-10, atol=1e-10), u0, p, throw=False).value


def optimistix_calibrate(u0, p, observed):
    import jax.numpy as jnp
    import optimistix

    def misses(values, _):
        trial = p | dict(zip(FREE, values, strict=True))
        return jnp.stack(economy(optimistix_solve(u0, trial), trial, jnp)[1]) / observed - 1

    solver, start = optimistix.LevenbergMarquardt(rtol=1e-9, atol=1e-9), jnp.stack([p[name] for name in FREE])
    return optimistix.least_squares(misses, solver, start, throw=False).value


def casadi_solver(u0, p, names, count, threads, folder):
    """CasADi's Newton, generated as C, compiled for this processor and mapped over threads."""
    import casadi

    u, varied = casadi.SX.sym("u", 10), casadi.SX.sym("varied", len(names))
    conditions = economy(u, p | {name: varied[i] for i, name in enumerate(names)}, casadi)[0]
    function = casadi.Function("conditions", [u, varied], [casadi.vertcat(*conditions)], {"cse": True})
    finder = casadi.rootfinder("finder", "fast_newton", function, {"abstol": 1e-10, "error_on_fail": False})
    point = casadi.MX.sym("point", len(names))
    generator = casadi.CodeGenerator("solver.c")
    generator.add(
        casadi.Function("solver", [point], [finder(u0, point)]).map("batch", "serial", count // threads, [], [])
    )
    source, library = generator.generate(f"{folder}{os.sep}"), str(Path(folder) / "solver.so")
    subprocess.run(["cc", "-O3", "-march=native", "-fPIC", "-shared", source, "-o", library, "-lm"], check=True)
    buffer, evaluate = casadi.external("batch", library).map(threads, "thread", threads).buffer()

    def solve(points):
        points, roots = np.ascontiguousarray(points), np.empty((count, 10))
        buffer.set_arg(0, memoryview(points))
        buffer.set_res(0, memoryview(roots))
        evaluate()
        return roots

    return solve
