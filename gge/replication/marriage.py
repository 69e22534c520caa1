"""Knowles' (2012) appendix under gge's calibration: the fit, the experiments, bargaining, and section B."""

from collections.abc import Iterator, Sequence
from decimal import Decimal

import numpy as np
import pandas as pd

from gge.api.fitting import calibrate, solve
from gge.calibration.dependence import calibrated_names
from gge.calibration.fit import Fit
from gge.models.marriage import Marriage, hazard_rates, vital_rates
from gge.report.comparison import LAST_DIGIT, against_published, printed, to_the_last_digit, with_published
from gge.report.exhibits import Exhibit, FigureExhibit, TableExhibit, drawn_by

TAKES_DATA, OPTIONS, SETUPS = False, ("nodes",), ()
HAS_MORE = True

_SHOWN = ["marriage_rate", "divorce_rate", "paid_wives", "paid_husbands", "paid_single_women", "paid_single_men"]
#: Each block's parameters, and the column of Table A4 that it seems to correspond to.
_BLOCKS = {
    "equipment price": (("pe",), printed("0.078 0.025 15.58 37.56 21.51 25.66")),
    "income and wage growth": (("w_m", "y_c", "y_f", "y_m"), printed("0.110 0.020 11.62 34.3 20.99 23.76")),
    "tax schedule": (("t0", "t1"), printed("0.091 0.023 15.02 37.64 22.07 26.19")),
    "technology": (("z",), printed("0.104 0.025 14.71 37.8 21.34 25.55")),
    "q level": (("q",), printed("0.031 0.049 15.28 37.42 21.34 25.55")),
    "work costs": (("Phi",), printed("0.107 0.025 15.43 39.94 22.75 27.06")),
    "wage ratio": (("wage_ratio",), []),
}
_ENTRY, _EXIT = 0.025, 0.012
WORDS = {
    "husbands_fixed_weight_percent": "change in husbands' paid hours at a fixed weight, %",
    "bargaining_effect_husbands": "effect of bargaining on husbands' paid hours",
    "bargaining_effect_wives": "effect of bargaining on wives' paid hours",
}


def _parameters(fit: Fit) -> TableExhibit:
    frame = fit.params.to_frame().set_index("year").T.rename_axis(index="name", columns=None).reset_index()
    sources = dict.fromkeys(calibrated_names(fit), "calibrated") | {"F0": "the appendix", "y_c": "assumed in 1975"}
    sources |= {"Phi": "inferred from Table A3", "wage_ratio": "inferred from Table A4 and the abstract"}
    frame["source"] = [sources.get(name, "assumed") for name in frame["name"]]
    note = (
        "Also assumed: the forms of utility and of the tax, normal match quality, divorce as the threat point, "
        "and equal weights for all ages."
    )
    return TableExhibit("parameters", "What is calibrated and what is assumed", frame, [Marriage.data_note, note], 4)


def _experiments(fit: Fit) -> TableExhibit:
    then, later = fit.params.select("1975"), fit.params.select("2003").columns
    changes = {
        name: np.array([(later if name in block else then.columns)[name][0] for block, _ in _BLOCKS.values()])
        for name in then
    }
    rows = []
    for (block, (_, figures)), ours in zip(
        _BLOCKS.items(), solve(fit.model, then.replace(**changes)).matrix(_SHOWN), strict=True
    ):
        rows += [[block, "gge", *ours]] + [[block, "Table A4", *figures]] * bool(figures)
    note = (
        "Table A4 is not reproduced, and stands here for orientation only. Of its inputs only the work cost is "
        "known; the sizes of the other changes, and the meaning of technology and q, are gge's assumptions."
    )
    frame = pd.DataFrame(rows, columns=["block", "source", *_SHOWN])
    return with_published("blocks", "1975, with one block of parameters at its 2003 value", frame, [note], 4)


def _bargaining(fits: Sequence[Fit]) -> TableExhibit:
    hours, rows = ["paid_husbands", "paid_wives"], []
    for fit in fits:
        then = fit.params.select("1975")
        reformed = then.replace(wage_ratio=fit.params.select("2003").columns["wage_ratio"])
        before, bargained = (solve(fit.model, params).matrix(hours)[0] for params in (then, reformed))
        fixed = solve(fit.model.with_options(bargaining="fixed"), reformed).matrix(hours)[0]
        rows.append([f"gge, s1 = {then.columns['s1'][0]:g}", 100 * (fixed[0] / before[0] - 1), *(bargained - fixed)])
    columns = ["source", *WORDS]
    frame = pd.DataFrame([*rows, ["the article's abstract", *printed("-19 2.1 -2.7")]], columns=columns)
    note = (
        "The wage ratio alone moves from 1975 to 2003. Effects are in weekly paid hours. The 2003 wage ratio "
        "was inferred from the abstract's two effects, so their ratio agrees by construction."
    )
    return with_published("bargaining", "The effect of bargaining on paid hours", frame, [note], 2)


def _section_b() -> Iterator[Exhibit]:
    as_printed = dict.fromkeys(("marriage_rate_published", "divorce_rate_published"), Decimal)
    shares = pd.read_csv(Marriage.data.with_name("marital_shares.csv"), index_col="year", converters=as_printed)
    rates = hazard_rates(shares["married"], shares["ever_married"], shares["ever_married_at_18"], _ENTRY, _EXIT)
    frame = rates.join(shares.filter(like="published")).sort_index(axis=1, ascending=False).iloc[:, [1, 0, 3, 2]]
    note = (
        f"The appendix prints neither the rates of entry and exit (assumed here: {_ENTRY} and {_EXIT}) nor its "
        f"smoother, so its hazards cannot be recomputed. Means: "
        + ", ".join(f"{name} {mean:.4f}" for name, mean in frame.astype(float).mean().items())
        + "."
    )
    yield with_published("hazards", "Section B. Hazard rates from CPS marital shares", frame.reset_index(), [note], 4)
    names = ["gge, unsmoothed", "published, smoothed"]
    panels = {
        Marriage.glossary[name]: frame[[name, f"{name}_published"]].astype(float).set_axis(names, axis=1)
        for name in rates
    }
    yield FigureExhibit("hazard_paths", "Section B. Hazard rates over time", drawn_by("lines", panels))


def _counts() -> TableExhibit:
    vital = 100 * vital_rates(
        marriages=pd.Series([1523, 2153, 2245], pd.Index([1960, 1975, 2003], name="year")),
        divorces=[395, 1036, 908.2],
        adults=[100_803, 127_937, 180_510],
        married_share=[0.83, 0.677, 0.553],
        adults_reporting_divorce=[100_803, 127_937, 150_850],
    )
    vital.insert(1, "marriage_rate_published", printed("17.8 10.4 5.6"))
    vital["divorce_rate_published"] = printed("0.94 2.39 2.18")
    return with_published("nchs", "Table A2. Rates from NCHS counts, in percent", vital.reset_index(), (), 3)


def _plot(bargaining: pd.DataFrame, counts: pd.DataFrame) -> FigureExhibit:
    ours, theirs = bargaining.iloc[0], bargaining.iloc[-1]
    cells = [
        to_the_last_digit("Table A2", f"Table A2, {row['year']}, {name}", row[name], row[f"{name}_published"])
        for _, row in counts.iterrows()
        for name in ("marriage_rate", "divorce_rate")
    ]
    cells += [to_the_last_digit("the abstract", WORDS[name], ours[name], theirs[name]) for name in WORDS]
    answer = (
        f"As women's wages rise, bargaining adds {ours['bargaining_effect_husbands']:.1f} hours to husbands' paid week "
        f"under gge's calibration, where the abstract has {theirs['bargaining_effect_husbands']}."
    )
    rule = (
        f"{LAST_DIGIT} Table A4 and the smoothed hazards are left out, since their inputs were not published; they "
        f"stand beside gge's figures in the tables below."
    )
    return against_published(cells, "published figures that can be recomputed", rule, answer)


def exhibits(fit: Fit, quick: bool, setups: Sequence[str]) -> Iterator[Exhibit]:
    yield _parameters(fit)
    yield TableExhibit("fit", "The fit to 1975 and 2003", fit.moments(), (), 4)
    yield _experiments(fit)
    bargaining = _bargaining([fit] if quick else [fit, calibrate(fit.model, fit.data, fix={"s1": 1.5})])
    counts = _counts()
    yield from (bargaining, *_section_b(), counts, _plot(bargaining.as_printed, counts.as_printed))
