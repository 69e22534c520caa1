"""The bootstrap, and the calibrations of `schooling` and `marriage`, once compiled."""

import argparse

import numpy as np
import peers
from common import gge, peak_gigabytes, require_equal, row_of, show, timed
from scipy import optimize

from gge.models.schooling.setups import FREE


def bootstrap(_):
    model, draws = gge.models.Technology(), 1000
    data = gge.read_data(model)
    # Japan borrows the US standard errors, so that all eight countries have work to do.
    errors = {
        name: np.nan_to_num(data.columns[name], nan=data.columns[name][-1]) for name in data if name.endswith("_se")
    }
    fit = gge.calibrate(model, data.replace(**errors))
    seconds, found = timed(lambda: gge.standard_errors(model, fit, se="bootstrap", draws=draws))
    memory, random, outcomes = peak_gigabytes(), np.random.default_rng(0), gge.solve(model, fit).outcomes

    rows = np.arange(32) % 8
    table = data.take(rows)
    table = table.replace(
        **{k[:-3]: table.columns[k[:-3]] + se[rows] * random.standard_normal(32) for k, se in errors.items()}
    )
    observed = np.array([table.columns[name] for name in peers.TARGETS]).T
    starts = [(peers.vector(outcomes, row), row_of(fit.params, row)) for row in rows]
    theirs, values = timed(
        lambda: [peers.scipy_calibrate(*start, row) for start, row in zip(starts, observed, strict=True)], 1, False
    )
    require_equal("SciPy", values, gge.calibrate(model, table).to_frame()[list(peers.FREE)], 1e-6)
    times = {"gge.standard_errors": seconds, "SciPy least_squares around root, from 32 fits": theirs / 32 * 8 * draws}
    show(f"{found['draws'].min():,} recalibrations of eight countries, in {memory:.2f} GB", "seconds", times)


def schooling(path):
    """Nelder-Mead gets gge's own compiled conditions, which is far quicker than any in NumPy."""
    import jax

    from gge.modelling.system import system_of

    model = gge.models.Schooling(closure="authors")
    data = gge.read_data(model, path)
    data = data.take(np.arange(4) % len(data))
    seconds, fit = timed(lambda: gge.calibrate(model, data, setup="abs-schooling"))
    start = gge.calibrate(model, data, setup="abs-schooling", max_steps=0).best
    system, p, moments = system_of(model), row_of(start, 0), fit.moments().head(10)
    last = [np.log([data.columns[name][0] for name in model.unknowns])]
    predicted = jax.jit(lambda u, p: jax.numpy.stack([system.outcomes(u, p)[name] for name in moments["target"]]))

    def loss(values):
        trial = p | dict(zip(FREE, values.tolist(), strict=True))
        found = optimize.root(system.residual, last[0], (trial,))
        last[0] = found.x if found.success else last[0]
        return np.abs(np.asarray(predicted(found.x, trial)) - observed).sum() if found.success else np.inf

    observed = moments["data"].to_numpy()
    theirs, found = timed(lambda: optimize.minimize(loss, [p[name] for name in FREE], method="Nelder-Mead"), 1)
    times = {
        f"gge, four groups (first: loss {fit.loss[0]:.3f})": seconds,
        f"Nelder-Mead, the first (loss {found.fun:.3f})": theirs,
    }
    show("abs-schooling under the authors' closure", "seconds", times)


def marriage(_):
    seconds, fit = timed(lambda: gge.calibrate(gge.models.Marriage()))
    require_equal("The data", fit.moments()["data"], fit.moments()["model"], 1e-8)
    show(f"The joint marriage calibration, in {peak_gigabytes():.2f} GB", "seconds", {"gge.calibrate": seconds})


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("which", choices=("bootstrap", "schooling", "marriage"))
parser.add_argument("data", nargs="?", help="for schooling: the authors' parameters.json")
asked = parser.parse_args()
globals()[asked.which](asked.data)
