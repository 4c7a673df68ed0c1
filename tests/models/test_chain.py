import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from jaxou import SolveError, SpinChain, Status

import oracles
from marks import slow_but
from oracles import METHODS, assert_close, derivative

COUPLINGS = [-0.6, -0.5, -0.2, 0, 0.1, 0.4, 0.49, 0.5, 0.55, 0.8]
K, V = np.array([*itertools.product(COUPLINGS, [0, 1e-3, 0.5, 0.9, 1, -1, 1.5, -10])]).T


def scipy_phi(N, K, V):
    return oracles.stationary(oracles.spin_friction(N, K, V, ring=False), np.eye(N))[2]


@pytest.mark.parametrize("N", [1, 2, 5, 24])
def test_the_whole_domain_against_the_dense_solvers(N):
    chain = SpinChain(N, K, V)
    B = [oracles.spin_friction(N, *point, ring=False) for point in zip(K, V, strict=True)]
    np.testing.assert_allclose(chain.B, B, atol=1e-15)
    gap = 1 - 2 * abs(K) * np.sqrt(np.maximum(1 - V**2, 0)) * np.cos(np.pi / (N + 1))
    np.testing.assert_array_equal(chain.status(), np.where(gap > 0, 0, Status.UNSTABLE))
    phi, status, _ = chain.entropy_production(full_output=True)
    np.testing.assert_array_equal(status, chain.status())
    dense = chain.entropy_production(method="doubling", full_output=True).value
    np.testing.assert_allclose(phi, dense, rtol=1e-11)
    mild = np.flatnonzero((gap > 0) & (abs(K) <= 0.55))
    expected = [scipy_phi(N, K[i], V[i]) for i in mild]
    np.testing.assert_allclose(phi[mild], expected, rtol=1e-10, atol=1e-13)


def test_gradients_over_the_whole_domain_against_a_dense_solver():
    def gradient(method):
        return jax.grad(lambda p: p.entropy_production(method=method).sum())(SpinChain(7, K, V))

    fast, dense = gradient("auto"), gradient("doubling")
    assert np.isfinite(fast.K).sum() > 65
    np.testing.assert_allclose([fast.K, fast.V], [dense.K, dense.V], rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize("N", [2, 3, 4])
def test_the_paper_s_small_chains_row_by_row(rng, N):
    K, V = rng.uniform(-0.6, 0.6, 20_001), rng.uniform(-3, 3, 20_001)
    phi = jax.vmap(lambda K, V: SpinChain(N, K, V).entropy_production())(K, V)
    np.testing.assert_allclose(phi, oracles.chain_phi(N, K, V), rtol=1e-12)


@pytest.mark.parametrize("N", slow_but([60, 100_000], 60))
def test_the_one_way_chain(N):
    couplings = [0.3, 0.5, 1.5 if N == 60 else 0.5001]
    phi = SpinChain(N, couplings, 1).entropy_production()
    expected = [oracles.chain_phi_one_way(N, K) for K in couplings]
    np.testing.assert_allclose(phi, expected, rtol=1e-11)


@pytest.mark.parametrize("method", METHODS)
def test_near_equilibrium(method):
    N, K = 20, 0.4
    k, m = np.array([p for p in itertools.product(range(1, N + 1), repeat=2) if sum(p) % 2]).T
    c, d = np.cos(np.pi * k / (N + 1)), np.cos(np.pi * m / (N + 1))
    terms = (1 - c**2) * (1 - d**2) / ((1 - K * (c + d)) * (c - d) ** 2)  # eq. 4.24
    phi = SpinChain(N, K, 1e-8).entropy_production(method=method)
    assert phi / 1e-16 == pytest.approx(16 * K**2 / (N + 1) ** 2 * terms.sum(), rel=1e-12)


@pytest.mark.slow
def test_the_hessian_in_closed_form_also_through_the_dense_fallback():
    points = np.array([[0.3, 0.6], [0.0, 0.0], [0.5, 1.0], [0.4, 3e4]])
    hessian = jax.vmap(jax.hessian(lambda x: SpinChain(4, *x).entropy_production()))(points)
    for result, point in zip(hessian, points, strict=True):
        with mpmath.workdps(40):
            orders = [[(2, 0), (1, 1)], [(1, 1), (0, 2)]]
            expected = [
                [float(mpmath.diff(lambda *x: oracles.chain_phi(4, *x), [*point], n)) for n in row]
                for row in orders
            ]
        np.testing.assert_allclose(result, expected, rtol=1e-9, atol=1e-30)


def test_where_the_quadrature_cannot_converge_the_dense_solver_takes_over():
    """Sharp resonances at a huge V, and a gap of 1e-9."""
    K, V = np.array([0.4, 0.3, (1 - 1e-9) / np.sqrt(2 * 0.75)]), np.array([1e5, 0.2, 0.5])
    phi = SpinChain(3, K, V).entropy_production()
    np.testing.assert_allclose(phi, oracles.chain_phi(3, K, V), rtol=1e-9)


@pytest.mark.slow
def test_a_long_chain_that_cannot_converge_says_so():
    solution = SpinChain(1100, 0.4, 1e6).entropy_production(full_output=True)
    assert solution.status == Status.NOT_CONVERGED
    assert np.isnan(solution.value)


def test_overflow_is_not_infinity():
    with pytest.raises(SolveError, match="grows exponentially"):
        SpinChain(1100, 2.0, 1.0).entropy_production()


def test_covariance_where_diagonalising_fails():
    B = oracles.spin_friction(40, 0.4, 0.5, ring=False)
    S, Q, _ = oracles.stationary(B, np.eye(40))
    assert_close(SpinChain(40, 0.4, 0.5).covariance(), S, 1e-13)
    assert_close(SpinChain(40, 0.4, 0.5).irreversibility(), Q, 1e-13)


@pytest.mark.slow
def test_a_bad_item_touches_no_other():
    def phi(K, V):
        return SpinChain(6, K, V).entropy_production()

    K = jnp.array([0.4, 0.9, jnp.nan])
    by_K = jax.grad(lambda K: phi(K, 0.3).sum())(K)
    assert by_K[0] == pytest.approx(derivative(lambda K: scipy_phi(6, K, 0.3), 0.4), rel=1e-9)
    assert np.isnan(by_K[1:]).all()
    by_V = jax.grad(lambda V: phi(K, V)[0])(0.3)
    assert by_V == pytest.approx(derivative(lambda V: scipy_phi(6, 0.4, V), 0.3), rel=1e-9)


@pytest.mark.slow
def test_float32_stays_accurate_along_a_long_chain():
    phi = SpinChain(100_000, np.float32(0.375), 1).entropy_production()
    assert phi.dtype == np.float32
    assert phi == pytest.approx(oracles.chain_phi_one_way(100_000, 0.375), rel=3e-6)


def test_the_edge_of_stability_is_unstable():
    with pytest.raises(SolveError, match="chain is unstable"):
        SpinChain(2, 1, 0).covariance(method="schur")


def test_an_empty_batch():
    assert SpinChain(3, np.zeros(0), 1).entropy_production().shape == (0,)


def test_an_empty_batch_from_vmap_has_a_gradient():
    gradient = jax.vmap(jax.grad(lambda K: SpinChain(3, K, 1).entropy_production()))
    assert gradient(np.zeros(0)).shape == (0,)


@pytest.mark.slow
def test_a_third_derivative_under_vmap():
    def phi(K):
        return SpinChain(3, K, 0.6).entropy_production()

    third = jax.jit(jax.vmap(jax.grad(jax.jacfwd(jax.grad(phi)))))(np.array([0.1, 0.4]))
    with mpmath.workdps(40):
        expected = [
            float(mpmath.diff(lambda K: oracles.chain_phi(3, K, 0.6), K, 3)) for K in (0.1, 0.4)
        ]
    np.testing.assert_allclose(third, expected, rtol=1e-10)


@pytest.mark.slow
def test_an_export_holds_the_portable_code_with_the_dense_fallback():
    K, V = np.array([0.4, 0.3]), np.array([1e5, 0.2])
    phi = jax.jit(lambda K, V: SpinChain(3, K, V).entropy_production())
    exported = jax.export.export(phi)(K, V)
    assert "custom_call @jaxou" not in exported.mlir_module()
    np.testing.assert_allclose(exported.call(K, V), oracles.chain_phi(3, K, V), rtol=1e-9)
