"""Products in twice the working precision, against exact fractions."""

from fractions import Fraction
from functools import partial

import jax
import numpy as np
import pytest

from jaxou.linalg import wide
from jaxou.linalg.equations.compensated import Wide


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("is_portable", [False, True])
def test_each_entry_has_twice_the_digits_of_its_terms(rng, dtype, is_portable):
    eps = float(np.finfo(dtype).eps)
    a = rng.normal(size=(2, 3, 5)) * 10.0 ** rng.integers(-6, 6, (2, 3, 5)) * (rng.random(5) < 0.8)
    a, b = a.astype(dtype), rng.normal(size=(2, 5, 19)).astype(dtype)
    operands = [a, b, b * dtype(eps / 3), -a @ b, np.zeros((2, 3, 19), dtype)]
    if is_portable:
        result = jax.jit(partial(wide._portable, options=()))(*operands)
    else:
        result = wide.product(a, Wide(*operands[1:3]), Wide(*operands[3:]))
    exactly = np.vectorize(lambda x: Fraction(float(x)), otypes=[object])
    left, right, rest, total, _, high, low = map(exactly, [*operands, *result])
    error = (high + low - total - left @ (right + rest)).astype(float)
    assert (abs(error) <= 10 * eps**2 * abs(a) @ abs(b)).all()
    assert (abs(result[1]) <= eps * abs(result[0])).all()
