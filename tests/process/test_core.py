"""The general process: values, failures and pytree behaviour."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxou import OUProcess, RLNetwork, SolveError, SolveWarning, SpinChain, Status

import oracles
from marks import slow_but
from oracles import METHODS, assert_close, derivative, gaussian, positive, stable

I2 = np.eye(2)
BEADS = np.array([[2.0, -1], [-1, 2]])
seeds = st.integers(0, 2**32 - 1)


@pytest.mark.parametrize("method", slow_but(METHODS, "auto"))
def test_known_values(method):
    def phi(B, D):
        return OUProcess(B, D).entropy_production(method=method)

    assert phi(BEADS, np.diag([10, 1])) == pytest.approx(2.025, rel=1e-14)
    assert phi([[3, 0.5], [-0.5, 3]], I2) == pytest.approx(2 * 0.5**2 / 3, rel=1e-14)
    assert phi(BEADS, 3 * I2) == 0
    assert phi(1e-100 * BEADS, np.diag([1e201, 1e200])) == pytest.approx(
        2.025e-100, rel=1e-14, abs=0
    )
    S = OUProcess(BEADS, np.diag([10, 1])).covariance(method=method)
    assert S[0, 0] == pytest.approx(71 / 12, rel=1e-14)


def test_matches_scipy_on_a_broadcast_batch(rng):
    B, D = stable(rng, 6, (3, 1)), positive(rng, 6, (2,))
    process = OUProcess(B, D)
    results = process.covariance(), process.irreversibility(), process.entropy_production()
    assert process.batch_shape == process.status().shape == (3, 2)
    for i, j in np.ndindex(3, 2):
        for result, expected in zip(results, oracles.stationary(B[i, 0], D[j]), strict=True):
            assert_close(result[i, j], expected, 1e-12)


@pytest.mark.parametrize("distance", [1e-4, 1e-8, 1e-12])
def test_relative_accuracy_near_equilibrium(rng, distance):
    D = positive(rng, 5)
    B = D @ positive(rng, 5) + distance * gaussian(rng, (5, 5))
    _, Q, phi = oracles.stationary_mp(B, D)
    assert OUProcess(B, D).entropy_production() == pytest.approx(phi, rel=1e-9, abs=0)
    assert_close(OUProcess(B, D).irreversibility(), Q, 1e-9)


def test_si_units(rng):
    B, D, units = stable(rng, 5), positive(rng, 5), 10.0 ** np.array([-15, -9, 0, 3, 12])
    S, _, phi = oracles.stationary(B, D)
    process = OUProcess(1e9 * units[:, None] * B / units, 1e9 * np.outer(units, units) * D)
    assert process.entropy_production() == pytest.approx(1e9 * phi, rel=1e-12)
    assert_close(process.covariance() / np.outer(units, units), S, 1e-12)


@given(seed=seeds)
def test_phi_is_positive_and_the_same_in_any_coordinates_and_by_any_method(seed):
    rng = np.random.default_rng(seed)
    B, D = stable(rng, 5, gap=10 ** rng.uniform(-3, 1)), positive(rng, 5)
    M = np.linalg.qr(gaussian(rng, (5, 5)))[0] * 10 ** rng.uniform(-1, 1, 5)
    phi = float(OUProcess(B, D).entropy_production())
    assert phi > 0
    moved = OUProcess(M @ B @ np.linalg.inv(M), M @ D @ M.T)
    for method in METHODS:
        assert moved.entropy_production(method=method) == pytest.approx(phi, rel=1e-9)


def test_gradients_in_both_matrices(rng):
    B, D = stable(rng, 5, gap=1), positive(rng, 5)
    dB, dD, weight = gaussian(rng, (5, 5)), positive(rng, 5) - np.eye(5), gaussian(rng, (5, 5))

    def loss(p):
        matrices = p.covariance(method="doubling") + p.irreversibility(method="doubling")
        return p.entropy_production(method="doubling") + (weight * matrices).sum()

    def reference(B, D):
        S, Q, phi = oracles.stationary(B, D)
        return phi + (weight * (S + Q)).sum()

    gradient = jax.jit(jax.grad(loss))(OUProcess(B, D))
    by_B, by_D = (
        derivative(lambda B: reference(B, D), B, dB),
        derivative(lambda D: reference(B, D), D, dD),
    )
    assert (gradient.B * dB).sum() == pytest.approx(by_B, rel=1e-9)
    assert (gradient.D * dD).sum() == pytest.approx(by_D, rel=1e-9)


@pytest.mark.slow
def test_curvature_at_equilibrium():
    def phi(e):
        return OUProcess([[3, e], [-e, 3]], I2).entropy_production(method="doubling")

    assert jax.hessian(phi)(0.0) == pytest.approx(4 / 3, rel=1e-13)


def test_fmri_fits(outside_data):
    fits = np.load(outside_data / "fmri" / "fits.npz")
    B, D = -fits["J"].mT, fits["Sigma"] / 2
    process = OUProcess(B, D)
    phi = process.entropy_production()
    assert np.trace(process.covariance()[0, 0]) == pytest.approx(1141.76838073, abs=1e-8)
    assert phi[0, 0] == pytest.approx(0.631778629148, abs=1e-12)
    expected = [oracles.stationary(B[i], D[i])[2] for i in np.ndindex(4, 5)]
    np.testing.assert_allclose(phi.ravel(), expected, rtol=1e-10)
    np.testing.assert_allclose(process.entropy_production(method="schur"), phi, rtol=1e-11)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("B", "D", "status", "message"),
    [
        (-I2, I2, Status.UNSTABLE, "The drift is −B"),
        (np.diag([1, -3]), I2, Status.UNSTABLE, "unstable"),
        (np.diag([1, -1]), I2, Status.UNSTABLE, "unstable"),
        ([[0, 1], [-1, 0]], I2, Status.UNSTABLE, "unstable"),
        ([[1, -1], [-1, 1]], I2, Status.UNSTABLE, "unstable"),
        (I2, [[1, 0.5], [0, 1]], Status.NOT_SYMMETRIC, "not symmetric"),
        (I2, [[1e-30, 5e-31], [0, 1e-30]], Status.NOT_SYMMETRIC, "not symmetric"),
        (I2, [[1, 2], [2, 1]], Status.NOT_POSITIVE, "not positive"),
        (I2, -I2, Status.NOT_POSITIVE, "not positive"),
        (np.nan * I2, I2, Status.NOT_FINITE, "NaN"),
        (I2, np.diag([1, np.inf]), Status.NOT_FINITE, "NaN"),
    ],
)
def test_a_process_with_no_answer_says_why(method, B, D, status, message):
    process = OUProcess(B, D)
    for observable in (process.covariance, process.entropy_production):
        with pytest.raises(SolveError, match=message) as caught:
            observable(method=method)
        assert caught.value.status is status
        assert observable(method=method, full_output=True).status == status


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_a_zero_mode_hidden_by_round_off_is_unstable(rng, method):
    weights = rng.uniform(size=(200, 5, 5))
    laplacians = weights.sum(axis=2)[..., None] * np.eye(5) - weights
    solution = OUProcess(laplacians, np.eye(5)).entropy_production(method=method, full_output=True)
    assert (solution.status == Status.UNSTABLE).all()


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_round_off_asymmetry_is_accepted(scale):
    D = scale * np.array([[2, 1], [1 + 3e-16, 3]])
    S = OUProcess([[2, 1], [0, 1]], D).covariance()
    np.testing.assert_array_equal(S, S.T)
    assert_close(S, oracles.stationary(np.array([[2, 1], [0, 1]]), D)[0], 1e-14)


def test_one_bad_item_among_20001(rng):
    good, D = stable(rng, 3, (20_001,)), positive(rng, 3)
    B = good.copy()
    B[777], B[20_000, 0, 1] = -np.eye(3), np.nan
    bad = np.isin(np.arange(20_001), [777, 20_000])
    with pytest.warns(SolveWarning, match="2 of 20,001 .* 1 NOT_FINITE, 1 UNSTABLE") as caught:
        phi = OUProcess(B, D).entropy_production()
    assert [warning.filename for warning in caught] == [__file__]
    Q = good @ oracles.by_kronecker(good, good.mT, 2 * D) - D
    expected = np.trace(good.mT @ np.linalg.inv(D) @ Q, axis1=1, axis2=2)
    np.testing.assert_allclose(phi, np.where(bad, np.nan, expected), rtol=1e-10)

    gradient = jax.jit(jax.grad(lambda B: OUProcess(B, D).entropy_production().sum()))
    assert np.isnan(gradient(B)[bad]).all()
    np.testing.assert_array_equal(gradient(B)[~bad], gradient(good)[~bad])


def test_a_process_is_an_immutable_pytree():
    process = RLNetwork([[1, 2, 4], [1, 1, 1]], R=3)
    with pytest.raises(AttributeError, match="immutable"):
        process.R = 2
    phi = jax.vmap(lambda p: p.entropy_production())(process)
    np.testing.assert_allclose(phi, [3 * 9 / (4 * 14), 0])
    for twin in (pickle.loads(pickle.dumps(process)), copy.deepcopy(process)):
        assert repr(twin) == "RLNetwork(N=2, T=[[1, 2, 4], [1, 1, 1]], R=[3, 3], L=[1, 1])"
    assert repr(SpinChain(5, np.zeros(20), 1)) == "SpinChain(N=5, K=float64[20], V=float64[20])"


def test_a_process_keeps_its_own_copy():
    B = np.tile(BEADS, (100, 1, 1))
    process = OUProcess(B, B)
    B[:] = 0
    np.testing.assert_array_equal(process.B[0], BEADS)


def test_a_subclass_needs_only_b_and_d():
    class Beads(OUProcess):
        def __init__(self, hot):
            super().__init__(BEADS, jnp.diag(jnp.array([hot, 1.0])))

    assert jax.jit(lambda p: p.entropy_production(method="schur"))(Beads(10)) == pytest.approx(
        2.025
    )


@pytest.mark.parametrize("shape", [(0, 0), (0, 3, 3)])
def test_empty_processes(shape):
    process = OUProcess(np.zeros(shape), np.zeros(shape))
    assert process.covariance().shape == shape
    np.testing.assert_array_equal(process.entropy_production(), np.zeros(shape[:-2]), strict=True)


@pytest.mark.parametrize(
    ("B", "D", "error", "message"),
    [
        (np.ones(3), I2, ValueError, "B must be square"),
        (I2, [1, 2], ValueError, r"D must have shape \(..., 2, 2\).*np.diag"),
        (1j * I2, I2, TypeError, "B must be real"),
        (np.ones((2, 1, 1)), np.ones((3, 1, 1)), ValueError, r"B has \(2,\), D has \(3,\)"),
    ],
)
def test_wrong_arguments_are_named(B, D, error, message):
    with pytest.raises(error, match=message):
        OUProcess(B, D)
