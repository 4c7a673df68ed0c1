"""The spectrum and the gap of matrices that are stiff, resonant or far from normal."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg

from jaxou import OUProcess, SolveError, SpinChain, Status

import systems
from oracles import assert_close, gaussian, stable

TWO_MASSES = [[0, 0, -1, 0], [0, 0, 0, -1], [2, -1, 1e9, 0], [-1, 2, 0, 2e9]]
CRITICALLY_DAMPED = [[0, -1], [1, 2]]


def eigenvalues_mp(B):
    with mpmath.workdps(80):
        return np.array(mpmath.eig(mpmath.matrix(B.tolist()), right=False), complex)


def gap(B):
    return OUProcess(B, 1).spectral_gap()


def test_overdamped_masses():
    friction = 10.0 ** np.arange(1, 13)
    B = [scipy.linalg.block_diag([[0, -1], [1, g]], 1, 1) for g in friction]
    assert gap(B) == pytest.approx(2 / (friction + np.sqrt(friction**2 - 4)), rel=1e-9, abs=0)
    assert gap(TWO_MASSES) == pytest.approx(6.33974596e-10, rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("family", "least"),
    [
        (systems.overdamped, 40),
        (systems.separated_rates, 40),
        (systems.thermal, 40),
        (systems.rotated, 36),
        (systems.in_any_units, 40),
        (systems.cascade, 40),
        (systems.leaky_network, 40),
        (systems.masses, 40),
    ],
)
def test_against_mpmath_and_the_status(rng, family, least):
    B, D = systems.draw(family, rng, 4, 40)
    process = OUProcess(B, D)
    spectrum, gaps = process.spectrum(full_output=True), process.spectral_gap(full_output=True)
    good = np.asarray((spectrum.status == 0) & (gaps.status == 0) & (gaps.value != 0))
    assert good.sum() >= least
    for i in np.flatnonzero(good):
        exact = eigenvalues_mp(B[i])
        distance = abs(np.asarray(spectrum.value[i])[:, None] / exact - 1)
        assert max(distance.min(axis=0).max(), distance.min(axis=1).max()) < 1e-6
        assert gaps.value[i] == pytest.approx(exact.real.min(), rel=1e-6, abs=0)
    assert not ((process.status() == Status.UNSTABLE) & (gaps.value > 0)).any()
    assert not ((process.status() == Status.OK) & (gaps.value <= 0)).any()


def test_a_matrix_that_is_singular_within_rounding_has_no_positive_gap(rng):
    process = OUProcess(*systems.draw(systems.closed_network, rng, 4, 40))
    gaps, size = process.spectral_gap(), abs(process.B).max(axis=(1, 2))
    assert (gaps[process.status() == Status.UNSTABLE] <= 0).all()
    assert (abs(gaps) < 1e-15 * size).all()
    assert (abs(process.spectrum()[:, 0]) < 1e-15 * size).all()


def test_marginal_and_defective_matrices():
    pairs = [
        ([[0, -1], [0, 0]], [0, 0]),
        ([[0, -1], [4, 0]], [-2j, 2j]),
        ([[1, -1], [-1, 1]], [0, 2]),
        ([[1e-9, 1], [0, 1e-9]], [1e-9, 1e-9]),
        ([[1, 0], [0, -3]], [-3, 1]),
        (CRITICALLY_DAMPED, [1, 1]),
        (np.zeros((2, 2)), [0, 0]),
    ]
    B, expected = map(np.array, zip(*pairs, strict=True))
    np.testing.assert_allclose(OUProcess(B, 1).spectrum(), expected, rtol=1e-7)
    np.testing.assert_allclose(gap(B), expected[:, 0].real, rtol=1e-7)


@pytest.mark.slow
def test_what_a_rescaling_makes_normal_is_not_refused(rng):
    chains = SpinChain(32, [0.4, 0.4, 0.01, 0.4], [0.9, 1 - 1e-9, 0.999, 1])
    order = rng.permutation(32)
    np.testing.assert_allclose(gap(chains.B[:, order][..., order]), chains.spectral_gap(), 1e-12)
    # A one-way ring with one weak link, and a square of open chains.
    ring = np.eye(32) - np.eye(32, k=1) - 2.0**-320 * np.eye(32, k=-31)
    tall, wide = SpinChain(16, 0.4, 0.999), SpinChain(2, 0.3, 0.5)
    square = np.kron(tall.B, np.eye(2)) + np.kron(np.eye(16), wide.B)
    cascade = np.kron(np.eye(16), [[0, -1], [1, 0.5]]) + np.eye(32, k=-2)
    expected = [1 - 2.0**-10, tall.spectral_gap() + wide.spectral_gap(), 0.25]
    np.testing.assert_allclose(gap([ring, square, cascade[order][:, order]]), expected, 1e-12)


@pytest.mark.slow
def test_what_no_rescaling_makes_normal_is_refused(rng):
    U = np.linalg.qr(gaussian(rng, (32, 32)))[0]
    process = OUProcess(U @ SpinChain(32, 0.4, 0.99).B @ U.T, 1)
    for name in ("spectrum", "spectral_gap"):
        with pytest.raises(SolveError, match="far from normal"):
            getattr(process, name)()


@pytest.mark.slow
def test_the_gradient_of_the_gap_beside_a_jordan_block(rng):
    """For a change along the slow mode's own projector, the slope is 1."""
    jordan = np.array([[1, 0, 0], [0, 3, 1], [0, 0, 3.0]])
    M = np.array([np.eye(3), np.triu(np.ones((3, 3))), np.tri(3), *stable(rng, 3, (9,), gap=1)])
    B = M @ jordan @ np.linalg.inv(M)
    expected = np.linalg.inv(M)[:, 0, :, None] * M[:, None, :, 0]
    assert_close(jax.grad(lambda B: gap(B).sum())(B), expected, 1e-12)

    slopes = jax.jacfwd(lambda s: OUProcess(jordan + s * np.ones((3, 3)), 1).spectrum().real)(0.0)
    np.testing.assert_array_equal(slopes, [1, np.nan, np.nan])
    slowest = np.array([*4 * np.eye(3) - B[:3], scipy.linalg.block_diag(CRITICALLY_DAMPED, 5)])
    assert np.isnan(jax.grad(lambda B: gap(B).sum())(slowest)).all()


@pytest.mark.slow
def test_two_derivatives_of_a_stiff_gap():
    def slowest(k, friction, sqrt):
        return 2 * k / (friction + sqrt(friction**2 - 4 * k))

    def by_jaxou(x):
        return gap(jnp.array([[0, -1], [x[0], x[1]]]))

    both = jax.jit(lambda x: (jax.grad(by_jaxou)(x), jax.hessian(by_jaxou)(x)))
    for x in np.array([[2, 3], [2, 1e5], [2, 1e9]]):
        closed = jax.tree_util.Partial(lambda x: slowest(*x, jnp.sqrt))
        gradient, hessian = both(x)
        np.testing.assert_allclose(gradient, jax.grad(closed)(x), rtol=1e-10)
        assert_close(hessian * np.outer(x, x), jax.hessian(closed)(x) * np.outer(x, x), 1e-10)


@pytest.mark.slow
def test_where_modes_cross_the_gap_has_the_slope_of_one_of_them():
    slope = jax.jit(jax.grad(lambda s, rates: gap(jnp.diag(1 + s * rates))))
    assert slope(0.0, np.array([2.0, -3])) in (2, -3)
    assert slope(0.0, np.array([2.0, 2])) == 2
