"""Whole commands: start-up against a bare import, and how time and memory grow with a sweep or a table."""

import os
import re
import subprocess
import sys
import tempfile
import time

import numpy as np
from common import BOX, gge, show, timed


def run(*arguments):
    """Seconds, peak gigabytes and output of a new Python process."""
    start = time.perf_counter()
    child = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.PIPE, text=True)
    output = child.stdout.read()
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"{arguments} failed.")
    return time.perf_counter() - start, usage.ru_maxrss / 2**20, output


with tempfile.TemporaryDirectory() as scratch:
    os.environ["GGE_CACHE_DIR"] = f"{scratch}/cache"
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    tables = ("-m", "gge", "replicate", "technology", "--quick")
    times = {
        "import jax, pandas": timed(lambda: run("-c", "import jax, pandas"), 5)[0],
        "Tables 1-3, cold": run(*tables)[0],
    }
    times["Tables 1-3, warm cache"] = timed(lambda: run(*tables), 3, False)[0]
    times["gge --help"] = timed(lambda: run("-m", "gge", "--help"))[0]
    show("Start-up", "seconds", times)

    vary = [f"--vary={name}={low}:{high}" for name, (low, high) in BOX.items()]
    print("\nSweeps (the first fills the cache)")
    for number, points in enumerate((1_000_000, 1_000_000, 10_000_000)):
        whole, memory, said = run(
            "-m", "gge", "sweep", "technology", "--only=US", *vary, f"--draws={points}", f"--out={scratch}/{number}"
        )
        each = 1e6 * float(re.search(r"([\d.]+) s\b", said)[1]) / points
        print(f"{points:>12,} points: {whole:5.1f} s in all, {each:.2f} microseconds a point, {memory:.2f} GB")

    print("\nCalibrating a table from a file (the first fills the cache)")
    bundled = gge.read_data(gge.models.Technology()).to_frame()
    for rows in (1000, 1000, 10_000, 100_000):
        bundled.iloc[np.arange(rows) % 8].assign(country=range(rows)).to_csv(f"{scratch}/table.csv", index=False)
        whole, memory, _ = run("-m", "gge", "calibrate", "technology", f"{scratch}/table.csv", "--format=csv")
        print(f"{rows:>12,} rows: {whole:5.1f} s, {memory:.2f} GB")
