"""What closes the wage gap and couples' gap in home hours at once? The cost of technology alone does not."""

from matplotlib.figure import Figure

import gge

model, gaps = gge.models.Technology(), ["wage_gap", "time_gap_couple"]
fit = gge.calibrate(model)
result = gge.target(model, fit, instrument=["v", "z_m"], outcome=gaps, level=[1, 1], of=gaps)
alone = gge.target(model, fit, instrument="v", outcome="wage_gap", level=1, of=gaps)
result["time_gap_couple_by_v_alone"] = alone["time_gap_couple"]
print(result.round(3).to_string(index=False))

figure = Figure((6.5, 4.5), layout="constrained")
axes = figure.subplots()
axes.plot(result["v_before"], result["z_m_before"], "o", label="calibrated")
axes.plot(result["v"], result["z_m"], "s", label="both gaps closed")
for row in result.itertuples():
    axes.annotate("", (row.v, row.z_m), (row.v_before, row.z_m_before), arrowprops={"arrowstyle": "->", "color": "0.7"})
    axes.annotate(row.country, (row.v_before, row.z_m_before), (4, 4), textcoords="offset points", fontsize=8)
axes.set(xlabel="relative cost of female-augmenting technology, v", ylabel="husband's share of home effort, z_m")
axes.margins(0.12)
axes.legend()
figure.savefig("close_both_gaps.pdf")
