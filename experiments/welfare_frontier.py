"""What does it cost to narrow the wage gap with tax rates by sex, at today's revenue?

Firms' choice of technology all but undoes any change in the supply of women's labour. So the gap yields little, and
only to rates that keep women out of the market.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import gge

model = gge.models.Technology(taxes="by_sex")
params = gge.calibrate(model).params.select("Japan", "Spain", "UK", "US")
problem = {"maximise": "welfare", "instrument": "tau_l", "hold": "transfer", "of": ["wage_gap", "gain_all"]}
steps = [gge.optimise(model, params, subject_to="wage_gap<=10", **problem)]  # a limit that does not bind
for cut in np.linspace(0.001, 0.01, 10):
    limit, start = (1 - cut) * steps[0]["wage_gap"].to_numpy(), steps[-1][["tau_l_m", "tau_l_f"]].to_numpy()
    steps.append(gge.optimise(model, params, subject_to={"wage_gap<=": limit}, set={"tau_l": start}, **problem))
result = pd.concat(steps).sort_values("country", kind="stable").drop(columns=["tau_l_m_before", "tau_l_f_before"])
print(result.round(4).to_string(index=False))

figure = Figure((9, 3.8), layout="constrained")
left, right = figure.subplots(1, 2, sharex=True)
for country, rows in result.groupby("country"):
    narrowed = 100 * (1 - rows["wage_gap"] / rows["wage_gap"].iloc[0])
    left.plot(narrowed, 100 * rows["gain_all"], ".-", label=country)
    right.plot(narrowed, 100 * (rows["tau_l_f"] - rows["tau_l_m"]), ".-")
left.set(title="The frontier", ylabel="gain of everybody, % of consumption")
right.set(title="The rates that reach it", ylabel="women's rate less men's, points")
figure.supxlabel("fall in men's wage over women's from where welfare is highest, %", fontsize="medium")
left.legend()
figure.savefig("welfare_frontier.pdf")
