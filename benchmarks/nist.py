"""NIST's 27 Statistical Reference Datasets for nonlinear regression, from both starts, through `gge.calibrate`.

`python benchmarks/nist.py FOLDER [SET ...]`, where FOLDER has the .dat files of itl.nist.gov/div898/strd/nls. An
observation is a row, and all rows share the coefficients. The certified values are only compared with.
"""

import re
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from jax.numpy import arctan, cos, exp, pi, sin

import gge


def _ratio(b, x, degree):
    return sum(b[k] * x**k for k in range(degree + 1)) / (1 + sum(b[degree + k] * x**k for k in range(1, degree + 1)))


def _wave(period, a, b, x):
    return a * cos(2 * pi * x / period) + b * sin(2 * pi * x / period)


def _peak(height, centre, width, x):
    return height * exp(-(((x - centre) / width) ** 2))


_FAMILIES = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": lambda b, x: b[0] + _wave(12, *b[1:3], x) + _wave(*b[3:6], x) + _wave(*b[6:], x),
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1 Gauss2 Gauss3": lambda b, x: b[0] * exp(-b[1] * x) + _peak(*b[2:5], x) + _peak(*b[5:], x),
    "Hahn1 Thurber": lambda b, x: _ratio(b, x, 3),
    "Kirby2": lambda b, x: _ratio(b, x, 2),
    "Lanczos1 Lanczos2 Lanczos3": lambda b, x: sum(b[k] * exp(-b[k + 1] * x) for k in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, x2: b[0] - b[1] * x * exp(-b[2] * x2),  # of log y
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
}
CURVES = {name: curve for names, curve in _FAMILIES.items() for name in names.split()}


def read(path):
    """The observations; and for each coefficient its two starts, certified value and standard deviation."""
    text = Path(path).read_text()
    known = {name: list(map(float, line.split())) for name, line in re.findall(r"(?m)^ *(b\d) *=(.*)$", text)}
    rows = np.array([line.split() for line in text.rpartition("Data:")[2].splitlines()[1:] if line.strip()], float)
    data = pd.DataFrame(rows, columns=["y", "x", "x2"][: rows.shape[1]])
    coefficients = pd.DataFrame(known, ["start 1", "start 2", "value", "sd"]).T
    return data.assign(y=np.log(data["y"])) if "x2" in data else data, coefficients


def regression(curve, declared, regressors):
    class Regression(gge.Model):
        parameters = {name: gge.Parameter(value) for name, value in declared.items()}
        parameters |= {name: gge.Parameter(1.0, from_data=True) for name in regressors}
        unknowns = {"y": gge.Unknown(1.0)}
        calibration = gge.Setup(list(declared), ["y"], pool=list(declared), errors="absolute")

        def conditions(self, x, p):
            return {"y": x.y - curve([p[name] for name in declared], *(p[name] for name in regressors))}

    return Regression()


def digits(found, certified):
    return float(np.nan_to_num(-np.log10(np.max(np.abs(found / certified - 1)) + 1e-16)))


def runs(path):
    """Every coefficient is declared as 1, so only the start hints at its size."""
    data, known = read(path)
    model = regression(CURVES[Path(path).stem], dict.fromkeys(known.index, 1.0), list(data.columns[1:]))
    for start in ("start 1", "start 2"):
        fit = gge.calibrate(model, data, start=known[start].to_dict())
        found = gge.standard_errors(model, fit, of=list(known.index), se="residual").head(len(known))
        yield {
            "set": Path(path).stem,
            "start": start[-1],
            "status": found["status"][0],
            "steps": int(fit.steps[0]),
            "digits": digits(found["estimate"].to_numpy(), known["value"].to_numpy()),
            "sd digits": digits(found["se"].to_numpy(), known["sd"].to_numpy()),
        }


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    warnings.simplefilter("ignore", gge.GGEWarning)
    table = pd.DataFrame(
        run for name in sys.argv[2:] or sorted(CURVES) for run in runs(Path(sys.argv[1], f"{name}.dat"))
    )
    # Lanczos1's misses are below rounding error, and so are its standard deviations.
    table["matches"] = (table["digits"] >= 6) & ((table["sd digits"] >= 4) | (table["set"] == "Lanczos1"))
    print(table.round(1).to_string(index=False), f"{table['matches'].sum()} of {len(table)} match.", sep="\n")
