"""Every observable against its definition, for general matrices and for each model's fast path."""

import jax
import mpmath
import numpy as np
import pytest
import scipy.stats

from jaxou import (
    CyclicProcess,
    OUProcess,
    RCNetwork,
    RLNetwork,
    SolveError,
    SpinChain,
    SpinRing,
    Status,
)

import oracles
from marks import slow_but
from oracles import assert_close, definitions, derivative, gaussian, positive, stable

SEEDED = np.random.default_rng(5)
PROCESSES = {
    "general": lambda: OUProcess(stable(SEEDED, 5), positive(SEEDED, 5)),
    "cyclic": lambda: CyclicProcess([3, 0.2, -1, 0.4, 0.7, 0], [2, 0.5, 0.1, 0.3, 0.1, 0.5]),
    "ring": lambda: SpinRing(5, -0.4, 1.5),
    "chain": lambda: SpinChain(5, 0.4, 1.5),
    "RL": lambda: RLNetwork([1, 4, 2, 9, 3, 5], 2, 3),
    "RC": lambda: RCNetwork([1, 4, 2, 9, 3, 5], 2, 3),
}


@pytest.mark.parametrize("kind", slow_but(PROCESSES, "RC"))
def test_definitions(kind):
    process = PROCESSES[kind]()
    for name, expected in definitions(np.array(process.B), np.array(process.D)).items():
        result = getattr(process, name)()
        if name == "spectrum":  # real parts that tie may come in either order
            assert (np.diff(result.real) >= 0).all()
            result, expected = (np.sort_complex(np.round(x, 11)) for x in (result, expected))
        np.testing.assert_allclose(result, expected, rtol=1e-10, atol=1e-11, err_msg=name)


def test_a_cyclic_process_is_built_from_first_rows():
    process = CyclicProcess([[3, 1, 0], [3, 0, 2]], [2, 1, 1])
    np.testing.assert_array_equal(process.B[0], [[3, 1, 0], [0, 3, 1], [1, 0, 3]])
    dense = process.entropy_production(method="doubling")
    assert_close(process.entropy_production(), dense, 1e-14)
    assert isinstance(SpinRing(3, 0.1, 1), CyclicProcess)


def test_cyclic_failures_and_singular_noise():
    B, D = [3, 1, 0], [2, 1, 1]
    process = CyclicProcess([[1, -1, 0], B, B, B], [D, [2, 1, 0], [1, 2, 2], [1, 1, 1]])
    codes = [Status.UNSTABLE, Status.NOT_SYMMETRIC, Status.NOT_POSITIVE]
    np.testing.assert_array_equal(process.status(), [*codes, Status.OK])
    assert process.entropy_production(full_output=True).value[3] == 0  # only q = 0 is excited
    assert process.asymmetry_index(full_output=True).status[3] == Status.SINGULAR_NOISE


@pytest.mark.slow
def test_gradients_of_the_general_formulas(rng):
    """At D = 1, where all of its eigenvalues coincide."""
    B, D, dB, dD = stable(rng, 5, gap=1), np.eye(5), gaussian(rng, (5, 5)), positive(rng, 5)
    names = ["hermitian_form", "mobility", "fdr_spectrum", "typical_fdr", "asymmetry_index"]
    names += ["spectrum", "spectral_gap"]

    def observables(t):
        process = OUProcess(B + t * dB, D + t * dD)
        options = [{} if name.startswith("spec") else {"method": "doubling"} for name in names]
        return [getattr(process, name)(**kw) for name, kw in zip(names, options, strict=True)]

    for name, slope in zip(names, jax.jit(jax.jacfwd(observables))(0.0), strict=True):
        expected = derivative(lambda t, name=name: definitions(B + t * dB, D + t * dD)[name], 0.0)
        assert_close(slope, expected, 1e-8)


@pytest.mark.slow
def test_the_asymmetry_index_has_two_derivatives_in_reverse_mode():
    """A rotor beside three idle variables: H has the eigenvalues ±e/2 and three zeros."""

    def index(e):
        B = 2 * np.eye(5) + e**2 * (np.eye(5, k=4) - np.eye(5, k=-4))
        return OUProcess(B, np.eye(5)).asymmetry_index(method="doubling")

    both = jax.jit(jax.value_and_grad(jax.grad(index)))
    np.testing.assert_allclose(both(0.7), [0.7, 1], rtol=1e-13)
    assert np.isnan(both(0.0)).all()
    assert jax.jacfwd(index)(0.0) == 0  # forward mode sees that H does not change


@pytest.mark.slow
def test_the_square_of_the_asymmetry_index_has_no_false_curvature_at_equilibrium():
    def square(s):
        return OUProcess([[1, s], [-s, 1]], 1).asymmetry_index() ** 2

    both = jax.jit(jax.value_and_grad(jax.grad(square)))
    np.testing.assert_allclose([both(0.0), both(1e-12)], [[0, np.nan], [2e-12, 2]], rtol=1e-13)


@pytest.mark.slow
def test_the_hermitian_form_in_reverse_mode(rng):
    B, D, dD = stable(rng, 5), positive(rng, 5), positive(rng, 5)
    entry = jax.grad(lambda D: OUProcess(B, D).hermitian_form(method="doubling")[0, 3].imag)
    expected = derivative(lambda D: definitions(B, D)["hermitian_form"][0, 3].imag, D, dD)
    assert (entry(D) * dD).sum() == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("model", [SpinRing, SpinChain])
@pytest.mark.slow
def test_gradients_at_equilibrium(model):
    options = {} if model is SpinRing else {"method": "doubling"}

    def both(V):
        process = model(6, 0.4, V)
        return process.typical_fdr(**options), process.asymmetry_index(method="doubling")

    np.testing.assert_allclose(jax.jit(jax.jacrev(both))(0.0), [0, np.nan], atol=1e-15)


def test_the_chain_s_gap_near_the_critical_point():
    with mpmath.workdps(40):
        expected = 1 - mpmath.sqrt(1 - mpmath.mpf(1e-7) ** 2) * mpmath.cos(mpmath.pi / (10**7 + 1))
    assert SpinChain(10**7, 0.5, 1e-7).spectral_gap() == pytest.approx(float(expected), 1e-13, 0)


@pytest.mark.slow
def test_reversibility_is_relative(rng):
    D, units = positive(rng, 5), 10.0 ** np.array([-12, -3, 0, 4, 9])
    B = D @ positive(rng, 5) + np.array([0, 1e-6])[:, None, None] * gaussian(rng, (5, 5))
    process = OUProcess(1e-20 * units[:, None] * B / units, np.outer(units, units) * D)
    verdict = process.is_reversible([[1e-10], [1e-3]], method="doubling")
    np.testing.assert_array_equal(verdict, [[True, False], [True, True]], strict=True)
    networks = RCNetwork([[1, 2, 1], [1, 2, 1 + 1e-8], [3, 3, 3]])
    np.testing.assert_array_equal(networks.is_reversible(), [True, False, True])
    with pytest.raises(SolveError, match="unstable"):
        SpinRing(4, 0.7, 0).is_reversible()


@pytest.mark.slow
def test_density_and_current_broadcast(rng):
    B, D, x = stable(rng, 5, (2, 1)), positive(rng, 5), gaussian(rng, (4, 1, 3, 5))
    process = OUProcess(B, D)
    density, current = (f(x, method="doubling") for f in (process.log_density, process.current))
    assert (density.shape, current.shape) == ((4, 2, 3), (4, 2, 3, 5))
    for i in range(2):
        S = oracles.stationary(B[i, 0], D)[0]
        expected = scipy.stats.multivariate_normal(cov=S).logpdf(x[:, 0])
        assert_close(density[:, i], expected, 1e-12)
        flow = x[:, 0] @ (D @ np.linalg.inv(S) - B[i, 0]).T * np.exp(expected)[..., None]
        assert_close(current[:, i], flow, 1e-11)
    with pytest.raises(ValueError, match=r"x must be a number or have shape \(..., 5\)"):
        process.log_density(np.zeros(4))


def test_transform(rng):
    chain, M = SpinChain(5, 0.4, 1.5), gaussian(rng, (5, 5))
    moved = chain.transform(M)
    assert_close(moved.covariance(), M @ chain.covariance() @ M.T, 1e-11)
    for name in ("entropy_production", "typical_fdr", "asymmetry_index"):
        assert_close(getattr(moved, name)(), getattr(chain, name)(), 1e-10)
    with pytest.raises(ValueError, match="M must be invertible"):
        chain.transform(np.ones((5, 5)))


def test_a_transform_has_a_gradient():
    def phi(k):
        return (
            OUProcess([[k, 0.5], [-0.5, k]], np.eye(2))
            .transform([[1, k], [0, 2]])
            .entropy_production()
        )

    assert jax.grad(phi)(3.0) == pytest.approx(-0.5 / 9, rel=1e-12)


def test_the_critical_ring_keeps_what_has_a_limit():
    for name in ("onsager", "hermitian_form", "mobility", "fdr", "typical_fdr", "asymmetry_index"):
        at, near = (getattr(SpinRing(5, K, 0.3), name)() for K in (0.5, 0.5 - 1e-12))
        assert_close(at, near, 1e-10)


def test_a_long_ring_builds_no_matrix():
    ring = SpinRing(10**6, 0.4, 1)
    assert ring.typical_fdr() == pytest.approx(1 - 2 * 0.4**2, rel=1e-13)
    assert ring.asymmetry_index() == pytest.approx(0.8 / 0.6, rel=1e-10)
