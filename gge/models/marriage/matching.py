"""Match quality, the thresholds of marriage and divorce, and the population aged 18 to 65 (section C).

Values are collocated on quadrature nodes, which move smoothly with the thresholds. Node 0 is the divorce
threshold and node 1 the marriage threshold; both have no weight.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc

from gge.modelling.values import Values
from gge.solver.aliases import Numbers
from gge.solver.linear import differentiable_solve

AGES = 65 - 18 + 1
TOP = 7  # the best match, in standard deviations of a new draw


class Grid(NamedTuple):
    quality: jax.Array  # e_j
    stay: jax.Array  # K_jk: the chance of going from node j to node k, still married
    wed: jax.Array  # p_k: the chance that a single person marries at node k
    divorce: jax.Array  # the chance of divorce from each node
    marriage_rate: jax.Array


def _density(x: jax.Array, sd: jax.Array) -> jax.Array:
    return jnp.exp(-0.5 * (x / sd) ** 2) / (sd * np.sqrt(2 * np.pi))


def chance_above(x: jax.Array) -> jax.Array:
    return erfc(x / np.sqrt(2)) / 2


def grid(divorce_at: jax.Array, marry_at: jax.Array, p: Values, nodes: int) -> Grid:
    """Gauss-Legendre nodes: a quarter between the thresholds, the rest above."""
    quality, weight = [jnp.stack([divorce_at, marry_at])], [jnp.zeros(2)]
    for low, high, count in ((divorce_at, marry_at, nodes // 4), (marry_at, TOP * p.s0, nodes - nodes // 4)):
        points, weights = np.polynomial.legendre.leggauss(count)
        quality.append(low + (high - low) * (points + 1) / 2)
        weight.append((high - low) * weights / 2)
    e, v = jnp.concatenate(quality), jnp.concatenate(weight)
    stay = v * _density(e - p.rho * e[:, None], p.s)
    wed = jnp.where(np.arange(nodes + 2) >= 2 + nodes // 4, v * _density(e, p.s0), 0.0)
    return Grid(e, stay, wed, chance_above((p.rho * e - divorce_at) / p.s), chance_above(marry_at / p.s0))


def gain_beyond_utility(at: Grid, gain: jax.Array, single_flow: Numbers, p: Values) -> jax.Array:
    """Z_ij: each spouse's gain over divorce, apart from this year's utility of consumption and time."""
    single_annuity = single_flow + p.beta * (gain - p.dc) @ at.wed  # (1 - beta) V^S
    return at.quality - single_annuity[:, None] + (1 - p.beta) * p.dc + p.beta * gain @ at.stay.T


def value_of_entering(at: Grid, single_flow: jax.Array, married_flow: jax.Array, p: Values) -> jax.Array:
    """V^S of each sex: the flows of utility, weighted by the discounted time that is spent in each state."""
    survival = jnp.eye(len(at.wed)) - p.beta * at.stay.T
    years_married = differentiable_solve(survival, p.beta * at.wed, jnp.ones_like(at.wed))  # for each year single
    in_marriage = (married_flow + at.quality + (1 - p.beta) * p.dc) @ years_married - p.beta * p.dc * at.wed.sum()
    return (single_flow + in_marriage) / (1 + years_married.sum()) / (1 - p.beta)


def married_by_age(at: Grid, p: Values) -> jax.Array:
    """The share of each age that is married at each node: step 5 of section C, without simulation."""

    def a_year_older(married: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        return married @ at.stay + (1 - married.sum()) * at.wed, married

    return jax.lax.scan(a_year_older, p.F0 * at.wed / at.marriage_rate, None, AGES)[1]


def divorce_rate(at: Grid, married: jax.Array) -> jax.Array:
    at_risk = married[:-1].sum(axis=0)
    return at_risk @ at.divorce / at_risk.sum()


def quadrature_error(at: Grid, married: jax.Array) -> jax.Array:
    """How far the chances of staying and of divorcing are from adding up to one, on average over couples."""
    couples = married.sum(axis=0)
    return couples @ jnp.abs(at.stay.sum(axis=1) + at.divorce - 1) / couples.sum()
