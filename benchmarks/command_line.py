"""Whole commands: start-up against a bare import, and how time and memory grow with a sweep or a table."""

import argparse
import functools
import os
import re
import subprocess
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path

import numpy as np
from common import BOX, gge, require_equal, show, timed


def run(*arguments):
    """Seconds, peak gigabytes and output of a new Python process."""
    start = time.perf_counter()
    child = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)
    output = child.stdout.read()
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"{arguments} failed.")
    return time.perf_counter() - start, usage.ru_maxrss / 2**20, output


def tutorial_files(folder):
    """The tutorial's model and table, as a reader would save them."""
    page = (Path(__file__).parents[1] / "docs" / "tutorial.md").read_text()
    for name, language in (("wedge.py", "python"), ("economies.csv", "csv")):
        Path(folder, name).write_text(re.search(rf"```{language}\n(.*?)```", page, re.S)[1])
    return f"{folder}/wedge.py:Wedge {folder}/economies.csv"


def start_up(scratch):
    commands = {
        "replicate technology --quick": "",
        "solve, the tutorial's model": f"solve {tutorial_files(scratch)} --set wedge=0",
        "inference technology --se bootstrap": "",
        "solve marriage --set wage_ratio=0.9": "",
    }
    times, imports = {}, []
    for number, (name, words) in enumerate(commands.items()):
        os.environ["GGE_CACHE_DIR"] = f"{scratch}/cache-{number}"
        command = ("-m", "gge", *(words or name).split())
        times[f"{name}, cold"] = run(*command)[0]
        times[f"{name}, warm"] = timed(functools.partial(run, *command), 3, False)[0]
        imports += [run("-c", "import jax, pandas")[0] for _ in range(3)]  # in between, as a machine's speed drifts
    script = Path(__file__).with_name("scipy_tables.py")
    times["Tables 1-3 by a SciPy script"], (_, _, printed) = timed(lambda: run(script))
    ours = gge.decompose(gge.models.Technology()).set_index(["factors", "outcome"])["variance_ratio"]
    cells = [line.split() for line in printed.splitlines()]
    require_equal("The SciPy script", [float(cell[2]) for cell in cells], [ours[*cell[:2]] for cell in cells], 1e-6)
    for words in ("data technology", "models technology", "--help"):
        command = ("-m", "gge", *words.split(), *["--no-cache"] * ("data" in words))
        times[words] = timed(functools.partial(run, *command))[0]
    show(f"Start-up, with JAX {version('jax')}", "seconds", {"import jax, pandas": np.median(imports)} | times)


def growth(scratch):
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


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("part", nargs="?", choices=("start-up", "growth"), help="by default, both")
asked = parser.parse_args()
with tempfile.TemporaryDirectory() as folder:
    os.environ["GGE_CACHE_DIR"] = f"{folder}/cache"
    for name in ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE"):  # an installed gge has its bytecode
        os.environ.pop(name, None)
    if asked.part != "start-up":  # first, since a child's peak memory counts that of this process at its birth
        growth(folder)
    if asked.part != "growth":
        start_up(folder)
