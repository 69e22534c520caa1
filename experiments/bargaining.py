"""As women's wages rise from their 1975 level, who gains, and how much does bargaining hold up husbands' paid hours?"""

import pandas as pd
from matplotlib.figure import Figure

import gge

ratios = [0.66, 0.70, 0.74, 0.78]
shown = ["paid_husbands", "pareto_weight", "gain_women", "gain_men"]
params = gge.calibrate(gge.models.Marriage()).params.select("1975").replace(wage_ratio=ratios)
frames = [
    gge.solve(gge.models.Marriage(bargaining=rule), params, welfare=True).to_frame(shown).assign(bargaining=rule)
    for rule in ("mixed", "fixed")
]
result = pd.concat(frame.assign(wage_ratio=ratios) for frame in frames)[["bargaining", "wage_ratio", *shown]]
print(result.round(4).to_string(index=False))

figure = Figure((9, 3.5), layout="constrained")
women, men, hours = figure.subplots(1, 3, sharex=True)
for frame, rule in zip(frames, ("bargaining", "a fixed weight"), strict=True):
    women.plot(ratios, 100 * frame["gain_women"], ".-", label=rule)
    men.plot(ratios, 100 * frame["gain_men"], ".-")
    hours.plot(ratios, frame["paid_husbands"], ".-")
women.set(title="Women's gain", ylabel="% of consumption")
men.set(title="Men's gain")
men.sharey(women)
men.autoscale()
hours.set(title="Husbands' paid hours a week")
figure.supxlabel("women's wage over men's", fontsize="medium")
women.legend()
figure.savefig("bargaining.pdf")
