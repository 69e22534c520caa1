"""The glossary's words for a model's names, and the phrases that findings are made of."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from gge.modelling.changes import Changes
from gge.modelling.inspection import declaration
from gge.modelling.model import Model
from gge.modelling.system import system_of

#: For the columns of gge's own tables.
_GENERAL = {
    "variance_ratio": "variance, over the data's",
    "correlation": "correlation with the data",
    "factors": "factors that differ",
    "welfare": "population-weighted utility",
    "gain_all": "gain of everybody",
}


class Words(dict[str, str]):
    """{name: what it means}. A name that has no words stands for itself."""

    def __missing__(self, name: str) -> str:
        array, bracket, labels = str(name).partition("[")
        return f"{self[array]} [{labels}" if bracket and array in self else name

    def of(self, names: Sequence[str]) -> list[str]:
        """No two alike, so that they can stand in the names' place."""
        counts = Counter(self[name] for name in names)
        return [self[name] if counts[self[name]] == 1 else f"{self[name]} ({name})" for name in names]

    def beside(self, name: str) -> str:
        return name if self[name] == name else f"{name} ({self[name]})"


def words_of(model: Model) -> Words:
    system = system_of(model)
    declared: dict[str, Any] = {**system.parameters, **system.unknowns, **system.columns}
    glossary = {name: str(text) for name, text in declaration(model, "glossary").items()}
    found = _GENERAL | {name: own.doc for name, own in declared.items()} | glossary
    return Words({name: text for name, text in found.items() if text})


def capitalised(text: str) -> str:
    """But not a name from the code, whose case matters."""
    return text[0].upper() + text[1:] if re.match(r"[a-z][a-z'-]+,? ", text) else text


def counted(count: int, label: str) -> str:
    plural = re.sub(r"(?<=[^aeiou])y$", "ie", label) + ("es" if label.endswith(("s", "x", "ch", "sh")) else "s")
    return f"{count:,} {label if count == 1 else plural}"


def apart(*values: float) -> list[str]:
    """With three digits, or as many more as tell the first two apart."""
    digits = next((n for n in range(3, 7) if len({f"{value:.{n}g}" for value in values[:2]}) > 1), 3)
    return [f"{value:z#.{digits}g}".removesuffix(".") for value in values]


def percent(shares: ArrayLike) -> str:
    """One share, or the range of several."""
    low, high = (f"{float(f'{100 * end:.2g}'):zg}%" for end in (np.min(shares), np.max(shares)))
    return low if low == high else f"{low} to {high}"


def in_words(changes: Changes, held: Mapping[str, str]) -> str:
    def one(name: str, value: object) -> str:
        if isinstance(value, dict):
            return f"{name} = {dict(value)}"
        return f"{name} = {value:g}" if np.ndim(value) == 0 else f"new values of {name}"  # type: ignore[arg-type]

    holds = [f"{outcome} held by {instrument}" for outcome, instrument in held.items()]
    return ", ".join([*(one(name, value) for name, value in changes.items()), *holds])
