"""Numbers that are possible, or not, but look as if they were in another unit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gge.errors import listing
from gge.modelling.schema import Field

#: A single number is refused if it is this many times beyond the plausible, and a conversion would explain it.
_FAR = 2.0


class Doubts(NamedTuple):
    column: str | None = None  # a fault of the whole column
    cells: dict[int, str] = {}  # faults of single rows, which are in range
    note: str | None = None


def conversions_for(spec: Field, values: np.ndarray) -> str:
    """Those that bring the most of these values, and over half, to what is plausible; with the first as an example."""
    with np.errstate(all="ignore"):
        converted = {text: np.asarray(convert(values), float) for text, convert in spec.conversions}
    fits = {
        text: (spec.plausible or spec.allowed).contains(new) & spec.allowed.contains(new)
        for text, new in converted.items()
    }
    most = max((fit.mean() for fit in fits.values()), default=0.0)
    return "".join(
        f". If it is {text}: {values[fit.argmax()]:.4g} gives {converted[text][fit.argmax()]:.4g}"
        for text, fit in fits.items()
        if 0.5 < fit.mean() == most
    )


def doubts_about(name: str, spec: Field, values: np.ndarray, labels: Sequence[str]) -> Doubts:
    """`values` are NaN where there are none."""
    plausible, possible = spec.plausible or spec.allowed, spec.allowed.contains(values)
    if not np.any(odd := np.isfinite(values) & ~(plausible.contains(values) & possible)):
        return Doubts()
    meaning, remedies = f". It should be: {spec.doc}" if spec.doc else "", conversions_for(spec, values[odd])
    trust = f". If it is right as it is, add --trust {name}"

    def described(rows: np.ndarray) -> str:
        some = listing((f"{values[row]:g} ({labels[row]})" for row in np.flatnonzero(rows).tolist()), 3)
        kind = f"not plausible, outside {plausible}" if possible[rows].any() else f"outside {spec.allowed}"
        return f"{some} {'is' if rows.sum() == 1 else 'are'} {kind}{meaning}"

    if remedies and 2 * odd.sum() > np.isfinite(values).sum():
        return Doubts(column=described(odd) + remedies + trust * bool(possible[odd].all()))
    far = odd & possible & (values > 0) & ((values > _FAR * plausible.high) | (values < plausible.low / _FAR))
    cells = {row: conversions_for(spec, values[[row]]) for row in np.flatnonzero(far).tolist()}
    cells = {
        row: f"{values[row]:g} is not plausible, outside {plausible}{meaning}{text}{trust}"
        for row, text in cells.items()
        if text
    }
    rest = odd & possible & ~np.isin(np.arange(len(values)), list(cells))
    return Doubts(None, cells, described(rest) + conversions_for(spec, values[rest]) if rest.any() else None)
