"""A model as the solver sees it: one vector of unknowns, its bounds, and one vector of residuals."""

import functools
import math
import numbers
import threading
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gge.errors import InputError, listing, require_known
from gge.execution.cost import Cost, cost_of
from gge.execution.fingerprint import digest
from gge.execution.python_state import has_stale_traces, note_traced, state_digest
from gge.modelling.declarations import Column, Parameter, Unknown
from gge.modelling.model import Model, Named, Values, memo_of
from gge.modelling.program import Traced
from gge.modelling.table import backend
from gge.solver.bounds import Bounds
from gge.solver.implicit import has_open_loop, reversible
from gge.solver.scaling import Space

#: One economy's parameters by name. With a leading axis, several economies'.
Point = dict[str, Any]
#: Results that any model has, and that appear only where they are named.
ON_REQUEST = ("jumped",)
_MOST_SYSTEMS = 256


def x_values(unknowns: Named) -> Values:
    return Values(unknowns, "unknown")


def p_values(parameters: Named) -> Values:
    return Values(parameters, "parameter")


def element_names(shapes: Mapping[str, tuple[int, ...]]) -> list[str]:
    return [f"{name}[{i}]" if shape else name for name, shape in shapes.items() for i in range(math.prod(shape))]


class Layout:
    """Named unknowns as one vector `u`, in which open ranges are stretched over the real line."""

    def __init__(self, unknowns: Mapping[str, Unknown]) -> None:
        self.unknowns = dict(unknowns)
        self.shapes = {name: np.shape(unknown.guess) for name, unknown in unknowns.items()}
        self.names = element_names(self.shapes)
        self.size = len(self.names)
        ranges = [u.allowed for u in unknowns.values() for _ in range(np.size(u.guess))]
        lower = np.array([r.low if r.includes_low else -np.inf for r in ranges])
        upper = np.array([r.high if r.includes_high else np.inf for r in ranges])
        self.bounds = Bounds(lower, upper) if any(u.has_corner for u in unknowns.values()) else None
        is_level = np.array([r.includes_low or r.includes_high or not r.has_end for r in ranges])
        guesses = np.abs(np.concatenate([np.ravel(u.guess) for u in unknowns.values()]), dtype=float)
        self.space = Space(np.where(guesses == 0, 1.0, guesses), is_level, self.bounds)

    def unpack(self, u: jax.Array) -> dict[str, jax.Array]:
        named, at = {}, 0
        for name, unknown in self.unknowns.items():
            shape, size = self.shapes[name], math.prod(self.shapes[name])
            part = u[at : at + size].reshape(shape) if shape else u[at]
            named[name] = part if unknown.has_corner else unknown.allowed.from_real(part)
            at += size
        return named

    def pack(self, named: Named) -> jax.Array:
        """The vector for these values; unknowns that are left out take their declared guess."""
        require_known(named, self.unknowns, "unknown")
        parts = []
        for name, unknown in self.unknowns.items():
            part = jnp.broadcast_to(jnp.asarray(named.get(name, unknown.guess), float), self.shapes[name])
            parts.append(part if unknown.has_corner else unknown.allowed.to_real(part))
        return jnp.hstack([jnp.ravel(part) if part.ndim > 1 else part for part in parts])

    def pack_rows(self, named: Named) -> Any:
        """The same for all the unknowns of several economies."""
        parts = [named[k] if u.has_corner else u.allowed.to_real(named[k]) for k, u in self.unknowns.items()]
        return backend(parts).hstack([part.reshape(len(part), -1) for part in parts])

    def ordered(self, conditions: Named) -> dict[str, Any]:
        """The conditions, placed so that one named after an unknown stands opposite it."""
        if not isinstance(conditions, Mapping):
            raise InputError("The conditions must be a dict, such as {'labour_market': demand - supply}.")
        count = sum(math.prod(jnp.shape(value)) for value in conditions.values())
        if count != self.size:
            raise InputError(
                f"The model has {self.size} unknowns ({listing(self.unknowns)}) but {count} conditions "
                f"({listing(conditions)}). Make the counts equal; a spare condition belongs in identities()."
            )
        own = {name for name in conditions if jnp.shape(conditions[name]) == self.shapes.get(name)}
        for name, unknown in self.unknowns.items():
            if unknown.has_corner and name not in own:
                raise InputError(
                    f"The unknown {name} can reach a bound of {unknown.range}, so it needs a condition "
                    f"of the same name and shape. Add one, or make the range open."
                )
        if not own:
            return dict(conditions)
        others = (
            (label, jnp.ravel(value)[i] if jnp.ndim(value) else value)
            for name, value in conditions.items()
            if name not in own
            for i, label in enumerate(element_names({name: jnp.shape(value)}))
        )
        paired: dict[str, Any] = {}
        for name, shape in self.shapes.items():
            paired |= [(name, conditions[name])] if name in own else [next(others) for _ in np.ndindex(shape)]
        return paired


def _require_declarations(model: Model) -> None:
    for name, kind in (("unknowns", Unknown), ("parameters", Parameter), ("columns", Column)):
        declared = getattr(model, name)
        if not isinstance(declared, Mapping) or not all(isinstance(d, kind) for d in declared.values()):
            raise InputError(f"{name} must be a dict like {{'name': gge.{kind.__name__}(...)}}.")
        if not declared and kind is not Column:
            raise InputError(f"{type(model).__name__} declares no {name}. Add {name} = {{...}}.")
    for name, parameter in model.parameters.items():
        if not _is_numeric(parameter.value) or np.ndim(parameter.value):
            raise InputError(
                f"The parameter {name} must have one number as its value, not {type(parameter.value).__name__}. "
                f"Declare a parameter for each number, and compute what follows from others in the conditions."
            )
    for name, unknown in model.unknowns.items():
        if not _is_numeric(unknown.guess):
            raise InputError(
                f"The guess for {name} must be a number or an array. One that depends on parameters goes in guess(p)."
            )


def _is_numeric(value: Any) -> bool:
    try:
        return isinstance(value, numbers.Number) or np.asarray(value).dtype.kind in "biuf"
    except (TypeError, ValueError):
        return False


class System(Layout):
    """The functions of one economy that the analyses need. `system_of` keeps one for each fingerprint."""

    def __init__(self, model: Model) -> None:
        _require_declarations(model)
        super().__init__(model.unknowns)
        self.model = model
        self.parameters = dict(model.parameters)
        self.defaults = {name: np.float64(declared.value) for name, declared in self.parameters.items()}

        def at_a_point(function: Callable[[Values, Values], Named]) -> Traced:
            readers = (lambda u: x_values(self.unpack(u)), p_values)
            return Traced(function, readers, np.zeros(self.size), self.defaults)

        def of_data(function: Callable[[Values], Named]) -> Traced:
            row = dict.fromkeys([*self.parameters, *model.columns], np.float64(0))
            return Traced(function, (lambda d: Values(d, "column"),), row)

        self.conditions = at_a_point(lambda x, p: self.ordered(model.conditions(x, p)))
        self._outcomes = at_a_point(lambda x, p: as_floats(model.outcomes(x, p)))
        self.identities = at_a_point(model.identities)
        self.requirements = at_a_point(model.check_solution)
        self.cautions = at_a_point(lambda x, p: {text: jnp.any(on) for text, on in model.cautions(x, p).items()})
        self.next_states = at_a_point(lambda x, p: as_floats(model.next_states(x, p)))
        self._guess = Traced(lambda p: {"u": self.pack(model.guess(p))}, (p_values,), self.defaults)
        self.parameter_rules = Traced(model.check_parameters, (p_values,), self.defaults)
        self.data_rules, self.moments = of_data(model.check_data), of_data(model.moments)
        self.measured, self.start = of_data(model.measured), of_data(model.start)
        self.closed_form = of_data(model.closed_form)
        self.recorded = at_a_point(model.recorded)

    def __reduce__(self) -> tuple[Any, ...]:
        return system_of, (self.model,)

    @functools.cached_property
    def fingerprint(self) -> str:
        """A hash of what the model computes, and of the declarations that bear on its numbers."""
        model, own_code = self.model, not is_built_in(self.model)
        ranges = [
            *((name, p.value, p.allowed, p.from_data) for name, p in self.parameters.items()),
            *((name, np.asarray(u.guess, float), u.allowed) for name, u in self.unknowns.items()),
            *((name, c.default, c.allowed) for name, c in model.columns.items()),
        ]
        functions = {name: f.digest(own_code) for name, f in vars(self).items() if isinstance(f, Traced)}
        return digest(ranges, functions)[:32]

    @functools.cached_property
    def program_name(self) -> str:
        """For compiled code on disk. Beside the fingerprint, it has whatever else gge might read from the model."""
        model = self.model
        shown = (tuple(model.headline), tuple(model.calibration.targets))
        return digest(self.fingerprint, model.options, shown, state_digest(type(model)))

    @functools.cached_property
    def cost(self) -> Cost:
        return cost_of(self.conditions.program, self.size)

    def residual(self, u: jax.Array, p: Point) -> jax.Array:
        conditions = self.conditions(u, p).values()
        return jnp.hstack([jnp.ravel(c) if jnp.ndim(c) > 1 else c for c in conditions], dtype=float)

    @functools.cached_property
    def outcomes(self) -> Callable[[jax.Array, Point], dict[str, jax.Array]]:
        return reversible(self._outcomes.__call__) if has_open_loop(self._outcomes.program.jaxpr) else self._outcomes

    def at(self, function: Callable[[Values, Values], Named], u: Any, p: Point) -> Named:
        return function(x_values(self.unpack(u)), p_values(p))

    def guess(self, p: Point) -> jax.Array:
        return self._guess(p)["u"]

    @functools.cached_property
    def outcome_names(self) -> tuple[str, ...]:
        for name, shape in self._outcomes.shapes.items():
            if shape:
                raise InputError(f"The outcome {name} has shape {shape}. Report one number for each name.")
            if name in ("status", "draw", self.model.label):
                raise InputError(f"An outcome cannot be called {name}: results have a column of that name.")
        return tuple(self._outcomes.shapes)

    @property
    def result_names(self) -> tuple[str, ...]:
        """All that can be named as an outcome."""
        return tuple(dict.fromkeys([*self.outcome_names, *ON_REQUEST]))

    @property
    def condition_names(self) -> list[str]:
        return element_names(self.conditions.shapes)

    @property
    def headline(self) -> tuple[str, ...]:
        return tuple(self.model.headline) or self.outcome_names

    @property
    def idle(self) -> frozenset[str]:
        """Parameters that neither conditions nor outcomes read under the model's options."""
        return frozenset(self.parameters) - self.conditions.reads() - self._outcomes.reads()


def as_floats(named: Named) -> dict[str, jax.Array]:
    return {name: jnp.asarray(value, float) for name, value in named.items()}


_systems: OrderedDict[Any, System] = OrderedDict()
_built_in: dict[Any, Any] = {}
_building = threading.RLock()


def is_built_in(model: Model) -> bool:
    return type(model).__module__.startswith("gge.models.")


def system_of(model: Model) -> System:
    """The system of the model as its code is now. Whatever was compiled for the same fingerprint comes with it.

    Tracing takes a moment, so an instance is traced again only if something that its code refers to has changed.
    """
    if not isinstance(model, Model):
        raise InputError(f"Expected a model, such as gge.models.Technology() with the brackets; got {model!r}.")
    memo = _built_in if is_built_in(model) else memo_of(model)
    with _building:
        state, system = memo.get(model, (None, None))
        if state != state_digest(type(model)):
            if has_stale_traces(type(model)):
                jax.clear_caches()
            system = System(model)
            key = (model, system.fingerprint, digest(system.parameters, system.unknowns))
            system = _systems[key] = _systems.pop(key, system)
            if len(_systems) > _MOST_SYSTEMS:
                _systems.popitem(last=False)
            note_traced(type(model))
            memo[model] = (state_digest(type(model)), system)
    return system


def forget_system(model: Model) -> None:
    """Have this instance traced again, in case its code reads something that cannot be watched."""
    memo_of(model).clear()
