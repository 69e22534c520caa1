"""The same jobs on the CPU and on a GPU: their results must agree, and their times are shown side by side."""

import argparse

import jax
import numpy as np
from common import BOX, WIDE_BOX, gge, require_equal, show, timed

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", choices=("cpu", "gpu"), help="to compare with the CPU; by default a GPU")
parser.add_argument("--points", type=int, default=2**20)
asked = parser.parse_args()
if asked.device is None and jax.default_backend() == "cpu":
    print("\nJAX finds no GPU, so there is nothing to compare with the CPU.")
    raise SystemExit

model = gge.models.Technology()
everyone, us = gge.calibrate(model), gge.calibrate(model, only="US")
random, assumed = np.random.default_rng(0), {"sigma": (0.3, 0.52), "rho": (0.1, 0.7)}
moved = us.params.replace(**{name: random.uniform(*ends, asked.points // 32) for name, ends in WIDE_BOX.items()})


def sweep(fit, box, **how):
    return lambda device: gge.sweep(model, fit, vary=box, draws=asked.points // len(fit.params), device=device, **how)


JOBS = {
    "calibrating eight countries": lambda device: gge.calibrate(model, device=device),
    f"solving {len(moved):,} rows": lambda device: gge.solve(model, moved, device=device),
    "every derivative of those": lambda device: gge.sensitivity(model, moved, of="wage_gap", device=device),
    "1,000 bootstrap draws": lambda device: gge.standard_errors(model, everyone, se="bootstrap", device=device),
    "a sweep of the box": sweep(us, BOX),
    "a sweep of the wide box": sweep(everyone, WIDE_BOX),
    "a sweep with derivatives": sweep(us, BOX, derivatives=True, of="wage_gap"),
    "a recalibrating sweep": sweep(us, assumed, recalibrate=True),
}

for name, job in JOBS.items():
    runs = [timed(lambda job=job, device=device: job(device), 1) for device in ("cpu", asked.device or "gpu")]
    ours, theirs = (result.to_frame() if hasattr(result, "to_frame") else result for _, result in runs)
    if not ours.select_dtypes(exclude=float).equals(theirs.select_dtypes(exclude=float)):
        raise SystemExit(f"In {name}, the statuses or counts differ between the devices.")
    a, b = (np.nan_to_num(frame.select_dtypes(float).to_numpy(), nan=-1e9) for frame in (ours, theirs))
    require_equal(f"In {name}, the other device", b / (1 + np.abs(a)), a / (1 + np.abs(a)), 1e-7)
    show(
        f"{name}: the results agree",
        "seconds",
        {"on the CPU": runs[0][0], f"on the {asked.device or 'gpu'}": runs[1][0]},
    )
