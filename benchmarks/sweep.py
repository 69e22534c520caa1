"""A sweep with its files written, beside compiled CasADi, vmapped Optimistix and a SciPy loop."""

import argparse
import shutil
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import peers
from common import BOX, WIDE_BOX, gge, require_equal, row_of, show, timed

from gge.execution.machine import cores

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--points", type=int, default=2_000_000)
parser.add_argument("--repeats", type=int, default=3)
parser.add_argument("--no-growth", action="store_true", help="leave out the sweeps of 1 and 10 million points")
parser.add_argument("--device", choices=("cpu", "gpu"))
asked = parser.parse_args()
model = gge.models.Technology()
everyone, us = gge.calibrate(model), gge.calibrate(model, only="US")
p, u0 = row_of(us.params, 0), peers.vector(gge.solve(model, us).outcomes, 0)

with tempfile.TemporaryDirectory() as scratch:
    folder = Path(scratch) / "sweep"

    def sweep_time(fit, box, points=asked.points, **how):
        """Seconds a point for the whole call: pilot, points, solving, all outcomes, and files synced to disk."""
        sweep = {"vary": box, "draws": points // len(fit.params), "out": folder, "device": asked.device} | how
        times = []
        for _ in range(1 + asked.repeats):  # the first compiles
            shutil.rmtree(folder, ignore_errors=True)
            seconds, done = timed(lambda: gge.sweep(model, fit, **sweep), 1, False)
            times.append(seconds)
        print(f"{done}; the first run took {times[0]:.1f} s")
        return float(np.median(times[1:])) / points

    if not asked.no_growth:
        growth = {f"{points:,} points": 1e6 * sweep_time(us, BOX, points) for points in (1_000_000, 10_000_000)}
        show("Growth", "microseconds each", growth)
    assumed = {"sigma": (0.3, 0.52), "rho": (0.1, 0.7)}
    others = {"gge.sweep, recalibrating": sweep_time(us, assumed, recalibrate=True)}
    others["gge.sweep, with derivatives"] = sweep_time(us, BOX, derivatives=True, of="wage_gap")
    wide = sweep_time(everyone, WIDE_BOX)
    hours = pd.read_parquet(folder, columns=[f"market_{person}" for person in peers.PEOPLE])
    corners = (hours == 0).any(axis=1).mean()
    times = {"gge.sweep": sweep_time(us, BOX), f"gge.sweep, wide box ({corners:.0%} corners)": wide} | others
    rows = pd.read_parquet(folder)
    points, roots = rows[list(BOX)].to_numpy(), peers.vector(rows, slice(None)).T

    count = len(points) // cores() * cores()
    compiled = peers.casadi_solver(u0, p, list(BOX), count, cores(), scratch)
    seconds, theirs = timed(lambda: compiled(points[:count]))
    require_equal("CasADi", theirs, roots[:count], 1e-8)
    times[casadi := f"CasADi in C, {cores()} threads, no files"] = seconds / count

sample = points[:32_768]
vmapped = jax.jit(jax.vmap(lambda point: peers.optimistix_solve(u0, p | dict(zip(BOX, point, strict=True)))))
seconds, theirs = timed(lambda: np.asarray(vmapped(sample)))
require_equal("Optimistix", theirs, roots[: len(sample)], 1e-8)
times["Optimistix, vmapped, no files"] = seconds / len(sample)

sample = [p | dict(zip(BOX, point.tolist(), strict=True)) for point in points[:512]]
seconds, theirs = timed(lambda: [peers.scipy_solve(u0, one) for one in sample])
require_equal("SciPy", theirs, roots[: len(sample)], 1e-8)
times["SciPy root loop, no files"] = seconds / len(sample)
times = {casadi: times[casadi]} | times
show(
    f"{asked.points:,} equilibria, with JAX {jax.__version__}",
    "microseconds each",
    {k: 1e6 * t for k, t in times.items()},
)
