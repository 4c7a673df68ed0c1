import jax
import mpmath
import numpy as np
import pytest
import scipy.linalg

from jaxou import (
    CyclicProcess,
    OUProcess,
    RCNetwork,
    RLNetwork,
    SolveError,
    SpinRing,
    Status,
    sweep,
)

import oracles
from oracles import assert_close, derivative, gaussian, positive, stable

I2 = np.eye(2)
TIMES = np.array([1e-12, 1e-6, 0.01, 1, 10.7, 300, 1e4, 1e7, 1e9])


def check_evolution(process, tolerance):
    G, S = np.asarray(process.green(TIMES)), np.asarray(process.covariance_at(TIMES))
    for item in np.ndindex(process.batch_shape):
        B, D = np.array(process.B[item]), np.array(process.D[item])
        for i, t in enumerate(TIMES):
            expected_G, expected_S = oracles.evolution_mp(B, D, t)
            assert_close(G[item][i], expected_G, tolerance)
            assert_close(S[item][i], expected_S, tolerance)
        apart = 1 - np.eye(len(B))  # at short times the couplings are far below the round-off of 1
        assert_close(G[item][0] * apart, -1e-12 * B * apart, 1e-9)


def test_hard_matrices_at_all_times():
    B = [
        [[0.01, 1], [-1, 0.01]],  # a rotation
        [[1, 1], [0, 1]],  # a Jordan block
        [[1e-9, 1e-3], [0, 1]],  # stiff
        [[1, 1e6], [0, 2]],  # far from normal
        [[1, -1e-12], [1e12, 2]],  # SI units
    ]
    check_evolution(OUProcess(B, [[2, 0], [0, 1]]), 3e-12)


@pytest.mark.parametrize(
    "make",
    [
        lambda: SpinRing(4, 0.4, 2),
        lambda: CyclicProcess([3, 1, -1], [2, 0.5, 0.5]),
        lambda: RLNetwork([1, 5, 2, 9], 2, 3),
        lambda: RCNetwork([1, 5, 2, 9], 2, 3),
    ],
)
@pytest.mark.slow
def test_models_at_all_times(make):
    check_evolution(make(), 1e-12)


@pytest.mark.slow
def test_from_any_initial_state(rng):
    B, D, S0, x0 = stable(rng, 3, (2,)), positive(rng, 3), positive(rng, 3), gaussian(rng, (2, 3))
    process, t = OUProcess(B, D), np.array([0, 0.5, 2])
    G = scipy.linalg.expm(-B[:, None] * t[:, None, None])
    S = np.array([oracles.stationary(b, D)[0] for b in B])[:, None]
    transient = S + G @ (S0 - S) @ G.mT
    assert_close(process.mean_at(t, x0), (G @ x0[:, None, :, None])[..., 0], 1e-13)
    assert_close(process.covariance_at(t, S0), transient, 1e-13)

    C = process.correlation([t, -t], method="doubling")
    assert_close(C, np.stack([G @ S, (G @ S).mT], axis=1), 1e-13)
    assert_close(process.response([-1, 0, 2]), np.stack([0 * G[:, 0], G[:, 0], G[:, 2]], 1), 1e-13)
    later = G[:, 2:] @ transient
    assert_close(
        process.correlation_at([t + 2, t], [t, t + 2], S0), np.stack([later, later.mT], 1), 1e-13
    )
    assert_close(process.response_at(t + 1, 1), G, 1e-13)


@pytest.mark.slow
def test_no_stationary_state_is_needed():
    free_and_unstable = OUProcess(np.diag([0, -1]), I2)
    assert_close(free_and_unstable.covariance_at(3), np.diag([6, np.expm1(6)]), 1e-14)
    assert SpinRing(4, 0.5, 1).covariance_at(1e9).sum() == pytest.approx(4 * 2e9)  # it diffuses
    status = free_and_unstable.green([1, 1e4], full_output=True).status
    np.testing.assert_array_equal(status, [Status.OK, Status.OVERFLOW])


def test_a_phase_lost_to_round_off_is_refused():
    rotor = OUProcess([[0, 1], [-1, 0]], I2)
    G, status, _ = rotor.green([1e9, 1e17], full_output=True)
    assert G[0, 0, 0] == pytest.approx(np.cos(1e9), abs=1e-6)
    np.testing.assert_array_equal(status, [Status.OK, Status.ILL_CONDITIONED])
    with pytest.raises(SolveError, match=r"leading digits of the result$"):  # and no idle advice
        rotor.green([1e17, 1e18])
    np.testing.assert_array_equal(OUProcess(I2, I2).green([1e40, 1e300]), np.zeros((2, 2, 2)))


def test_a_fast_mode_lives_on_beside_a_slow_one():
    process = OUProcess(np.diag([1e-3, 1]), np.diag([1e-3, 0]))
    assert process.mean_at(40, [0, 1e20])[1] == pytest.approx(1e20 * np.exp(-40), rel=1e-13)
    S = process.covariance_at(40, np.diag([0, 1e40]))
    np.testing.assert_allclose(np.diag(S), [-np.expm1(-0.08), 1e40 * np.exp(-80)], rtol=1e-13)


@pytest.mark.slow
def test_a_fast_mode_lives_on_beside_a_conserved_quantity():
    B = scipy.linalg.block_diag([[0.1, -0.2], [-0.1, 0.2]], [[49, 0], [-1, 99]])
    G = OUProcess(B, 0, conserved=[1, 1, 0, 0]).green(6)
    slower, faster = np.exp([-6 * 49, -6 * 99])
    np.testing.assert_allclose(G[2:, 2:], [[slower, 0], [(slower - faster) / 50, faster]], 1e-11)


@pytest.mark.parametrize("kernel", ["chosen", "portable"])
def test_each_entry_of_the_propagator_keeps_its_digits(kernel):
    B = np.array(
        [
            [[1e-3, 0, 0], [-1, 1, 0], [0, -2, 3]],  # a cascade, from slow to fast
            [[3, 0, 0], [-3, 1, 0], [0, -1, 0]],  # and into a sink
            [[1e-9, 0, 0], [0, 1, 5], [0, -5, 1]],  # a damped rotation beside a slow mode
            [[1e-3, 1e-12, 0], [1e-12, 1, 1e-12], [0, 1e-12, 2]],  # weak couplings
        ]
    )
    times = np.array([1e-9, 0.3, 40, 200])
    if kernel == "portable":
        G = jax.jvp(lambda t: OUProcess(B, 1).green(t), (times,), (times,))[0]
    else:
        G = OUProcess(B, 1).green(times)
    with mpmath.workdps(300):
        exact = [[mpmath.expm(-t * mpmath.matrix(b)).tolist() for t in times.tolist()] for b in B]
    np.testing.assert_allclose(G, np.array(exact, float), rtol=1e-11)


@pytest.mark.slow
def test_the_derivatives_of_a_fast_mode_beside_a_slow_one():
    def mean(x):
        return OUProcess(np.diag([1e-3, 0]) + x[0] * np.diag([0.0, 1]), 1).mean_at(x[1], [0, 1e20])[
            1
        ]

    slopes = jax.jit(jax.grad(mean))(np.array([1.0, 40]))
    np.testing.assert_allclose(slopes, 1e20 * np.exp(-40) * np.array([-40, -1]), rtol=1e-12)


@pytest.mark.parametrize("x64", [True, False])
def test_float32_subtracts_two_late_times_before_it_rounds_them(x64):
    B, D = np.array([[2, -1], [-1, 2]]), np.diag([10, 1])
    G, S = scipy.linalg.expm(-0.3 * B), oracles.stationary(B, D)[0]
    with jax.enable_x64(x64):
        process = OUProcess(B.astype(np.float32), D.astype(np.float32))
        late = np.array([1e7 + 0.3, 1e7 - 0.3])
        for s in (1e7, 10**7, jax.numpy.float32(1e7)):
            R = process.response_at(late, s)
            assert R.dtype == np.float32
            assert_close(R, np.stack([G, 0 * G]), 1e-6)
        assert_close(process.correlation_at(late, 1e7), np.stack([G @ S, S @ G.T]), 1e-5)
        with pytest.raises(ValueError, match=r"must broadcast, but t has \(2,\), s has \(3,\)"):
            process.response_at(late, np.zeros(3))


@pytest.mark.slow
def test_a_sweep_of_a_float32_model_over_float64_times():
    grid = {"t": [1e7 + 0.3], "s": [1e7]}
    result = sweep(lambda: OUProcess(np.float32([[2]]), 1), grid, observables=["response_at"])
    assert result.response_at.item() == pytest.approx(np.exp(-0.6), rel=1e-6)


@pytest.mark.slow
def test_the_slope_by_a_late_time_in_float32():
    process = OUProcess(np.float32([[2]]), 1)
    slope = jax.grad(lambda t: process.response_at(t, 1e7)[0, 0])(1e7 + 0.3)
    assert slope == pytest.approx(-2 * np.exp(-0.6), rel=1e-6)


@pytest.mark.slow
def test_gradients_in_the_matrices_and_the_time(rng):
    B, D, dB, weight = (
        stable(rng, 3),
        positive(rng, 3),
        gaussian(rng, (3, 3)),
        gaussian(rng, (3, 3)),
    )

    def reference(B, t):
        G, S = scipy.linalg.expm(-B * t), oracles.stationary(B, D)[0]
        return (weight * (S + G @ (np.eye(3) - S) @ G.T)).sum()

    def loss(B, t):
        return (weight * OUProcess(B, D).covariance_at(t, 1)).sum()

    times = np.array([0, 2.0, 1e9])
    by_B, by_t = jax.jit(jax.vmap(jax.grad(loss, (0, 1)), (None, 0)))(B, times)
    for i, t in enumerate(times):
        expected = derivative(lambda B, t=t: reference(B, t), B, dB, 1e-4)
        assert (by_B[i] * dB).sum() == pytest.approx(expected, rel=1e-8, abs=1e-10)
        assert by_t[i] == pytest.approx(derivative(lambda t: reference(B, t), t), abs=1e-9)


@pytest.mark.parametrize(
    ("t", "S0", "message"),
    [
        (-1, I2, "a time is negative"),
        (np.nan, I2, "t or S0 is not finite"),
        (1, [[1, 1], [0, 1]], "S0 is not symmetric"),
        (1, -I2, "S0 is not positive"),
    ],
)
def test_a_wrong_start_is_named(t, S0, message):
    with pytest.raises(SolveError, match=message):
        OUProcess(I2, I2).covariance_at([t, t], S0)


def test_the_relaxation_time():
    beads = OUProcess([[2, -1], [-1, 2]], np.diag([10, 1]))
    assert beads.relaxation_time() == pytest.approx(0.834716459198, rel=1e-11)
    moved = beads.transform([[1e-9, 2e-9], [0, 1e6]])
    assert moved.relaxation_time() == pytest.approx(0.834716459198, rel=1e-11)
    unreached = OUProcess(np.eye(2), np.diag([1, 0])).relaxation_time(full_output=True)
    assert unreached.status == Status.SINGULAR
