"""Finding equilibria: a quick pass over all rows, a rescue for those that fail, and the verdict on each."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gge.batching import Batched, block_size
from gge.model import Named
from gge.solver.bounds import largest
from gge.solver.continuation import follow
from gge.solver.control import choose, only_if
from gge.solver.implicit import contained, implicit
from gge.solver.search import TOLERANCE, Search, newton_search, robust_search
from gge.solver.status import Status, first_that_applies
from gge.system import Point, System, p_values
from gge.table import Anchor, is_traced, put_rows, take_rows, without_derivatives

#: Identities follow from the conditions, so they inherit the tolerance, magnified.
IDENTITY_TOLERANCE = 1e-7
_QUICK_STEPS = 20
_RESCUE_STEPS = 100


def all_hold(checks: Named) -> jax.Array:
    return functools.reduce(jnp.logical_and, map(jnp.all, checks.values()), jnp.asarray(True))


def parameters_valid(system: System, p: Point) -> jax.Array:
    in_range = {name: declared.allowed.contains(p[name]) for name, declared in system.parameters.items()}
    return all_hold(in_range) & all_hold(system.model.check_parameters(p_values(p)))


def identities_hold(system: System, u: jax.Array, p: Point) -> dict[str, jax.Array]:
    gaps = system.at(system.model.identities, u, p)
    return {f"the identity {name} must be zero": jnp.abs(gap) <= IDENTITY_TOLERANCE for name, gap in gaps.items()}


def judged(system: System, found: Search, p: Point) -> Search:
    """A root is an equilibrium only if it also passes the model's identities and requirements."""
    x = system.unpack(found.x)
    # A range that is closed at one end has its other, open end enforced by neither bound nor transform.
    in_range = {name: u.allowed.contains(x[name]) for name, u in system.unknowns.items() if u.has_corner}
    admissible = all_hold(system.at(system.model.check_solution, found.x, p)) & all_hold(in_range)
    status = first_that_applies(
        (~parameters_valid(system, p), Status.INVALID_PARAMETERS),
        (found.status != Status.CONVERGED, found.status),
        (~admissible, Status.INADMISSIBLE),
        (~all_hold(identities_hold(system, found.x, p)), Status.IDENTITY_FAILED),
        otherwise=Status.CONVERGED,
    )
    return found._replace(status=status)


def quick_search(system: System, u0: jax.Array, p: Point, polish: bool = True) -> Search:
    """Newton from `u0`. Invalid parameters stop at once, so that they do not hold up their block."""
    u0 = jnp.where(parameters_valid(system, p), u0, jnp.nan)
    found = newton_search(lambda u: system.residual(u, p), u0, system.bounds, TOLERANCE, _QUICK_STEPS, polish=polish)
    return judged(system, found, p)


def needs_rescue(status: Any) -> Any:
    return (status != Status.CONVERGED) & (status != Status.INVALID_PARAMETERS)


def _origin(system: System, anchor: Anchor, p: Point) -> tuple[jax.Array, Point]:
    u = system.pack(anchor.unknowns)
    return choose(jnp.isfinite(largest(u)), (u, anchor.parameters), (system.guess(p), p))


def rescue(system: System, p: Point, anchor: Anchor, failed: Search) -> Search:
    """Continuation from the anchor; else a careful search from the guess; else continuation from the defaults."""
    defaults = jax.tree.map(jnp.asarray, system.defaults)

    def attempt(state: tuple[jax.Array, Search]) -> tuple[jax.Array, Search]:
        number, best = state
        p0 = choose(number == 1, p, defaults)
        u0, p0 = choose(number == 0, _origin(system, anchor, defaults), (system.guess(p0), p0))

        def on_path(u: jax.Array, t: Any) -> jax.Array:
            return system.residual(u, choose(t == 1, p, jax.tree.map(lambda a, b: a + t * (b - a), p0, p)))

        start = robust_search(lambda u: system.residual(u, p0), u0, system.bounds, TOLERANCE, _RESCUE_STEPS)
        found = judged(system, follow(on_path, start, system.bounds), p)
        is_root = found.status != Status.STALLED
        return number + 1, choose(is_root, found, best)._replace(steps=best.steps + found.steps)

    def unfinished(state: tuple[jax.Array, Search]) -> jax.Array:
        return (state[0] < 3) & needs_rescue(state[1].status)

    # Running out of steps in the quick pass says nothing once all of this has been tried.
    status = first_that_applies((failed.status == Status.MAX_STEPS, Status.STALLED), otherwise=failed.status)
    return jax.lax.while_loop(unfinished, attempt, (jnp.int32(0), failed._replace(status=status)))[1]


def differentiable_root(system: System, u: jax.Array, p: Point) -> jax.Array:
    return implicit(system.residual, u, p, system.bounds)


def outcomes_at(system: System, u: jax.Array, p: Point) -> dict[str, jax.Array]:
    """The outcomes of the equilibrium `u`, as a differentiable function of `p`."""
    return system.outcomes(differentiable_root(system, u, p), p)


class Locator:
    """One model's compiled passes. `locator_of` builds each once."""

    def __init__(self, system: System) -> None:
        self.system, self.block = system, block_size(system.size)
        self._quick = Batched(lambda row, _: self._quick_one(*row), self.block, "Solving")
        self._rescue = Batched(lambda row, _: rescue(system, *row), min(self.block, 8), "Solving hard rows")
        self._both = Batched(lambda row, _: self._both_one(*row), self.block, "Solving")
        self.report = Batched(lambda row, _: self._report_one(*row), self.block, "Reporting")

    def _quick_one(self, p: Point, anchor: Anchor) -> Search:
        return quick_search(self.system, _origin(self.system, anchor, p)[0], p)

    def _both_one(self, p: Point, anchor: Anchor) -> Search:
        found = self._quick_one(p, anchor)
        return only_if(needs_rescue(found.status), lambda s: rescue(self.system, p, anchor, s), found)

    def _report_one(self, p: Point, u: jax.Array, ok: jax.Array) -> tuple[Any, Any, Any]:
        """Outcomes, unknowns and cautions. Where there is no equilibrium: NaN, NaN and none."""
        system = self.system

        def results(p: Point) -> tuple[Any, Any]:
            root = differentiable_root(system, u, p)
            return system.outcomes(root, p), system.unpack(root)

        cautions = {text: ok & applies for text, applies in system.cautions(u, p).items()}
        return *contained(ok, results, p), cautions

    def locate(self, p: Point, anchor: Anchor | None = None, *, quick: bool = False) -> Search:
        """Every row's equilibrium. The rescue is compiled and run only if some row needs it."""
        rows = without_derivatives((p, self._usable(anchor, p)))
        if is_traced(rows):
            return self._both(rows)
        found = self._quick(rows)
        if not quick and len(hard := np.flatnonzero(needs_rescue(found.status))):
            put_rows(found, hard, self._rescue(take_rows((*rows, found), hard)))
        return found

    def _usable(self, anchor: Anchor | None, p: Point) -> Anchor:
        """The anchor as far as it fits this model, which may differ from the calibrated one in options."""
        known = anchor or Anchor({}, {})
        count = len(next(iter(p.values())))
        unknowns = {}
        for name, shape in self.system.shapes.items():
            fits = name in known.unknowns and known.unknowns[name].shape == (count, *shape)
            unknowns[name] = known.unknowns[name] if fits else np.full((count, *shape), np.nan)
        return Anchor({name: known.parameters.get(name, p[name]) for name in p}, unknowns)


locator_of = functools.lru_cache(maxsize=256)(Locator)
