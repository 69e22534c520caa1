"""Which labour tax rates for men and for women raise today's revenue at least cost, and who gains from them?"""

from matplotlib.figure import Figure

import gge

model = gge.models.Technology(taxes="by_sex")
people = {"single_m": "single men", "single_f": "single women", "couple_m": "husbands", "couple_f": "wives"}
gains = {f"gain_{person}": who for person, who in people.items()}
result = gge.optimise(model, maximise="welfare", instrument="tau_l", hold="transfer", of=[*gains, "gain_all"])
print(result.round(4).to_string(index=False), model.welfare_note, sep="\n")

figure = Figure((9, 3.8), layout="constrained")
left, right = figure.subplots(1, 2, sharey=True)
for name, who, marker in (("tau_l_m_before", "today", "|"), ("tau_l_m", "men", "s"), ("tau_l_f", "women", "o")):
    left.plot(100 * result[name], result["country"], marker, label=who)
for (name, who), marker in zip(gains.items(), "so^v", strict=True):
    right.plot(100 * result[name], result["country"], marker, label=who)
right.axvline(0, color="black", linewidth=0.7)
left.set(title="The best rates at today's revenue", xlabel="labour income tax, %")
right.set(title="Who gains", xlabel="% of consumption")
left.invert_yaxis()
left.legend()
right.legend()
figure.savefig("optimal_rates.pdf")
