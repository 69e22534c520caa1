"""Do Tables 1-3 of Shirai, Nagamachi and Eguchi (2013) reproduce?"""

import gge

tables = gge.replicate(gge.models.Technology(), quick=True)
for number in (1, 2, 3):
    print(tables[f"table_{number}"], end="\n\n")
result = sum(tables[f"table_{number}"].frame["cells_agreeing"].sum() for number in (1, 2, 3))
print(f"{result} of 78 cells agree")
