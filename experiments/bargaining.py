"""As women's wages rise from their 1975 level, how much does bargaining hold up husbands' paid hours?"""

import pandas as pd

import gge

ratios = [0.66, 0.70, 0.74, 0.78]
params = gge.calibrate(gge.models.Marriage()).params.select("1975").replace(wage_ratio=ratios)
hours = {
    bargaining: gge.solve(gge.models.Marriage(bargaining=bargaining), params).to_frame()["paid_husbands"]
    for bargaining in ("mixed", "fixed")
}
result = pd.DataFrame({"wage_ratio": ratios} | hours)
print(result.round(2).to_string(index=False))
