"""The native kernel beside its portable twin."""

from functools import partial

import jax
import numpy as np
import pytest

from jaxou.linalg.equations.portable import solve_batch
from jaxou.linalg.equations.primitive import solve
from jaxou.linalg.options import EquationOptions
from jaxou.transforms.promotion import standard_promotion

import systems
from marks import slow_but
from oracles import METHODS, entrywise_error, gaussian, stable


def both(options, a, q, b=None):
    twin = jax.jit(partial(standard_promotion(solve_batch), options=options))
    portable = twin(a, q, *([] if b is None else [b]))
    return (jax.tree.map(np.asarray, x) for x in (solve(a, b, q, options), portable))


@pytest.mark.parametrize("method", slow_but(METHODS, "auto"))
def test_hard_processes(rng, method):
    families = [systems.thermal, systems.rotated, systems.cascade, systems.closed_network]
    drawn = (systems.draw(family, rng, 5, 50) for family in families)
    B, D = map(np.concatenate, zip(*drawn, strict=True))
    B[0], B[1, 0, 0] = -B[0], np.nan
    native, portable = both(EquationOptions(method, stable=True, covariance=True), B, D)
    # At the very limit of a method, round-off decides whether it succeeds.
    assert ((native.status == 0) != (portable.status == 0)).mean() <= 0.02
    assert native.status[:2].tolist() == portable.status[:2].tolist() == [2, 1]
    solved = (native.status == 0) & (portable.status == 0)
    assert solved.sum() > 130
    assert entrywise_error(native.value, portable.value)[solved].max() < 1e-9


@pytest.mark.parametrize("method", slow_but(METHODS, "doubling"))
@pytest.mark.parametrize(
    ("kind", "dtype"), [("sylvester", np.complex128), ("discrete", np.float32)]
)
def test_values_and_statuses(rng, method, kind, dtype):
    complex_, m = dtype == np.complex128, 3 if kind == "sylvester" else 6
    a, q = stable(rng, 6, (9,), complex_) / 5, gaussian(rng, (9, 6, m), complex_)
    b = stable(rng, 3, (9,), True) if kind == "sylvester" else None
    a[0], a[1], a[2], q[3] = np.inf, np.eye(6), np.diag([9, -9, 9, 4, 4, 4]), 0
    if b is not None:
        b[1] = -np.eye(3)
    native, portable = both(
        EquationOptions(method, kind == "discrete"), a.astype(dtype), q.astype(dtype), b
    )
    np.testing.assert_array_equal(native.status, portable.status)
    assert native.status[:2].tolist() == [1, 3]
    tolerance = 100 * np.finfo(dtype).eps
    np.testing.assert_allclose(native.value, portable.value, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(native.residual[3:], portable.residual[3:], atol=tolerance / 10)
