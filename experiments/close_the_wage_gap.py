"""Which v closes each country's wage gap, and what does that do to couples' division of home work?"""

import gge

model = gge.models.Technology()
fit = gge.calibrate(model)
closed = gge.target(model, fit, instrument="v", outcome="wage_gap", level=1)
result = closed[["country", "status", "v_before", "v", "time_gap_couple"]]
result.insert(4, "time_gap_couple_before", gge.solve(model, fit).to_frame()["time_gap_couple"])
print(result.round(3).to_string(index=False))
