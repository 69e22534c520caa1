"""A model as the solver sees it: one vector of unknowns, its bounds, and one vector of residuals."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gge.declarations import Column, Parameter, Unknown
from gge.errors import InputError, listing, require_known
from gge.model import Model, Named, Values
from gge.solver.bounds import Bounds

#: One economy's parameters by name. With a leading axis, several economies'.
Point = dict[str, Any]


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
        return jnp.hstack(parts)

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

    def stacked(self, conditions: Named) -> jax.Array:
        return jnp.hstack([jnp.ravel(c) if jnp.ndim(c) > 1 else c for c in self.ordered(conditions).values()])


class System(Layout):
    """The functions of one economy that the analyses need. `system_of` builds each model's once."""

    def __init__(self, model: Model) -> None:
        if not model.unknowns:
            raise InputError(f"{type(model).__name__} declares no unknowns. Add unknowns = {{...}}.")
        for name, kind in (("unknowns", Unknown), ("parameters", Parameter), ("columns", Column)):
            declared = getattr(model, name)
            if not isinstance(declared, Mapping) or not all(isinstance(d, kind) for d in declared.values()):
                raise InputError(f"{name} must be a dict like {{'name': gge.{kind.__name__}(...)}}.")
        if not model.parameters:
            raise InputError(f"{type(model).__name__} declares no parameters. Add parameters = {{...}}.")
        super().__init__(model.unknowns)
        self.model = model
        self.parameters = dict(model.parameters)
        self.defaults = {name: np.float64(declared.value) for name, declared in self.parameters.items()}
        # Jitted so that the model's Python runs once, however many loops and derivatives call it.
        self.residual = jax.jit(lambda u, p: self.stacked(self.at(model.conditions, u, p)))
        self.separate_residuals = jax.jit(lambda u, p: list(self.ordered(self.at(model.conditions, u, p)).values()))
        self.outcomes = jax.jit(lambda u, p: as_floats(self.at(model.outcomes, u, p)))

    def at(self, function: Callable[[Values, Values], Named], u: Any, p: Point) -> Named:
        return function(x_values(self.unpack(u)), p_values(p))

    def cautions(self, u: jax.Array, p: Point) -> dict[str, jax.Array]:
        return {text: jnp.any(applies) for text, applies in self.at(self.model.cautions, u, p).items()}

    def guess(self, p: Point) -> jax.Array:
        return self.pack(self.model.guess(p_values(p)))

    def shapes_of(self, function: Callable[[Values, Values], Named]) -> dict[str, tuple[int, ...]]:
        """The names and shapes that a model's function returns, in its own order, without computing."""
        shapes: dict[str, tuple[int, ...]] = {}

        def record(u: jax.Array, p: Point) -> None:
            shapes.update({name: jnp.shape(value) for name, value in self.at(function, u, p).items()})

        jax.eval_shape(record, np.zeros(self.size), self.defaults)
        return shapes

    @functools.cached_property
    def outcome_names(self) -> tuple[str, ...]:
        shapes = self.shapes_of(self.model.outcomes)
        for name, shape in shapes.items():
            if shape:
                raise InputError(f"The outcome {name} has shape {shape}. Report one number for each name.")
            if name in ("status", "draw", self.model.label):
                raise InputError(f"An outcome cannot be called {name}: results have a column of that name.")
        return tuple(shapes)

    @functools.cached_property
    def condition_names(self) -> list[str]:
        return element_names(self.shapes_of(lambda x, p: self.ordered(self.model.conditions(x, p))))

    @functools.cached_property
    def headline(self) -> tuple[str, ...]:
        return tuple(self.model.headline) or self.outcome_names

    @functools.cached_property
    def idle(self) -> frozenset[str]:
        """Parameters that neither conditions nor outcomes read under the model's options."""
        read: set[str] = set()

        def watch(x: Values, p: Values) -> Named:
            self.model.conditions(x, p), self.model.outcomes(x, p)
            read.update(vars(p)["_read"])
            return {}

        self.shapes_of(watch)
        return frozenset(self.parameters) - read


def as_floats(named: Named) -> dict[str, jax.Array]:
    return {name: jnp.asarray(value, float) for name, value in named.items()}


@functools.lru_cache(maxsize=256)
def system_of(model: Model) -> System:
    if not isinstance(model, Model):
        raise InputError(f"Expected a model, such as gge.models.Technology() with the brackets; got {model!r}.")
    return System(model)
