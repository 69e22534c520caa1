"""Tables 1-3 as a plain SciPy script: calibrate eight countries, and run the paper's 13 experiments. No JAX, no gge."""

import csv
from pathlib import Path

import numpy as np
import peers
from scipy import optimize

FOLDER = Path(__file__).parents[1] / "gge" / "models" / "technology"
ASSUMED = {"sigma": 0.52, "omega": 1.12, "rho": 0.5, "eta": 0.5, "gamma": 0.9}
START = dict.fromkeys(peers.FREE, 0.5) | {"v": 1.0, "B": 0.2, "xi": 0.8, "xi_single_m": 0.8, "xi_single_f": 0.8}
FACTORS = {
    "technology": ["A_ratio"],
    "effort": ["z_m"],
    "skill": ["skill_ratio"],
    "preference": ["alpha_m", "alpha_f", "alpha_single_m", "alpha_single_f"],
    "tax": ["tau_c", "tau_l"],
    "population": ["couples", "singles_m", "singles_f"],
}


def rows_of(name):
    with (FOLDER / name).open() as file:
        return list(csv.DictReader(file))


def labour_ratio(u, p):
    men, women = (p[f"singles_{s}"] * u[2 + i] + p["couples"] * u[4 + i] for i, s in enumerate("mf"))
    return p["skill_ratio"] * men / women


def calibrated(row):
    p = ASSUMED | START | {name: float(value) for name, value in row.items() if value and name != "country"}
    u = np.array([*np.log([0.2, 0.2]), *[0.3] * 4, *np.log([0.08] * 4)])
    p |= zip(peers.FREE, peers.scipy_calibrate(u, p, np.array([p[name] for name in peers.TARGETS])), strict=True)
    u = peers.scipy_solve(u, p)
    return u, p | {"A_ratio": (p["v"] * labour_ratio(u, p) ** p["sigma"]) ** (1 / (p["omega"] - p["sigma"]))}


def frozen(u, p):
    """The conditions, with the v and B at which firms would choose the technology that they are given."""
    v = p["A_ratio"] ** (p["omega"] - p["sigma"]) * labour_ratio(u, p) ** -p["sigma"]
    height = p["B"] * (p["A_ratio"] ** p["omega"] + v) / (p["A_ratio"] ** p["omega"] + p["v"])
    return peers.economy(u, p | {"v": v, "B": height}, np)[0]


def gaps(u, p):
    ratios = np.exp([u[0] - u[1], u[6] - u[7], u[8] - u[9]])
    return {"wage_gap": p["skill_ratio"] * ratios[0], "time_gap_single": ratios[1], "time_gap_couple": ratios[2]}


def tables():
    with np.errstate(all="ignore"):
        countries = {row["country"]: calibrated(row) for row in rows_of("data.csv")}
    (u0, base), solved = countries["US"], {}
    for cell in (row for row in rows_of("published.csv") if int(row["table"]) <= 3):
        if (factors := cell["factors"]) not in solved:
            own = [name for factor in factors.split("+") for name in FACTORS[factor]]
            mixed = [base | {name: p[name] for name in own} for _, p in countries.values()]
            solved[factors] = [gaps(optimize.root(frozen, u0, (p,), tol=1e-10).x, p) for p in mixed]
        experiment = [found[cell["outcome"]] for found in solved[factors]]
        benchmark = [gaps(*country)[cell["outcome"]] for country in countries.values()]
        yield factors, cell["outcome"], np.var(experiment) / np.var(benchmark)


if __name__ == "__main__":
    for line in tables():
        print(*line)
