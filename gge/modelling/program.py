"""One of a model's functions as a program: traced once, with its names, shapes and what each result depends on."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gge.errors import InputError
from gge.execution.batching import Batched
from gge.execution.cost import Cost
from gge.execution.fingerprint import digest, has_derivative_rule
from gge.execution.on_host import evaluated, is_plain
from gge.modelling.model import Named, Values


class Traced:
    """Jitted, so that the model's Python runs once however many loops and derivatives call it.

    `readers` turn the arguments, which are like `example`, into what the model's function takes. The last is a dict of
    parameters or columns, in which a name that is left out stands for NaN.
    """

    def __init__(
        self, function: Callable[..., Named], readers: tuple[Callable[[Any], Values], ...], *example: Any
    ) -> None:
        self._example = example
        self._shapes: dict[str, tuple[int, ...]] = {}

        def run(*arrays: Any) -> list[jax.Array]:
            results = function(*(reader(array) for reader, array in zip(readers, arrays, strict=True)))
            if not hasattr(results, "items"):
                raise InputError(f"{function.__name__} must return a dict, not {type(results).__name__}.")
            self._shapes = {name: jnp.shape(value) for name, value in results.items()}
            return [jnp.asarray(value) for value in results.values()]

        self._run = jax.jit(run)

    def __call__(self, *arrays: Any) -> dict[str, jax.Array]:
        *first, last = arrays
        results = self._run(*first, {name: last.get(name, np.float64("nan")) for name in self._example[-1]})
        return dict(zip(self._shapes, results, strict=True))

    @functools.cached_property
    def program(self) -> Any:
        return self._run.trace(*self._example).jaxpr

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The names and shapes of the results, in the model's own order."""
        return self._shapes if self.program is not None else {}

    @functools.cached_property
    def _sources(self) -> dict[str, frozenset[str]]:
        body, names = self.program.jaxpr, sorted(self._example[-1])
        sources = {own: frozenset([name]) for own, name in zip(body.invars[-len(names) :], names, strict=True)}

        def behind(values: Iterable[Any]) -> frozenset[str]:
            return frozenset().union(*(sources.get(value, ()) for value in values if not hasattr(value, "val")))

        for step in body.eqns:
            sources.update(dict.fromkeys(step.outvars, behind(step.invars)))
        return {name: behind([value]) for name, value in zip(self._shapes, body.outvars, strict=True)}

    def reads(self, results: Iterable[str] | None = None) -> frozenset[str]:
        """The parameters or columns that these results, by default all, are computed from."""
        return frozenset().union(*(self._sources.get(k, ()) for k in (self.shapes if results is None else results)))

    def of_those_present(self, values: Named) -> dict[str, jax.Array]:
        """The results that need no column beyond these."""
        return {name: value for name, value in self(values).items() if self.reads([name]) <= values.keys()}

    def for_rows(self, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The same for each row of a table."""
        if not is_plain(self.program):
            return self._batched(columns)
        inputs = [columns.get(name, np.float64("nan")) for name in sorted(self._example[-1])]
        results, rows = zip(self._shapes, evaluated(self.program, inputs), strict=True), max(map(len, columns.values()))
        return {name: np.broadcast_to(a, rows) for name, a in sorted(results) if self.reads([name]) <= columns.keys()}

    @functools.cached_property
    def _batched(self) -> Batched:
        return Batched(lambda row, _: self.of_those_present(row), Cost(), "Checking")

    def digest(self, with_slopes: bool) -> str:
        programs = []
        try:
            programs.append(self.program)
            if with_slopes and has_derivative_rule(self.program.jaxpr):
                programs.append(jax.make_jaxpr(lambda *at: jax.jvp(self._run, at, at))(*self._example))
        except Exception as error:  # reported, with its line, if the function is ever used
            programs.append(type(error).__name__)
        return digest(list(self._shapes), programs)
