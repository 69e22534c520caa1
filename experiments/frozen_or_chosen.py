"""How much of the wage gap's variation does each factor explain once firms may adapt their technology?"""

import pandas as pd

import gge

fit, factors = gge.calibrate(gge.models.Technology()), ["effort", "skill", "preference", "tax", "population"]
ratios = {}
for technology in ("frozen", "chosen"):
    found = gge.decompose(gge.models.Technology(technology=technology), fit, of="wage_gap", experiments=factors)
    ratios[technology] = found.set_index("factors")["variance_ratio"]
result = pd.DataFrame(ratios)
print(result.round(3))
