"""The records with which a model declares its parameters, unknowns, data and calibration."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

from gge.modelling.ranges import REALS, Range, parse_range


class _Ranged:
    range: str

    def __post_init__(self) -> None:
        parse_range(self.range)

    @property
    def allowed(self) -> Range:
        return parse_range(self.range)


@dataclass(frozen=True)
class Parameter(_Ranged):
    """A number that the equilibrium takes as given.

    `value` is what is assumed, or where calibration starts. A data column of the same name sets it row
    by row; `from_data` makes that column compulsory.
    """

    value: float
    range: str = REALS
    doc: str = ""
    _: KW_ONLY
    from_data: bool = False
    aliases: tuple[str, ...] = ()


@dataclass(frozen=True)
class Unknown(_Ranged):
    """A number or array that the equilibrium determines; `guess` gives its shape too.

    An open range such as "(0, inf)" is kept by solving in logs or logits. A closed end, as in
    "[0, inf)", is a corner that may bind: the condition with the unknown's own name is then >= 0 at the
    lower end, <= 0 at the upper end and 0 in between.
    """

    guess: Any
    range: str = REALS
    doc: str = ""

    @property
    def has_corner(self) -> bool:
        return self.allowed.includes_low or self.allowed.includes_high


@dataclass(frozen=True)
class Column(_Ranged):
    """An observation in the data table. With a `default` the column may be left out."""

    range: str = REALS
    doc: str = ""
    _: KW_ONLY
    default: float | None = None
    aliases: tuple[str, ...] = ()


@dataclass(frozen=True)
class Setup:
    """What is calibrated to what, and how misses are counted."""

    free: Sequence[str] = ()
    targets: Sequence[str] = ()
    _: KW_ONLY
    #: A target's weight in the loss (default 1): a number, or a function of the row's data.
    weights: Mapping[str, float | Callable[[Any], Any]] = field(default_factory=dict)
    loss: Literal["squares", "l1"] = "squares"
    #: A miss is (model - data)/|data|, model - data, or ln(model/data).
    errors: Literal["relative", "absolute", "log"] = "relative"
    #: Parameters assumed at other values than the model's own.
    fix: Mapping[str, float] = field(default_factory=dict)
    #: Free parameters that all rows share.
    pool: Sequence[str] = ()
    #: Normalisations: free parameter -> label of the row that keeps its assumed value (else the first row).
    held_in: Mapping[str, str] = field(default_factory=dict)
    #: Measured parameter -> label of the row whose value every row takes.
    borrowed: Mapping[str, str] = field(default_factory=dict)
    doc: str = ""
