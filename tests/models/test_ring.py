import itertools

import jax
import numpy as np
import pytest

from jaxou import SolveError, SpinRing, Status

import oracles
from oracles import assert_close, derivative

K, V = np.array(
    [*itertools.product([-1.2, -0.6, -0.51, -0.49, 0, 0.3, 0.499, 0.51], [0, 0.5, 1, -1, -7])]
).T


@pytest.mark.parametrize("N", [1, 2, 3, 8, 9])
def test_the_whole_domain_against_scipy(N):
    ring = SpinRing(N, K, V)
    B = np.array([oracles.spin_friction(N, *point, ring=True) for point in zip(K, V, strict=True)])
    np.testing.assert_allclose(ring.B, B, atol=1e-15)
    stable = np.linalg.eigvals(B).real.min(axis=1) > 0
    np.testing.assert_array_equal(ring.status(), np.where(stable, 0, Status.UNSTABLE))
    observables = ring.covariance, ring.irreversibility, ring.entropy_production
    expected = zip(*(oracles.stationary(b, np.eye(N)) for b in B[stable]), strict=True)
    for observable, values in zip(observables, expected, strict=True):
        result = observable(full_output=True).value
        assert np.isnan(result[~stable]).all()
        np.testing.assert_allclose(result[stable], values, rtol=1e-10, atol=1e-11)
    dense = ring.entropy_production(method="schur", full_output=True).value
    np.testing.assert_allclose(result, dense, rtol=1e-12)


@pytest.mark.parametrize("N", [3, 50, 100_001])
def test_the_closed_form_and_its_gradient(N):
    phi, gradient = jax.value_and_grad(lambda p: p.entropy_production())(SpinRing(N, 0.4, 0.5))
    assert phi == pytest.approx(oracles.ring_phi(N, 0.4, 0.5), rel=1e-13)
    assert gradient.V == pytest.approx(2 * float(phi) / 0.5, rel=1e-13)
    by_K = derivative(lambda K: oracles.ring_phi(N, K, 0.5), 0.4)
    assert gradient.K == pytest.approx(by_K, rel=1e-9)


def test_a_large_odd_batch_row_by_row(rng):
    K, V = rng.uniform(0.2, 0.49, 20_001), rng.uniform(-2, 2, 20_001)
    phi = SpinRing(5, K, V).entropy_production()
    np.testing.assert_allclose(phi, oracles.ring_phi(5, K, V), rtol=1e-12)


@pytest.mark.parametrize(("N", "K"), [(2, 0.5), (7, 0.5), (8, -0.5)])
def test_the_critical_ring_has_currents_but_no_covariance(N, K):
    ring, nearly = SpinRing(N, K, 0.3), SpinRing(N, K * (1 - 1e-12), 0.3)
    assert ring.entropy_production() == pytest.approx((N - 2) * 0.09, rel=1e-14)
    np.testing.assert_allclose(ring.irreversibility(), nearly.irreversibility(), atol=1e-10)
    gradient = jax.grad(lambda p: p.entropy_production())
    assert gradient(ring).K == pytest.approx(float(gradient(nearly).K), rel=1e-9)
    assert ring.status() == Status.CRITICAL
    with pytest.raises(SolveError, match="covariance diverges"):
        ring.covariance()


def test_the_threshold_of_an_odd_ring_is_unstable():
    with pytest.raises(SolveError, match="ring is unstable"):
        SpinRing(3, -1, 0.5).entropy_production()


@pytest.mark.parametrize("method", ["auto", "doubling"])
def test_near_equilibrium(method):
    phi = SpinRing(9, 0.4, 1e-12).entropy_production(method=method)
    assert phi == pytest.approx(oracles.ring_phi(9, 0.4, 1e-12), rel=1e-13, abs=0)


def test_matrix_gradients():
    def total(K, V):
        return SpinRing(5, K, V).covariance() + SpinRing(5, K, V).irreversibility()

    def reference(K, V):
        return sum(oracles.stationary(oracles.spin_friction(5, K, V, ring=True), np.eye(5))[:2])

    by_K, by_V = jax.jacrev(total, (0, 1))(0.0, 0.7)
    assert_close(by_K, derivative(lambda K: reference(K, 0.7), 0.0), 1e-10)
    np.testing.assert_array_equal(by_V, 0)


@pytest.mark.parametrize(
    ("N", "error", "message"),
    [
        (0, ValueError, "at least 1"),
        (2.5, TypeError, "N must be one integer"),
        ([2, 3], TypeError, "use jaxou.sweep"),
    ],
)
def test_a_wrong_size_is_named(N, error, message):
    with pytest.raises(error, match=message):
        SpinRing(N, 0.3, 0.1)
