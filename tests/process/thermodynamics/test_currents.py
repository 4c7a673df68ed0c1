"""The mean, the variance and the large deviations of currents."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from fluctuations import Exact

from jaxou import OUProcess, SolveError, Status

import oracles
import systems

TWO = OUProcess([[2, -1], [-1, 2]], np.diag([10, 1]))
ROTOR = OUProcess([[1, 2], [-2, 1]], np.eye(2))
THREE = OUProcess([[2, -1, 0], [-1, 2, -1], [0, -1, 2]], np.diag([10, 1, 4]))
TURN = np.array([[0, 1.0], [-1, 0]])
PARITY = [1, 1, -1, -1]


def close(actual, expected, rtol=1e-9):
    np.testing.assert_allclose(actual, np.array(expected, float), rtol=rtol, equal_nan=False)


def random_batch(rng):
    return OUProcess(oracles.stable(rng, 4, (6,)), oracles.positive(rng, 4, (6,)))


@pytest.mark.parametrize(
    ("process", "expected"),
    [
        (TWO, [2.025, 6.1003125, 1.34439834025, 1.34439834025, -0.349201992167, 0.099040590798]),
        (ROTOR, [8, 80, 1.6, 1.6, -1, np.sqrt(10) - 3]),
        (
            THREE,
            [
                2.60357142857,
                8.62049289359,
                1.57266742571,
                1.5736523046,
                -0.43953407154,
                0.11983475834,
            ],
        ),
    ],
)
def test_known_values(process, expected):
    best, mean = process.most_precise_current(), process.current_mean()
    bounds = process.uncertainty_bound(), process.uncertainty_bound(best)
    deviations = process.generating_function(-0.25), process.rate_function(mean / 2)
    close([mean, process.current_variance(), *bounds, *deviations], expected, 1e-10)
    close(process.current_mean(best), 1, 1e-14)


def test_the_rotor_in_closed_form_also_where_the_rate_function_is_linear():
    k = np.array([-1.06, -1.05, -1, -1 + 1e-12, 1e-14, 0.05, 0.06, 1e9])
    square = 1 - 16 * k * (1 + k)
    expected = np.where(square > 0, 16 * k * (1 + k) / (1 + np.sqrt(abs(square))), np.inf)
    close(ROTOR.generating_function(k), expected, 1e-13)
    j = np.array([-1e20, -1e6, -8, 0, 9, 1e3, 1e9, 1e30])
    root = np.sqrt(5 * (1 + j**2 / 16))
    close(ROTOR.rate_function(j), root - 1 - j / 2, 1e-11)
    slopes = jax.grad(lambda j: ROTOR.rate_function(j).sum())(j)
    close(slopes, 5 * j / 16 / root - 0.5)
    assert ROTOR.rate_function(8.0) == pytest.approx(0, abs=1e-29)


def test_at_equilibrium_no_entropy_is_produced_but_currents_fluctuate():
    still = OUProcess(np.eye(2), np.eye(2))
    assert still.current_variance() == still.uncertainty_bound() == 0
    assert not still.generating_function(np.linspace(-1e3, 1e3, 8)).any()
    assert still.rate_function(np.arange(-4.0, 4)).tolist() == [np.inf] * 4 + [0] + [np.inf] * 3
    close(still.rate_function(3.0, TURN), np.sqrt(1 + 9 / 4) - 1)
    with pytest.raises(SolveError, match="at equilibrium, where no current has a mean"):
        still.most_precise_current()
    inertial = OUProcess(*systems.resonators(3, 0.3, (1, 1)), PARITY)
    assert inertial.rate_function(np.array([-1e-3, 0, 1])).tolist() == [np.inf, 0, np.inf]


def test_a_current_of_one_sign_cannot_sustain_the_other():
    # The current is ∫ v² dt, whose large deviations are those of a free particle.
    mass, j = OUProcess([[0, -1], [3, 1]], np.diag([0, 1])), np.array([-1, 0, 1e-4, 0.5, 40])
    close(mass.rate_function(j, TURN / 2), [np.inf, np.inf, *((j[2:] - 1) ** 2 / (4 * j[2:]))])
    value, status, _ = mass.generating_function(
        -(10.0 ** np.arange(0, 50, 10)), TURN / 2, full_output=True
    )
    assert (value[:2] < 0).all()
    assert not np.isinf(value).any()  # far out, round-off makes Newton's steps unstable
    assert {*status[2:].tolist()} <= {Status.OK, Status.ILL_CONDITIONED}
    with pytest.raises(SolveError, match="pass parity="):
        mass.current_variance()


def test_the_fluctuation_theorem_and_the_uncertainty_relation(rng):
    process = random_batch(rng)
    # Given as weights, the entropy is a current like any other, and the theorem is not built in.
    entropy, k = -np.linalg.solve(process.D, process.B), np.array([-0.9, -0.3, 0.002])
    values = process.generating_function(k, entropy)
    close(process.generating_function(-1 - k, entropy), values)
    close(process.generating_function(k), values)
    rates = process.rate_function(np.array([-2.0, 2]), entropy)
    close(rates[:, 0] - rates[:, 1], np.full(6, 2))
    best = process.most_precise_current()
    bound = process.uncertainty_bound(best)
    assert (process.uncertainty_bound() <= bound).all()
    assert (bound <= process.entropy_production()).all()
    nearby = np.asarray(best) * (1 + 0.01 * rng.normal(size=(6, 4, 4)))
    assert (process.uncertainty_bound(nearby) < bound).all()


def test_with_inertia_the_most_precise_current_beats_the_entropy_production():
    B, D = systems.resonators(3, 0.3, (1, 1.1))
    process = OUProcess(B, D, PARITY)
    best = process.most_precise_current()
    assert process.uncertainty_bound(best) > process.entropy_production()
    assert abs(jax.grad(process.uncertainty_bound)(best)).max() < 1e-12


def test_against_sampled_trajectories():
    duration, k = 60.0, np.array([-0.1, 0.02])
    x = np.asarray(TWO.sample(jax.random.key(1), np.linspace(0, duration, 3001), paths=2000))
    assert x.shape == (2000, 3001, 2)
    close(np.cov(x[:, 0].T), TWO.covariance(), 0.12)
    J = 0.225 * 2 * (x[:, :-1, 0] * x[:, 1:, 1] - x[:, :-1, 1] * x[:, 1:, 0]).sum(axis=1)
    close([J.mean() / duration, J.var() / duration], [2.025, TWO.current_variance()], 0.1)
    close(np.log(np.exp(k * J[:, None]).mean(axis=0)) / duration, TWO.generating_function(k), 0.06)


def test_the_paths_of_a_batch_follow_its_axes_and_share_their_start():
    batch = OUProcess(np.eye(2) * [[[1]], [[2]], [[3]]], 1)
    x = batch.sample(jax.random.key(0), [0, 1.0], x0=[1, 2], paths=4)
    assert x.shape == (3, 4, 2, 2)
    close(x[:, :, 0], np.broadcast_to([1, 2], (3, 4, 2)))
    assert len(np.unique(x[:, :, 1])) == 24
    with pytest.raises(ValueError, match="paths must be at least 1"):
        batch.sample(jax.random.key(0), [0, 1.0], paths=0)


def test_with_a_conserved_sum_currents_are_those_of_the_subspace(rng):
    B, D = systems.closed_network(np.random.default_rng(3), 4)
    basis, W = scipy.linalg.null_space(np.ones((1, 4))), rng.normal(size=(4, 4))
    whole = OUProcess(B, D, conserved=np.ones(4))
    exact = Exact(basis.T @ B @ basis, basis.T @ D @ basis)
    close(whole.current_variance(W), exact.current_variance(basis.T @ W @ basis))
    close(whole.generating_function(-0.25), exact.generating_function(-0.25))
    best = whole.most_precise_current()
    close(whole.current_mean(best), 1)
    assert abs(best.sum(axis=0)).max() < 1e-13 * abs(best).max()


def test_a_point_outside_the_domain_leaves_the_gradient_of_the_others():
    def total(rate):
        values = OUProcess(rate * np.eye(2) + 2 * TURN, 1).generating_function([-0.25, 5, np.nan])
        return jnp.where(jnp.isfinite(values), values, 0).sum()

    close(jax.grad(total)(1.0), 1 - 1 / 2)


def test_failures_have_their_status():
    batch = OUProcess(np.array([ROTOR.B, -ROTOR.B]), 1)
    status = batch.generating_function([0.01, np.nan], full_output=True).status
    assert status.tolist() == [[0, Status.NOT_FINITE], [Status.UNSTABLE, Status.NOT_FINITE]]


@pytest.mark.parametrize("weights", [1.0, [1, 2], np.ones((3, 3))])
def test_weights_of_the_wrong_shape_are_named(weights):
    with pytest.raises(ValueError, match=r"weights must be a matrix of shape \(\.\.\., 2, 2\)"):
        TWO.current_mean(weights)


@pytest.mark.slow
def test_derivatives_of_the_mean_the_bound_and_the_best_weights_match_closed_forms():
    def by_jaxou(w):
        rotor = OUProcess(jnp.array([[1, w], [-w, 1]]), np.eye(2))
        best = rotor.most_precise_current()[0, 1]
        return jnp.array([rotor.current_mean(w * TURN), rotor.uncertainty_bound(w * TURN), best])

    def exact(w):
        return jnp.array([-2 * w**2, 2 * w**2 / (1 + w**2), -1 / (2 * w)])

    def derivatives(function):
        return jax.jit(lambda w: jax.jvp(jax.jacrev(function), (w,), (jnp.ones_like(w),)))(2.0)

    close(derivatives(by_jaxou), derivatives(exact), 1e-12)
