"""A calibration problem: the misses of one group of rows as a function of its free parameters.

Rows are fitted one by one, each its own group, unless they share parameters; then all form one group. The
free parameters of a group are the vector `theta`, in which each range is stretched over the real line.
"""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gge.analysis.locate import all_hold, differentiable_root, quick_search
from gge.batching import block_size, blockwise
from gge.errors import InputError
from gge.model import Model, Values
from gge.schema import measured_names, recorded_names
from gge.solver.status import Status
from gge.system import Point, System, as_floats, system_of


class Inputs(NamedTuple):
    """All that a calibration takes as given, with rows on the leading axes."""

    values: Point  # data and assumed parameters; a free parameter's entry is its start
    weights: Any


class Prepared(NamedTuple):
    """What follows from the inputs before anything is solved."""

    parameters: Point
    observed: jax.Array
    weights: jax.Array
    is_free: jax.Array  # false where the row holds a free parameter at its value in `parameters`


class Trial(NamedTuple):
    """A group's equilibria and misses at one `theta`, with their derivatives."""

    theta: jax.Array
    u: jax.Array
    ok: jax.Array
    misses: jax.Array  # weighted, for all rows and targets in one vector
    jacobian: jax.Array
    u_slope: jax.Array
    worst: jax.Array  # the largest miss before weighting


@dataclass(frozen=True)
class Problem:
    """The part of a calibration that shapes the compiled code."""

    model: Model
    free: tuple[str, ...]
    targets: tuple[str, ...]
    given: frozenset[str]  # parameters set by the user or the table, which the model must not overwrite
    loss: str
    errors: str
    weight_rules: tuple[tuple[str, Any], ...] = ()
    rows: int = 1
    pool: tuple[str, ...] = ()
    held: tuple[tuple[str, int], ...] = ()
    borrows: bool = False  # some inputs were measured in another row
    #: The free parameters and targets before some were fixed or dropped: see `general`.
    widest: tuple[tuple[str, ...], tuple[str, ...]] = ((), ())

    @property
    def general(self) -> "Problem":
        """The problem that the minimiser is compiled for, which many calibrations of one model share.

        There a fixed parameter is held and a dropped target has no weight, which are data and not code.
        """
        free, targets = self.widest if self.rows == 1 and not self.held else ((), ())
        return dataclasses.replace(
            self,
            model=self.model.calibrated_as(),
            free=free or self.free,
            targets=targets or self.targets,
            given=frozenset(),
            weight_rules=(),
            borrows=False,
            widest=((), ()),
        )

    @property
    def system(self) -> System:
        return system_of(self.model.calibrated_as())

    @functools.cached_property
    def slots(self) -> np.ndarray:
        """Where each row finds each free parameter in `theta`; -1 where the row holds it."""
        slots, used = np.full((self.rows, len(self.free)), -1), 0
        for j, name in enumerate(self.free):
            rows = [row for row in range(self.rows) if (name, row) not in self.held]
            slots[rows, j] = used if name in self.pool else used + np.arange(len(rows))
            used = slots.max() + 1
        return slots

    @property
    def size(self) -> int:
        return int(self.slots.max(initial=-1)) + 1

    @property
    def overidentified(self) -> bool:
        return self.rows * len(self.targets) > self.size

    @functools.cached_property
    def owners(self) -> list[tuple[int, int]]:
        """For each entry of `theta`, the first row that uses it and its place in `free`."""
        return [tuple(np.argwhere(self.slots == slot)[0]) for slot in range(self.size)]

    @functools.cached_property
    def bounded(self) -> np.ndarray:
        """Which entries of `theta` are logs or logits."""
        ranges = [self.system.parameters[self.free[j]].allowed for _, j in self.owners]
        return np.array([np.isfinite(r.low) or np.isfinite(r.high) for r in ranges], bool)

    # One row

    def _measured(self, values: Point) -> Point:
        measured = self.model.measured(Values(values, "column"))
        return values | as_floats({k: v for k, v in measured.items() if k not in self.given})

    def prepare(self, inputs: Inputs) -> Prepared:
        values = self._measured(inputs.values)
        d = Values(values, "column")
        moments = self.model.moments(d)
        observed = [moments[name] if name in moments else d[name] for name in self.targets]
        rules = dict(self.weight_rules)
        factors = [rules[name](d) if name in rules else 1.0 for name in self.targets]
        parameters = {name: values[name] for name in self.model.parameters}
        weights = inputs.weights * jnp.array(factors, float)
        return Prepared(parameters, jnp.array(observed, float), weights, jnp.ones(len(self.free), bool))

    def prepare_group(self, inputs: Inputs) -> Prepared:
        return self.over_rows(self.prepare, inputs)._replace(is_free=jnp.asarray(self.slots >= 0))

    def start(self, inputs: Inputs, closed_form: bool) -> tuple[jax.Array, jax.Array]:
        """The row's free parameters at the start, stretched; and whether its data are possible."""
        values = self._measured(inputs.values)
        d = Values(values, "column")
        if closed_form:
            derived = self.model.closed_form(d)
            if not set(self.free) <= set(derived):
                raise InputError(f"{self.model!r} has no closed form. Use the default method.")
        else:
            derived = {k: v for k, v in self.model.start(d).items() if k not in self.given}
        own = [self.system.parameters[k].allowed.to_real(derived.get(k, values[k])) for k in self.free]
        in_range = {k: c.allowed.contains(values[k]) for k, c in self.model.columns.items() if k in values}
        stretched = jnp.array(own, float)
        if not closed_form:  # a start on the closed end of a range is moved just inside
            stretched = jnp.where(jnp.isinf(stretched), 4 * jnp.sign(stretched), stretched)
        return stretched, all_hold(in_range) & all_hold(self.model.check_data(d))

    def row_parameters(self, own: jax.Array, prepared: Prepared) -> Point:
        p = dict(prepared.parameters)
        for j, name in enumerate(self.free):
            value = self.system.parameters[name].allowed.from_real(own[j])
            p[name] = jnp.where(prepared.is_free[j], value, p[name])
        return p

    def solved_with(self, p: Point) -> Point:
        return {name: p[name] for name in self.system.parameters}

    def predicted(self, u: jax.Array, p: Point) -> jax.Array:
        outcomes = self.system.outcomes(u, self.solved_with(p))
        return jnp.array([outcomes[name] for name in self.targets], float)

    def untargeted(self, u: jax.Array, p: Point, values: Point) -> dict[str, tuple[jax.Array, jax.Array]]:
        """(data, model) for the main outcomes that are observed but not aimed at."""
        observed = {k: v for k, v in values.items() if k not in p} | dict(self.model.moments(Values(values | p)))
        outcomes = self.system.outcomes(u, self.solved_with(p))
        main = [k for k in (*self.model.calibration.targets, *self.model.headline) if k in outcomes]
        return {k: (observed[k], outcomes[k]) for k in main if k in observed and k not in self.targets}

    def row_misses(self, u: jax.Array, p: Point, prepared: Prepared) -> jax.Array:
        predicted = jnp.where(prepared.weights > 0, self.predicted(u, p), prepared.observed)
        return self.distance(predicted, prepared.observed)

    def distance(self, predicted: jax.Array, observed: jax.Array) -> jax.Array:
        if self.errors == "log":
            return jnp.log(predicted / observed)
        if self.errors == "absolute":
            return predicted - observed
        return (predicted - observed) / jnp.where(observed == 0, 1.0, jnp.abs(observed))

    def row_scale(self, prepared: Prepared) -> jax.Array:
        """A weight multiplies the squared miss, or the absolute one."""
        return prepared.weights if self.loss == "l1" else jnp.sqrt(prepared.weights)

    # One group

    def over_rows(self, f: Any, *rows: Any) -> Any:
        if self.rows > 1:  # a large model's rows gain nothing from running side by side, and compile slower
            return blockwise(lambda row: f(*row), rows, block_size(self.system.size))
        return jax.tree.map(lambda a: a[None], f(*jax.tree.map(lambda a: a[0], rows)))

    def spread(self, theta: jax.Array) -> jax.Array:
        """`theta` as a table of rows by free parameters."""
        return theta[None] if self.rows == 1 and not self.held else theta[np.maximum(self.slots, 0)]

    def gather(self, own: Any) -> Any:
        """The reverse of `spread`, on the last two axes; a shared parameter takes the rows' mean."""
        picks = self.slots.reshape(-1, 1) == np.arange(self.size)
        flat = own.reshape(*own.shape[:-2], -1)
        if self.rows == 1 and not self.held:
            return flat
        xp = np if isinstance(own, np.ndarray) else jnp
        return xp.where(picks.any(axis=1), flat, 0.0) @ (picks / picks.sum(axis=0))

    def parameters(self, theta: jax.Array, prepared: Prepared) -> Point:
        return self.over_rows(self.row_parameters, self.spread(theta), prepared)

    def search(self, theta: jax.Array, u0: jax.Array, prepared: Prepared) -> tuple[jax.Array, jax.Array]:
        """The rows' equilibria near `u0`, and whether all were found."""
        theta, u0, prepared = jax.lax.stop_gradient((theta, u0, prepared))
        p = self.solved_with(self.parameters(theta, prepared))
        found = self.over_rows(functools.partial(quick_search, self.system), u0, p)
        return found.x, jnp.all(found.status == Status.CONVERGED)

    def misses(self, theta: jax.Array, u: jax.Array, prepared: Prepared) -> jax.Array:
        """The weighted misses, differentiable through the equilibria `u`, which must be those of `theta`."""

        def one(u: jax.Array, p: Point, row: Prepared) -> jax.Array:
            root = differentiable_root(self.system, u, self.solved_with(p))
            return self.row_scale(row) * self.row_misses(root, p, row)

        return self.over_rows(one, u, self.parameters(theta, prepared), prepared).ravel()

    def trial(self, theta: jax.Array, u0: jax.Array, prepared: Prepared) -> Trial:
        u, ok = self.search(theta, u0, prepared)

        def row(own: jax.Array, u: jax.Array, row: Prepared) -> Any:
            def results(own: jax.Array) -> Any:
                p = self.row_parameters(own, row)
                root = differentiable_root(self.system, u, self.solved_with(p))
                misses = self.row_misses(root, p, row)
                return (misses, root), misses

            (slope, u_slope), misses = jax.jacfwd(results, has_aux=True)(own)
            scale = self.row_scale(row)
            return scale * misses, scale[:, None] * slope, u_slope, jnp.max(jnp.abs(misses), initial=0.0)

        # Each row is differentiated in its own parameters only, and the blocks are then put in place.
        misses, blocks, u_slope, worst = self.over_rows(row, self.spread(theta), u, prepared)
        if self.rows > 1 or self.held:
            blocks = jnp.einsum("rtf,rfp->rtp", blocks, 1.0 * (self.slots[..., None] == np.arange(self.size)))
        jacobian = blocks.reshape(misses.size, self.size)
        ok &= jnp.isfinite(jnp.sum(misses) + jnp.sum(jacobian))
        return Trial(theta, u, ok, misses.ravel(), jacobian, u_slope, jnp.max(worst))

    def value(self, misses: jax.Array) -> jax.Array:
        """The loss."""
        return jnp.sum(jnp.abs(misses)) if self.loss == "l1" else jnp.sum(misses**2)


def decided(problem: Problem) -> frozenset[str]:
    """The parameters that calibration sets: free, recorded or measured."""
    return recorded_names(problem.model) | (measured_names(problem.model) - problem.given) | set(problem.free)
