"""Averages along sampled paths: a test of the whole library that solves no matrix equation."""

import jax
import numpy as np
import pytest
import scipy.linalg

from jaxou import OUProcess, SolveError, SpinChain, SpinRing

from oracles import assert_close

KEY = jax.random.key(0)


def assert_mean(samples, expected, largest_error):
    """The mean over independent samples is within 4.5 standard errors, which are small."""
    error = np.std(samples, axis=0) / np.sqrt(len(samples))
    assert error.max() < largest_error
    assert (abs(np.mean(samples, axis=0) - expected) <= 4.5 * error).all()


def products(x, y):
    return x[..., :, None] * y[..., None, :]


def test_two_beads_at_steps_of_one():
    beads = OUProcess([[2, -1], [-1, 2]], np.diag([10, 1]))
    x = np.asarray(beads.sample(KEY, np.arange(400_000))).reshape(200, 2000, 2)
    assert_mean((x[..., 0] ** 2).mean(axis=1), 71 / 12, 0.02)
    # Two moments fix the whole Gaussian process, and so Φ.
    S, C = products(x, x).mean(axis=1), products(x[:, 1:], x[:, :-1]).mean(axis=1)
    S, C = (m.reshape(10, 20, 2, 2).mean(axis=1) for m in (S, C))
    B = np.array([-scipy.linalg.logm(G).real for G in C @ np.linalg.inv(S)])
    D, Q = (B @ S + S @ B.mT) / 2, (B @ S - S @ B.mT) / 2
    assert_mean(np.trace(B.mT @ np.linalg.solve(D, Q), axis1=1, axis2=2), 2.025, 0.15)


@pytest.mark.slow
def test_a_jordan_block_at_uneven_times():
    chain, times = SpinChain(5, 0.5, 1), np.array([-3, -3, -2.999, -2, 40])
    x = np.asarray(jax.vmap(lambda key: chain.sample(key, times))(jax.random.split(KEY, 50_000)))
    np.testing.assert_array_equal(x[:, 0], x[:, 1])
    assert_mean(products(x, x[:, :1]), chain.correlation(times + 3), 0.02)
    assert_mean(products(x[:, -1], x[:, -1]), chain.covariance(), 0.02)


@pytest.mark.slow
def test_from_a_given_state_with_singular_noise():
    oscillator, times = OUProcess([[0, -1], [3, 0.5]], np.diag([0, 1])), np.array([0, 1e-5, 1, 9])
    x = np.asarray(oscillator.sample(KEY, times, np.tile([1.0, 2], (50_000, 1))))
    assert x.shape == (50_000, 4, 2)
    np.testing.assert_array_equal(x[0, 0], [1, 2])
    spread = x - np.asarray(oscillator.mean_at(times, [1, 2]))
    assert_mean(spread, 0, 0.01)
    assert_mean(products(spread, spread), oscillator.covariance_at(times), 0.02)
    assert spread[:, 1, 0].var() == pytest.approx(2e-15 / 3, rel=0.03, abs=0)  # 2D t³/3


@pytest.mark.slow
def test_the_heat_along_a_path_is_the_entropy_production():
    ring, step = SpinRing(3, 0.3, 2), 0.002
    x = np.asarray(ring.sample(KEY, step * np.arange(1_000_001)))
    heat = (-(x[1:] + x[:-1]) / 2 @ np.asarray(ring.B).T * np.diff(x, axis=0)).sum(axis=1) / step
    assert_mean(heat.reshape(100, -1).mean(axis=1), ring.entropy_production(), 0.08)


@pytest.mark.slow
def test_with_odd_variables_a_path_against_its_reverse():
    """The log-ratio of their probabilities is the work of the rotating force, over T = 1."""
    I2, force, step = np.eye(2), np.array([[2, 0.8], [-0.8, 2]]), 0.01
    B = np.block([[0 * I2, -I2], [force, 1.5 * I2]])
    mass = OUProcess(B, np.diag([0, 0, 1.5, 1.5]), [1, 1, -1, -1])
    state = np.asarray(mass.sample(KEY, step * np.arange(1_000_000), method="schur"))
    power = -(state[:, :2] @ force.T * state[:, 2:]).sum(axis=1)
    assert_mean(power.reshape(100, -1).mean(axis=1), mass.entropy_production(method="schur"), 0.02)


@pytest.mark.slow
def test_paths_are_differentiable_and_times_may_be_traced():
    def end(scale, times):
        return SpinRing(3, 0.3, 2).transform(np.eye(3) * scale).sample(KEY, times, 0)[-1]

    value, slope = jax.jit(lambda t: jax.jvp(lambda scale: end(scale, t), (1.0,), (1.0,)))(
        np.arange(3.0)
    )
    assert_close(slope, value, 1e-12)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((0, [0, 1]), TypeError, "key must be a JAX random key"),
        ((KEY, [1, 0]), ValueError, "increasing order"),
        ((KEY, [-1, 0], 0), ValueError, "start at 0"),
        ((KEY, 1), ValueError, "times must be a 1-D"),
        ((KEY, [0, 1]), SolveError, "unstable"),
    ],
)
def test_wrong_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        SpinRing(3, 0.9, 0).sample(*arguments)
