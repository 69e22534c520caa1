"""Names, ranges and meanings that `sectors` and `schooling` share. They follow the authors' program."""

from gge.modelling.declarations import Column, Parameter
from gge.models.sectors.demand import GOODS, SECTORS

_SECTOR = {"A": "agriculture", "M": "manufacturing", "S": "services"}
_ACTIVITY = {k: f"{'modern' if k[1] == 'r' else 'traditional'} {_SECTOR[k[0]]}" for k in GOODS} | {"l": "leisure"}
WHO = {"f": "women", "m": "men"}

PRODUCTIVITIES = {
    **{
        f"Z_{i}r{i}h": Parameter(1.0, "(0, inf)", f"modern over traditional productivity, {_SECTOR[i]}")
        for i in SECTORS
    },
    "Z_ArSr": Parameter(5.0, "(0, inf)", "productivity of modern agriculture over modern services"),
    "Z_MrSr": Parameter(10.0, "(0, inf)", "productivity of modern manufacturing over modern services"),
}
WEIGHTS = {f"xi_{k}": Parameter(0.42, "(0, 1)", f"women's weight in {what}") for k, what in _ACTIVITY.items()}
PARAMETERS = {
    "varphi": Parameter(1.7, "(0, inf)", "weight of leisure"),
    **PRODUCTIVITIES,
    **WEIGHTS,
    "eta": Parameter(2.27, "(0, inf)", "elasticity between the sexes in production"),
    "eta_l": Parameter(2.27, "(0, inf)", "elasticity between the sexes in leisure"),
    "epsilon": Parameter(0.002, "[0, inf)", "elasticity between sectors"),
    "sigma": Parameter(2.0, "(0, inf)", "elasticity between modern and traditional goods"),
    **{f"L{g}": Parameter(1.0, "(0, inf)", f"{who}'s time endowment") for g, who in WHO.items()},
}
COLUMNS = {
    "wage_ratio": Column("(0, inf)", "women's wage over men's", aliases=("tw",)),
    **{
        f"L{g}_{k}": Column("(0, 1)", f"{who}'s hours in {what}, as a share of their time")
        for g, who in WHO.items()
        for k, what in _ACTIVITY.items()
    },
}
HOUR_RATIOS = ("Lf_ArAh", "Lf_MrMh", "Lf_SrSh", "Lf_ArSr", "Lf_MrSr")
GLOSSARY = (
    {name: column.doc for name, column in COLUMNS.items()}
    | {name: f"women's hours in {_ACTIVITY[name[3:5]]} over {_ACTIVITY[name[5:]]}" for name in HOUR_RATIOS}
    | {f"market_{g}": f"{who}'s hours in modern work" for g, who in WHO.items()}
    | {f"traditional_{g}": f"{who}'s hours in traditional work" for g, who in WHO.items()}
    | {"market_ratio": "women's modern hours over men's"}
    | {f"share_{k}": f"share of {_ACTIVITY[k]} in spending on goods" for k in GOODS}
    | {f"price_{k}_Sr": f"price index of {_ACTIVITY[k]} over modern services" for k in ("Ar", "Mr")}
)
TIME_USE = {
    who: {"modern": f"market_{g}", "traditional": f"traditional_{g}", "leisure": f"L{g}_l"} for g, who in WHO.items()
}
FACTORS = {
    "modernisation": ("Z_ArAh", "Z_MrMh", "Z_SrSh"),
    "sector_productivity": ("Z_ArSr", "Z_MrSr"),
    "female_weights": tuple(WEIGHTS),
    "leisure": ("varphi",),
}
ILLUSTRATIVE = (
    "The bundled table is illustrative: its numbers are made up and describe no real economy. For the "
    "authors' data, give the path of parameters.json from github.com/pi-kappa-devel/structural-schooling."
)
