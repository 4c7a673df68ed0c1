"""Status OK means right: each entry of S within 1e-9 √(S_mm S_nn) of the exact solution."""

import functools

import numpy as np
import pytest

from jaxou import OUProcess, SpinChain, Status, solve_lyapunov

import systems
from oracles import METHODS, covariance_mp, entrywise_error, gaussian, stable

pytestmark = pytest.mark.parametrize("method", METHODS)

N, COUNT = 4, 100


def covariance(B, D, method):
    """Filled up with uncoupled variables and with copies, so that all tests share one program."""
    B, D = (np.array(m, float, ndmin=3) for m in (B, D))
    (count, n, _), padded = B.shape, np.tile(np.eye(N), (2, COUNT, 1, 1))
    padded[:, :count, :n, :n] = B, D
    S, status, _ = OUProcess(*padded).covariance(method=method, full_output=True)
    return np.asarray(S)[:count, :n, :n], np.asarray(status)[:count]


@functools.cache
def solved(family):
    B, D = systems.draw(family, np.random.default_rng(12), N, COUNT)
    return B, D, np.array([covariance_mp(*pair) for pair in zip(B, D, strict=True)])


@pytest.mark.parametrize(
    "family",
    [
        systems.thermal,
        systems.rotated,
        systems.in_any_units,
        systems.cascade,
        systems.leaky_network,
    ],
)
def test_right_or_refused_and_mostly_right(method, family):
    B, D, exact = solved(family)
    S, status = covariance(B, D, method)
    accepted = status == Status.OK
    assert entrywise_error(S, exact)[accepted].max() <= 1e-9
    assert np.isnan(S[~accepted]).all()
    assert accepted.mean() >= 0.95


@pytest.mark.parametrize("size", [2, 3, 4])
def test_a_closed_network_is_always_refused(rng, method, size):
    B, D = systems.draw(systems.closed_network, rng, size, COUNT)
    assert covariance(B, D, method)[1].all()


def test_a_slower_variable_does_not_hide_a_conservation_law(rng, method):
    B, D = np.zeros((2, COUNT, 4, 4))
    B[:, 1:, 1:], D[:, 1:, 1:] = systems.draw(systems.closed_network, rng, 3, COUNT)
    B[:, 0, 0] = D[:, 0, 0] = np.geomspace(1e-30, 1e-10, COUNT)
    assert covariance(B, D, method)[1].all()


def test_a_slow_mode_with_weak_noise(method):
    B = np.array([[1e9 + 1e-5, -1e9], [-1e9, 1e9]])
    S, status, _ = OUProcess(B, B).covariance(method=method, full_output=True)
    assert status == Status.ILL_CONDITIONED or entrywise_error(S, np.eye(2)) <= 1e-9


@pytest.mark.parametrize(("damping", "fast"), [(1e-12, 1e3), (1e-9, 1e6)])
def test_a_sharp_resonance_beside_a_fast_variable(method, damping, fast):
    B, D = [[0, -1, 0], [1, damping, 0], [0, 0, fast]], np.diag([0, damping, fast])
    S = OUProcess(B, D).covariance(method=method)
    assert entrywise_error(S, np.eye(3)) <= 1e-9


def test_a_resonator_on_a_lossy_cavity(method):
    B = -np.array([[0, 1, 0, 0], [-1, -1e-11, 1e-5, 0], [0, 0, -1e3, 1], [1e-5, 0, -1, -1e3]])
    D = np.diag([0, 1e-4, 500, 500])
    (S,), _ = covariance(B, D, method)
    assert S[0, 0] == pytest.approx(9_999_999.805, abs=1e-3)
    assert entrywise_error(S, covariance_mp(B, D)) <= 1e-9


def test_a_singular_friction_with_consistent_noise(method):
    B = np.array([[6, -3, -5], [-5, 3, 0], [-1, 0, 5]])
    D = np.array([[90, -75, -15], [-75, 75, 0], [-15, 0, 15]])
    for rate in (1, 0.1, np.pi, 1e-7 / 3):
        process = OUProcess(rate * B, rate * D)
        assert process.covariance(method=method, full_output=True).status == Status.UNSTABLE
        assert solve_lyapunov(rate * B, rate * D, method=method, full_output=True).status


def test_a_stiff_matrix_is_not_called_unstable(method):
    B = np.diag([1e-40, 1, 1, 1])
    (S,), (status,) = covariance(B, B, method)
    if method == "doubling":
        assert status == Status.NOT_CONVERGED
    else:
        assert entrywise_error(S, np.eye(4)) <= 1e-9


def test_units_too_far_apart_for_one_scale(rng, method):
    B, units = stable(rng, 4), 10.0 ** np.array([-100, -3, 20, 100])
    B, D = B * units[:, None] / units, np.diag(units**2)
    exact = covariance_mp(B / units[:, None] * units, np.eye(4)) * np.outer(units, units)
    S, status = covariance([B, np.eye(4)], [D, D], method)
    assert entrywise_error(S[0], exact) <= 1e-9
    assert status[1] == Status.ILL_CONDITIONED  # uncoupled, nothing tells the units


@pytest.mark.slow
def test_the_far_end_of_a_long_cascade(method):
    """Its variances fall to 1e-59, and come from the late terms of doubling's series."""
    size, link = 30, 0.1
    B, D = np.eye(size) - link * np.eye(size, k=-1), np.diag(np.arange(size) == 0) * 1.0
    exact = np.zeros((size + 1, size + 1))
    for m, n in np.ndindex(size, size):
        exact[m + 1, n + 1] = link / 2 * (exact[m, n + 1] + exact[m + 1, n]) + D[m, n]
    assert entrywise_error(OUProcess(B, D).covariance(method=method), exact[1:, 1:]) <= 1e-9


@pytest.mark.slow
def test_a_model_is_refused_where_the_rounding_of_its_matrix_decides(method):
    K = (1 - np.array([1e-6, 1e-14])) / (2 * np.sqrt(1 - 0.3**2) * np.cos(np.pi / 4))
    status = SpinChain(3, K, 0.3).covariance(method=method, full_output=True).status
    assert status.tolist() == [Status.OK, Status.ILL_CONDITIONED]


@pytest.mark.slow
def test_single_precision_is_refined_too(rng, method):
    B = np.array([stable(rng, N, gap=gap) for gap in np.geomspace(1e-8, 1, 24)], np.float32)
    D = np.diag(abs(gaussian(rng, N))).astype(np.float32)
    S, status, _ = OUProcess(B, D).covariance(method=method, full_output=True)
    exact = np.array([covariance_mp(b, D) for b in B])
    assert not status[10:].any()
    assert entrywise_error(S, exact)[status == Status.OK].max() <= 1e-2
