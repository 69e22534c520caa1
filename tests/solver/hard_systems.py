"""The square systems of More, Garbow and Hillstrom (1981), with their standard starts."""

import jax.numpy as jnp
import numpy as np


def rosenbrock(x, _):
    return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def freudenstein_roth(x, _):
    a, b = x
    return jnp.array([-13 + a + ((5 - b) * b - 2) * b, -29 + a + ((b + 1) * b - 14) * b])


def powell_singular(x, _):
    a, b, c, d = x
    return jnp.array([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def powell_badly_scaled(x, _):
    return jnp.array([1e4 * x[0] * x[1] - 1, jnp.exp(-x[0]) + jnp.exp(-x[1]) - 1.0001])


def wood(x, _):
    a, b, c, d = x
    return jnp.array(
        [
            -200 * a * (b - a**2) - (1 - a),
            200 * (b - a**2) + 20.2 * (b - 1) + 19.8 * (d - 1),
            -180 * c * (d - c**2) - (1 - c),
            180 * (d - c**2) + 20.2 * (d - 1) + 19.8 * (b - 1),
        ]
    )


def helical_valley(x, _):
    turn = jnp.arctan(x[1] / x[0]) / (2 * jnp.pi) + jnp.where(x[0] < 0, 0.5, 0.0)
    return jnp.array([10 * (x[2] - 10 * turn), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]])


def chebyquad(x, _):
    before, now, rows = jnp.ones_like(x), 2 * x - 1, []
    for i in range(1, len(x) + 1):
        rows.append(now.mean() + (0 if i % 2 else 1 / (i**2 - 1)))
        before, now = now, 2 * (2 * x - 1) * now - before
    return jnp.array(rows)


def brown_almost_linear(x, _):
    return jnp.append((x + x.sum() - len(x) - 1)[:-1], x.prod() - 1)


GRID = np.arange(1, 11) / 11


def boundary_value(x, _):
    padded = jnp.pad(x, 1)
    return 2 * x - padded[:-2] - padded[2:] + (x + GRID + 1) ** 3 / (2 * 11**2)


def integral_equation(x, _):
    kernel = np.minimum.outer(GRID, GRID) * (1 - np.maximum.outer(GRID, GRID))
    return x + kernel @ (x + GRID + 1) ** 3 / 22


def trigonometric(x, _):
    return len(x) - jnp.cos(x).sum() + jnp.arange(1, len(x) + 1) * (1 - jnp.cos(x)) - jnp.sin(x)


def variably_dimensioned(x, _):
    j = jnp.arange(1, len(x) + 1)
    total = j @ (x - 1)
    return x - 1 + j * total * (1 + 2 * total**2)


def broyden_tridiagonal(x, _):
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def broyden_banded(x, _):
    band = np.tri(10, k=1) - np.tri(10, k=-6) - np.eye(10)
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


SYSTEMS = [
    (rosenbrock, [-1.2, 1]),
    (freudenstein_roth, [0.5, -2]),
    (powell_singular, [3, -1, 0, 1]),
    (powell_badly_scaled, [0, 1]),
    (wood, [-3, -1, -3, -1]),
    (helical_valley, [-1, 0, 0]),
    *((chebyquad, np.arange(1, n + 1) / (n + 1)) for n in (5, 7, 8, 9)),  # n = 8 has no root
    *((brown_almost_linear, np.full(n, 0.5)) for n in (10, 30)),
    (boundary_value, GRID * (GRID - 1)),
    (integral_equation, GRID * (GRID - 1)),
    (trigonometric, np.full(10, 0.1)),
    (variably_dimensioned, 1 - np.arange(1, 11) / 10),
    (broyden_tridiagonal, -np.ones(10)),
    (broyden_banded, -np.ones(10)),
]
