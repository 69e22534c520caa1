"""Timing, and the problems that gge and its peers are given."""

import resource
import sys
import time
import warnings

import numpy as np
import pandas as pd

import gge

BOX = {"v": (0.6, 1.4), "tau_l": (0.1, 0.45), "tau_c": (0.05, 0.25), "rho": (0.1, 0.7)}
WIDE_BOX = BOX | {"v": (0.4, 2.2)}
warnings.simplefilter("ignore", gge.GGEWarning)


def timed(run, repeats=3, warm_up=True):
    """The median time in seconds, after one run that compiles, and the last result."""
    if warm_up:
        run()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - start)
    return float(np.median(times)), result


def show(title, unit, times):
    """Each contender's time, and its ratio to the first."""
    first = next(iter(times.values()))
    rows = [(name, f"{value:,.2f}", f"{value / first:,.2f}") for name, value in times.items()]
    print(f"\n{title}\n{pd.DataFrame(rows, columns=['', unit, 'ratio']).to_string(index=False)}", flush=True)


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def require_equal(name, theirs, ours, tolerance):
    """A time only counts if the answer is right."""
    if not (gap := np.max(np.abs(np.asarray(theirs) - np.asarray(ours)))) < tolerance:
        raise SystemExit(f"{name} differs from gge by {gap:.2g}.")


def row_of(table, row):
    return {name: float(column[row]) for name, column in table.columns.items()}
