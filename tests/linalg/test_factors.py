"""Cholesky's factors, inverses and exponentials, in lanes and one item at a time."""

import jax
import numpy as np
import pytest
import scipy.linalg

from jaxou import Status
from jaxou.linalg.cholesky import factor
from jaxou.linalg.expm import evolve
from jaxou.linalg.inverse import invert

from oracles import assert_close, derivative, gaussian, positive, stable

SIZES = [1, 5, 40]


@pytest.mark.parametrize("N", SIZES)
def test_a_definite_covariance_in_any_units(rng, N):
    C, units = positive(rng, N, (11,)), 10 ** rng.uniform(-30, 30, (11, N, 1))
    factors = jax.tree.map(np.asarray, jax.jit(factor)(units * C * units.mT))
    R, W = factors.root / units, factors.whitening * units.mT
    assert_close(R @ R.mT, C, 1e-14)
    assert_close(W.mT @ W, np.linalg.inv(C), 1e-13)
    expected = np.linalg.slogdet(C)[1] + 2 * np.log(units).sum(axis=(1, 2))
    assert_close(factors.log_determinant, expected, 1e-14)
    assert factors.definite.all()
    assert not (factors.ill_conditioned | (factors.status != 0)).any()


@pytest.mark.parametrize("N", [5, 40])
def test_every_rank_is_found(rng, N):
    ranks = np.linspace(0, N - 1, 11).astype(int)
    roots = gaussian(rng, (11, N, N)) * (np.arange(N) < ranks[:, None, None])
    C = roots @ roots.mT
    R, W, _, definite, ill_conditioned, status = map(np.asarray, jax.jit(factor)(C))
    np.testing.assert_array_equal(W.any(axis=-1).sum(axis=-1), ranks)
    assert_close(R @ R.mT, C, 1e-13)
    assert_close(C @ W.mT @ W @ C, C, 1e-11)
    assert not (definite | ill_conditioned | (status != 0)).any()


def test_the_first_of_equal_pivots_is_taken():
    """A key gives the same trajectory only if every back end takes the same root."""
    root = jax.jit(factor)(np.diag([1.0, 1, 2])).root
    assert_close(root, np.array([[0, 1, 0], [0, 0, 1], [2**0.5, 0, 0]]), 1e-15)


def test_what_is_no_covariance():
    cases = [
        ([[1, 0], [0, np.nan]], Status.NOT_FINITE),
        ([[1e-30, 1e-31], [0, 1e-30]], Status.NOT_SYMMETRIC),
        ([[1, 1 + 1e-12], [1 + 1e-12, 1]], Status.NOT_POSITIVE),
        ([[1, 1e-200], [1e-200, 0]], Status.NOT_POSITIVE),
        ([[1e-300, 1e300], [1e300, 1e-300]], Status.NOT_POSITIVE),
        ([[1, 0], [0, -1e-300]], Status.NOT_POSITIVE),
        ([[1, 1 + 2e-16], [1, 1]], Status.OK),
        ([[1, 1 - 1e-13], [1 - 1e-13, 1]], Status.OK),
    ]
    matrices, expected = zip(*cases, strict=True)
    factors = jax.jit(factor)(np.array(matrices))
    assert factors.status.tolist() == list(expected)
    assert (factors.definite[-2:].tolist(), factors.ill_conditioned[-2:].tolist()) == (
        [0, 1],
        [0, 1],
    )


def test_the_derivatives_of_the_factors(rng):
    C, dC = positive(rng, 5), positive(rng, 5) - np.eye(5)

    def results(C):
        factors = factor(C)
        return factors.root @ factors.root.mT, factors.inverse, factors.log_determinant

    slopes = jax.jit(lambda: jax.jvp(results, (C,), (dC,))[1])()
    inverse = np.linalg.inv(C)
    for slope, expected in zip(
        slopes, [dC, -inverse @ dC @ inverse, np.vdot(inverse, dC)], strict=True
    ):
        assert_close(slope, expected, 1e-13)


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("N", SIZES)
def test_inverses_in_any_units(rng, N, complex_):
    a, (rows, columns) = stable(rng, N, (11,), complex_, 1), 10 ** rng.uniform(-3, 3, (2, 11, N, 1))
    scaled = 1e100 * rows * a * columns.mT
    scaled[0, -1], scaled[1, 0, 0] = (N > 1) * scaled[0, 0], np.nan
    inverse = jax.jit(invert)(scaled)
    assert inverse.ill_conditioned.tolist() == [True] * 2 + [False] * 9
    value = np.asarray(inverse.value)
    assert_close((1e100 * columns * value * rows.mT)[2:], np.linalg.inv(a[2:]), 1e-11)


@pytest.mark.parametrize("N", SIZES)
def test_evolution(rng, N):
    B, D, t = stable(rng, N, (11,)), positive(rng, N, (11,)), np.geomspace(1e-2, 30, 11)
    G, W, status = jax.jit(evolve)(B, D, t)
    S = np.array([scipy.linalg.solve_continuous_lyapunov(*x) for x in zip(B, 2 * D, strict=True)])
    expected = scipy.linalg.expm(-B * t[:, None, None])
    assert_close(G, expected, 1e-13)
    assert_close(W, S - expected @ S @ expected.mT, 1e-12)
    assert not status.any()


def test_the_derivative_of_an_inverse(rng):
    a, da = stable(rng, 5, complex_=True, gap=1), gaussian(rng, (5, 5), True)
    slope = jax.jit(lambda: jax.jvp(lambda a: invert(a).value, (a,), (da,))[1])()
    assert_close(slope, derivative(np.linalg.inv, a, da), 1e-10)
