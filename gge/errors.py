"""How gge complains: one error for bad input, one warning, and the wording that they share."""

import contextlib
import difflib
import inspect
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any


class InputError(ValueError):
    """The user's input cannot be used. The message names the cause and a remedy."""


class GGEWarning(UserWarning):
    """A result needs a second look."""


class FailureWarning(GGEWarning):
    """Some rows have no result. The command line then exits with 3."""


class Failure(str):
    """A message that `warn` issues as a `FailureWarning`."""


def warn(*messages: str) -> None:
    """Issue warnings that point at the user's own line."""
    package, level, frame = f"{Path(__file__).parent}{os.sep}", 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    for message in messages:
        category = FailureWarning if isinstance(message, Failure) else GGEWarning
        warnings.warn(str(message), category, stacklevel=level)


@contextlib.contextmanager
def collected() -> Iterator[list[str]]:
    """Hold back gge's warnings; on leaving, the list has each once. Other warnings pass on."""
    said: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", GGEWarning)
        show = warnings.showwarning

        def keep(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
            if not issubclass(category, GGEWarning):
                show(message, category, *where, **more)
            elif str(message) not in said:
                said.append(Failure(message) if issubclass(category, FailureWarning) else str(message))

        warnings.showwarning = keep
        yield said


def listing(items: Iterable[object], most: int = 8) -> str:
    """'a, b, c', cut short when there are many."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def nearest(name: str, valid: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The valid name that `name` was most likely meant to be."""
    by_lower = {candidate.lower(): candidate for candidate in valid}
    matches = difflib.get_close_matches(name.lower(), by_lower, n=1, cutoff=cutoff)
    return by_lower[matches[0]] if matches else None


def require_known(names: Iterable[str], valid: Iterable[str], kind: str) -> None:
    """Refuse the first name that is not valid, and suggest the nearest one that is."""
    choices: Sequence[str] = list(valid)
    known = set(choices)
    for name in names:
        if name not in known:
            guess = nearest(str(name), choices)
            hint = f"Did you mean {guess!r}? " if guess else ""
            rest = f"Choose from: {listing(choices, 40)}." if choices else "There are none to choose from."
            raise InputError(f"Unknown {kind} {name!r}. {hint}{rest}")
