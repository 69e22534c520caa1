"""Which assumed elasticities does the calibrated cost of female-augmenting technology, v, depend on?"""

import gge

assumed = ["sigma", "omega", "rho", "eta", "gamma"]
found = gge.sensitivity(gge.models.Technology(), of="v", wrt=assumed, recalibrate=True)
result = found.pivot(index="country", columns="wrt", values="elasticity")[assumed]
print(result.round(3))
