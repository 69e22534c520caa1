"""How soon after wage discrimination ends does Spain's output per head gain, and what happens to fertility?"""

import gge

model = gge.models.Fertility()
fit = gge.calibrate(model)
path = gge.transition(model, fit, set={"phi": 1}, periods=10).to_frame()
before = gge.solve(model, fit).to_frame()["output_per_capita"][0]
result = path[["date", "hours_ratio", "fertility"]].assign(gain_percent=100 * (path["output_per_capita"] / before - 1))
print(result.round(3).to_string(index=False))
