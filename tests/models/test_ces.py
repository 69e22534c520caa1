from decimal import Decimal, getcontext

import jax
import pytest
from hypothesis import given, strategies as st

from gge.models.ces import log_ces

getcontext().prec = 60
value_and_slope = jax.jit(jax.value_and_grad(log_ces, argnums=3))


def exact(weight, a, b, power):
    weight, a, b = map(Decimal, (weight, a, b))
    return (weight * (power * a).exp() + (1 - weight) * (power * b).exp()).ln() / power


@given(st.floats(0.02, 0.98), st.floats(-3, 3), st.floats(-3, 3), st.floats(-9, 0.5), st.sampled_from([-1, 1]))
def test_value_and_slope_match_sixty_digit_arithmetic(weight, a, b, magnitude, sign):
    power, step = sign * 10**magnitude, Decimal("1e-20")
    value, slope = value_and_slope(weight, a, b, power)
    assert value == pytest.approx(float(exact(weight, a, b, Decimal(power))), abs=1e-12)
    rise = exact(weight, a, b, Decimal(power) + step) - exact(weight, a, b, Decimal(power) - step)
    assert slope == pytest.approx(float(rise / (2 * step)), abs=1e-9)


def test_cobb_douglas_limit():
    value, slope = value_and_slope(0.3, 1.0, -1.0, 0.0)
    assert (value, slope) == pytest.approx((0.3 - 0.7, 0.3 * 0.7 * 2**2 / 2))
