"""The kernels of a process beside their portable twins, and in any lane."""

from functools import partial

import jax
import numpy as np
import pytest

from jaxou.linalg import cholesky, expm, inverse
from jaxou.stationary import primitive as stationary
from jaxou.stationary.options import Quantity, StationaryRequest
from jaxou.transforms.promotion import standard_promotion

import systems
from marks import slow_but
from oracles import gaussian, positive, stable


def both(module, portable, *operands, options=()):
    twin = jax.jit(partial(standard_promotion(portable), options=options))(*operands)
    return ([*map(np.asarray, x)] for x in (module._kernel(*operands, options=options), twin))


def assert_items_close(native, portable, tolerance):
    """Each item beside its own largest entry. NaN has to be in the same places."""
    size = abs(portable).max(axis=tuple(range(1, portable.ndim)), keepdims=True)
    size = np.where(size > 0, size, 1)
    np.testing.assert_allclose(native / size, portable / size, rtol=0, atol=tolerance)


def processes(rng, kind):
    """Ordinary, hard, singular and invalid items, mixed within each group of lanes."""
    B, D = stable(rng, 4, (24,)), positive(rng, 4, (24,))
    if kind == "odd":
        B[::2], D[::2] = systems.draw(systems.masses, rng, 4, 12)
        D[3::2] *= np.kron(np.eye(2), np.ones((2, 2)))
    elif kind == "even":
        B[::3] = D[::3] @ positive(rng, 4, (8,)) + 1e-9 * gaussian(rng, (8, 4, 4))
        D[1::3, 3], D[1::3, :, 3], B[1::6, 3, :3] = 0, 0, 0
        B[1::3] += 3 * np.eye(4)
    B[5], B[11, 0, 0], D[17] = -B[5], np.nan, -D[17]
    third = {
        "even": [],
        "odd": [np.tile([1.0, 1, -1, -1], (24, 1, 1))],
        "model": [(B @ D - D @ B.mT) / 2],
    }
    return B, D, *third[kind]


CASES = {
    "gradient": ("even", Quantity.ENTROPY_GRADIENT),
    "gradient with parity": ("odd", Quantity.ENTROPY_GRADIENT),
    "gradient of a model": ("model", Quantity.ENTROPY_GRADIENT),
    "covariance": ("even", Quantity.COVARIANCE),
    "skew": ("even", Quantity.SKEW),
    "irreversibility": ("even", Quantity.IRREVERSIBILITY),
    "current": ("odd", Quantity.CURRENT),
}


SOLVED = [case for case in CASES if case != "skew"]  # A is a product, and takes no solve


def test_the_skew_matrix(rng):
    B, D = processes(rng, "even")
    request = StationaryRequest("doubling", Quantity.SKEW, False)
    native, portable = both(stationary, stationary.portable.compute, B, D, options=request)
    assert native[-2].tolist() == portable[-2].tolist() == [0] * 11 + [1] + [0] * 5 + [5] + [0] * 6
    assert_items_close(native[0], portable[0], 1e-11)
    ok = native[-2] == 0
    np.testing.assert_allclose(native[0][ok], ((B @ D - D @ B.mT) / 2)[ok], rtol=0, atol=1e-12)


@pytest.mark.parametrize("case", slow_but(SOLVED, "irreversibility"))
def test_stationary_states(rng, case):
    kind, quantity = CASES[case]
    operands, request = (
        processes(rng, kind),
        StationaryRequest("doubling", quantity, kind == "model"),
    )
    native, portable = both(stationary, stationary.portable.compute, *operands, options=request)
    np.testing.assert_array_equal(native[-2], portable[-2])
    for value, *_, status, residual in native, portable:
        # Only a solve leaves a residual, or finds that B is unstable.
        solved = (status == 0) & (residual > 0) & (value != 0).reshape(24, -1).any(axis=1)
        assert (status == 0).sum() >= 17
        assert solved.sum() >= 12  # a residual or Φ may happen to be exactly 0
        assert status[5] == 2 or kind == "model"  # a model vouches for its stability
    assert native[-2][[11, 17]].tolist() == [1, 5]
    assert_items_close(native[0], portable[0], 1e-11)
    for pair in zip(native[1:-2], portable[1:-2], strict=True):
        assert_items_close(*pair, 1e-6)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_item_has_the_same_bits_anywhere(rng, case, dtype):
    kind, quantity = CASES[case]
    operands = [x.astype(dtype) for x in processes(rng, kind)]
    run = partial(stationary._kernel, options=StationaryRequest("auto", quantity, kind == "model"))
    together = run(*operands)
    for i in range(24):
        for whole, alone in zip(together, run(*(x[i] for x in operands)), strict=True):
            np.testing.assert_array_equal(np.asarray(whole)[i], alone)


@pytest.mark.parametrize("N", [5, 36])
def test_factors(rng, N):
    roots = gaussian(rng, (19, N, N)) * (rng.random((19, 1, N)) < 0.9)
    C = roots @ roots.mT
    C[0, 0, 1], C[1] = 7, -C[1]
    native, portable = both(cholesky, cholesky._portable, C)
    for pair in zip(native[:2], portable[:2], strict=True):
        assert_items_close(*(x[2:] for x in pair), 1e-9)
    np.testing.assert_allclose(native[2][2:], portable[2][2:], rtol=1e-9)
    np.testing.assert_array_equal(np.array(native[3:])[:, 2:], np.array(portable[3:])[:, 2:])
    assert native[-1][:3].tolist() == portable[-1][:3].tolist() == [4, 5, 0]


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_inverses(rng, dtype):
    a = stable(rng, 5, (19,), dtype == np.complex128, 1) * 10 ** rng.uniform(-9, 9, (19, 5, 1))
    for pair in zip(*both(inverse, inverse._portable, a.astype(dtype)), strict=True):
        assert_items_close(*pair, 1e3 * np.finfo(dtype).eps)


def test_evolution(rng):
    B, D = systems.draw(systems.in_any_units, rng, 4, 19)
    t = np.array([0, -1, 1e17, *np.geomspace(1e-9, 1e2, 16)])
    B[2] = np.kron(np.eye(2), [[0, 1], [-1, 0]])
    native, portable = both(expm, expm._portable, B, t, D)
    assert native[-1].tolist() == portable[-1].tolist() == [0, 0, 7] + [0] * 16
    for pair in zip(native[:2], portable[:2], strict=True):
        assert_items_close(*(np.delete(x, 2, axis=0) for x in pair), 1e-11)
