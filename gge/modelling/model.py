"""What a model declares. Solving, calibrating, differentiating and sweeping are written once, elsewhere."""

import inspect
import typing
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Literal, Self, TypeVar, dataclass_transform

from gge.errors import InputError, listing, require_known
from gge.modelling.declarations import Column, Parameter, Setup, Unknown

#: What a model's functions return: numbers (or truth values) by name, for one economy.
Named = Mapping[str, Any]
M = TypeVar("M", bound="Model")


class Values:
    """What a model's functions receive: one economy's numbers, as `p.sigma` or `p["sigma"]`."""

    def __init__(self, values: Named, kind: str = "name") -> None:
        self._values, self._kind = values, kind

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            require_known([name], self._values, self._kind)
        return self._values[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __contains__(self, name: str) -> bool:
        return name in self._values


@dataclass_transform(frozen_default=True, kw_only_default=True, eq_default=False)
class Model:
    """An equilibrium model: declarations, and pure JAX functions of one economy.

    A subclass gives `parameters`, `unknowns` and `conditions`; the rest is optional. A declaration is
    a class attribute, or a property where it depends on an option. An annotated attribute such as
    ``closure: Literal["a", "b"] = "a"`` or ``capital: bool = False`` is a structural option.

    In the functions, `x` holds the unknowns, `p` the parameters, and `d` a row of data together with the
    assumed parameters.
    """

    #: What a row of the data is; the heading of the first column of every result.
    label: ClassVar[str] = "economy"
    #: A sentence that must go with every result computed from the bundled data.
    data_note: ClassVar[str] = ""
    #: The same for results that rest on the bundled standard errors.
    errors_note: ClassVar[str] = ""
    #: Options that `decompose` switches to, unless the user chose them.
    decompose_options: ClassVar[Mapping[str, Any]] = {}
    #: Options that set the accuracy and not the economics, so that saved parameters hold across them.
    numerical_options: ClassVar[Sequence[str]] = ()
    #: The row whose parameters `decompose` gives to all (else the first row).
    base: ClassVar[str | None] = None

    # The equilibrium

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        return {}

    @property
    def unknowns(self) -> Mapping[str, Unknown]:
        return {}

    def conditions(self, x: Values, p: Values) -> Named:
        """Residuals that are zero in equilibrium, as many as unknowns, in any units."""
        raise InputError(f"{type(self).__name__} has no method conditions(self, x, p). Add one.")

    def outcomes(self, x: Values, p: Values) -> Named:
        """The scalars to report. By default, the unknowns."""
        return {name: x[name] for name in self.unknowns}

    def identities(self, x: Values, p: Values) -> Named:
        """Spare conditions, such as Walras' law. A solution at which one is not zero is refused."""
        return {}

    def guess(self, p: Values) -> Named:
        """Better starting values for some unknowns than their declared constants."""
        return {}

    def check_parameters(self, p: Values) -> Named:
        """{requirement: whether it holds} for what ranges cannot say. A row that breaks one fails."""
        return {}

    def check_solution(self, x: Values, p: Values) -> Named:
        """{requirement: whether it holds}. A root that breaks one is not an equilibrium."""
        return {}

    def cautions(self, x: Values, p: Values) -> Named:
        """{warning: whether it applies}. The result stands, and the user is told."""
        return {}

    # Dynamics, for a model whose equilibrium is a steady state

    @property
    def period(self) -> "Model | None":
        """The model of a single date. Its parameters are this model's and the states that the date inherits."""
        return None

    def next_states(self, x: Values, p: Values) -> Named:
        """The states that this equilibrium hands on. A steady state and its `period` both give them."""
        return {}

    # Data and calibration

    @property
    def data(self) -> Path | Mapping[str, Sequence[Any]] | None:
        """The bundled table: a file, or {column: values} with the labels first."""
        return None

    @property
    def columns(self) -> Mapping[str, Column]:
        """The observations in a data table. By default, one for each target."""
        return {name: Column() for name in self.calibration.targets}

    @property
    def calibration(self) -> Setup:
        return Setup()

    @property
    def setups(self) -> Mapping[str, Setup]:
        """Named alternatives to `calibration`."""
        return {}

    def check_data(self, d: Values) -> Named:
        """{requirement: whether it holds} across the columns of a row."""
        return {}

    def moments(self, d: Values) -> Named:
        """Observed values of outcomes that are not simply a column of the same name."""
        return {}

    def measured(self, d: Values) -> Named:
        """Parameters that follow directly from the data, before the others are fitted."""
        return {}

    def start(self, d: Values) -> Named:
        """Starting values for free parameters, derived from the data."""
        return {}

    def closed_form(self, d: Values) -> Named:
        """The free parameters of `calibration`, where algebra gives them."""
        return {}

    def calibrated_as(self) -> "Model":
        """The variant that is fitted in this one's place, where an option only acts on counterfactuals."""
        return self

    def recorded(self, x: Values, p: Values) -> Named:
        """Parameters read off the calibrated equilibrium of `calibrated_as()`."""
        return {}

    # Experiments and reports

    @property
    def factors(self) -> Mapping[str, Sequence[str]]:
        """Named groups of parameters, which `decompose` lets differ between economies."""
        return {}

    @property
    def experiments(self) -> Sequence[Sequence[str]]:
        """The combinations of factors that `decompose` runs. By default, each alone."""
        return [(factor,) for factor in self.factors]

    @property
    def headline(self) -> Sequence[str]:
        """The few outcomes that tables and figures show first. By default, the targets."""
        return self.calibration.targets

    @property
    def reform(self) -> Mapping[str, float]:
        """The counterfactual that the report shows if the user sets none."""
        return {}

    @property
    def time_use(self) -> Mapping[str, Mapping[str, str]]:
        """{kind of person: {activity: outcome}}, for the report's figure of time use."""
        return {}

    @property
    def glossary(self) -> Mapping[str, str]:
        """What each outcome means."""
        return {}

    # Options. Models are immutable and compare by value.

    def __init__(self, /, **options: Any) -> None:
        declared = option_types(type(self))
        require_known(options, declared, f"option of {self.name}")
        for name, value in options.items():
            object.__setattr__(self, name, _option_value(name, declared[name], value))
        object.__setattr__(self, "_chosen", frozenset(options))

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    @property
    def options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in option_types(type(self))}

    def with_options(self, /, **options: Any) -> Self:
        return related(self, type(self)(**chosen_options(self) | options))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_memo"}

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A model cannot be changed. Use model.with_options({name}=...).")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and type(self) is type(other) and self.options == other.options

    def __hash__(self) -> int:
        return hash((type(self), *self.options.values()))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in self.options.items())})"


def memo_of(model: Model) -> dict[Any, Any]:
    """What has been worked out about this instance and the variants made from it. A new instance knows nothing."""
    return vars(model).setdefault("_memo", {})


def related(model: Model, variant: M) -> M:
    vars(variant).setdefault("_memo", memo_of(model))
    return variant


def fitted_variant(model: Model) -> Model:
    return related(model, model.calibrated_as())


def summary_of(model: Model) -> str:
    """The first line of the model's own docstring."""
    return inspect.cleandoc(vars(type(model)).get("__doc__") or "").partition("\n")[0]


def calibrate_alike(a: Model, b: Model) -> bool:
    """Whether one's calibration holds for the other: they differ at most in counterfactuals and accuracy."""
    accuracy = {name: a.options[name] for name in a.numerical_options}
    return type(a) is type(b) and a.calibrated_as() == b.with_options(**accuracy).calibrated_as()


def chosen_options(model: Model) -> dict[str, Any]:
    """The options that the user gave, as opposed to those left at their defaults."""
    return {name: getattr(model, name) for name in vars(model)["_chosen"]}


def option_types(cls: type[Model]) -> dict[str, Any]:
    """A model's options: its annotated attributes, other than the declarations."""
    if "_option_types" not in vars(cls):
        hints = typing.get_type_hints(cls).items()
        found = {
            name: hint
            for name, hint in hints
            if not hasattr(Model, name) and (typing.get_origin(hint) is Literal or hint in (bool, int))
        }
        setattr(cls, "_option_types", found)  # noqa: B010  (a cache, not a declaration)
    return vars(cls)["_option_types"]


def option_choices(hint: Any) -> dict[str, Any]:
    """{as typed: value} for an option; empty where any positive whole number will do."""
    return {str(value).lower(): value for value in ((False, True) if hint is bool else typing.get_args(hint))}


def _option_value(name: str, hint: Any, value: Any) -> Any:
    text = str(value).strip().lower()
    if choices := option_choices(hint):
        if text not in choices:
            raise InputError(f"Option {name} cannot be {value!r}. Choose from: {listing(choices)}.")
        return choices[text]
    if not text.isdecimal() or int(text) < 1:
        raise InputError(f"Option {name} cannot be {value!r}. Give a whole number, at least 1.")
    return int(text)
