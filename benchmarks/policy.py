"""The best tax rates by sex at today's revenue, for 1,000 bootstrap draws of the eight countries, once compiled."""

import numpy as np
import peers
from common import gge, require_equal, row_of, show, timed

DRAWS, SAMPLE, RATES = 1000, 64, ["tau_l_m", "tau_l_f"]
PROBLEM = {"maximise": "welfare", "instrument": "tau_l", "hold": "transfer", "of": "welfare"}

model, common = gge.models.Technology(taxes="by_sex"), gge.models.Technology()
data = gge.read_data(common)
# Japan borrows the US standard errors, so that all eight countries have work to do.
errors = {k: np.nan_to_num(data.columns[k], nan=data.columns[k][-1]) for k in data if k.endswith("_se")}
data, rows, random = data.replace(**errors), np.arange(8 * DRAWS) % 8, np.random.default_rng(0)
noise = {name[:-3]: se[rows] * random.standard_normal(len(rows)) for name, se in errors.items()}
table = data.take(rows).replace(**{name: data.columns[name][rows] + by for name, by in noise.items()})
fit, drawn = gge.calibrate(model, data), gge.calibrate(model, table)

# Both get the draws calibrated, and start from the best rates at the data themselves.
start = gge.optimise(model, fit, **PROBLEM)[RATES].to_numpy()[rows]
ours, found = timed(lambda: gge.optimise(model, drawn, set={"tau_l": start}, **PROBLEM))
sample = gge.calibrate(common, table.take(np.arange(SAMPLE)))
outcomes = gge.solve(common, sample).outcomes
given = [(peers.vector(outcomes, row), row_of(sample.params, row), start[row]) for row in range(SAMPLE)]
theirs, rates = timed(lambda: [peers.scipy_best_rates(*one) for one in given], 3, False)
require_equal("SLSQP", rates, found[RATES][:SAMPLE], 1e-6)
show(
    f"Optimal rates for {len(rows):,} calibrated economies: {(found['status'] == 'converged').sum():,} converged",
    "seconds",
    {"gge.optimise": ours, f"SciPy SLSQP around root, from {SAMPLE}": theirs / SAMPLE * len(rows)},
)

# The whole job, from the table: calibrating each draw too.
ours = timed(lambda: gge.optimise(model, fit, se="bootstrap", draws=DRAWS, **PROBLEM))[0]
at_data, observed = gge.calibrate(common, data), np.array([table.columns[name] for name in peers.TARGETS]).T
outcomes = gge.solve(common, at_data).outcomes
given = [(peers.vector(outcomes, rows[i]), row_of(at_data.params, rows[i]), observed[i]) for i in range(SAMPLE)]
theirs += timed(lambda: [peers.scipy_calibrate(*one) for one in given], 1, False)[0]
show(
    "The same with the calibration of each draw",
    "seconds",
    {'gge.optimise(se="bootstrap")': ours, "SciPy, with least_squares": theirs / SAMPLE * len(rows)},
)
