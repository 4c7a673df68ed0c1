"""Fits by maximum likelihood: users' models, uneven times, missing values and noisy readings."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg

import jaxou
from jaxou.fitting.likelihood.transitions import StateSpace, Transitions

B, D, PHI = np.array([[2.0, -1], [-1, 2]]), np.diag([10.0, 1]), 2.025
LAW = np.array([[1.0, -1], [-1, 1]])
slow = pytest.mark.slow


def beads(k, T):
    return jaxou.OUProcess(k * B, jnp.diag(T))


def circuit(T, parity=(1, -1)):
    """R₁ = C = L = 1 and R₂ = 2."""
    return jaxou.OUProcess([[1, -1], [1, 2]], jnp.diag(T * np.array([1.0, 2])), parity)


def oscillator(k, gamma, T, parity=(1, -1)):
    return jaxou.OUProcess([[0, -1], [k, gamma]], [[0, 0], [0, gamma * T]], parity)


def test_a_model_in_si_units_from_a_bad_start(simulate):
    x = 1e-9 * simulate(B, D, [0.1] * 3999)
    found = jaxou.fit(x, 1e-4, model=beads, start={"k": 1, "T": [1, 1e-20]})
    for name, truth in {"k": 1e3, "T": np.array([1e-14, 1e-15])}.items():
        value, error = found.parameters[name], found.parameter_errors[name]
        assert np.all((abs(value - truth) < 3 * error) & (error < 0.05 * truth))
    np.testing.assert_allclose(found.B_error, abs(B) * found.parameter_errors["k"])
    assert found.interval[0] < 1e3 * PHI < found.interval[1]
    assert [*found.to_dataset().parameter.values] == ["k", "T[0]", "T[1]"]
    assert f"k              {found.parameters['k']:.4g} ±" in repr(found)


@slow
@pytest.mark.parametrize("kind", ["model", "uneven", "missing", "noisy"])
def test_the_top_and_its_curvature_are_those_of_the_likelihood(simulate, rng, kind):
    """Reverse mode through `log_likelihood` shares no derivative with the fit."""
    steps = rng.exponential(0.2, 2999) if kind == "uneven" else np.full(2999, 0.2)
    x, times = simulate(B, D, steps) + 7, np.r_[0, steps.cumsum()]
    x[rng.random(x.shape) < 0.3 * (kind == "missing")] = np.nan
    x += (kind == "noisy") * np.array([0.8, 0.4]) * rng.normal(size=x.shape)
    options = {"model": beads, "start": {"k": 2, "T": [1, 1]}} if kind == "model" else {}
    found = jaxou.fit(x, times=times, measurement_noise=kind == "noisy", **options)
    assert found.interval[0] < PHI < found.interval[1]
    assert found.p_value < 0.001 < found.markov_p_value

    def likelihood(theta):
        if kind == "model":
            return beads(theta[0], theta[1:3]).log_likelihood(x - theta[None, 3:], times)
        process = jaxou.OUProcess(theta[:4].reshape(2, 2), theta[np.array([[4, 5], [5, 6]])])
        noise = theta[9:] if kind == "noisy" else None
        return process.log_likelihood(x - theta[None, 7:9], times, noise)

    if kind == "model":
        own, errors = (np.hstack([*x.values()]) for x in (found.parameters, found.parameter_errors))
    else:
        pairs = [(found.process.B, found.process.D), (found.B_error, found.D_error)]
        own, errors = (np.r_[np.ravel(B), np.ravel(D)[[0, 1, 3]]] for B, D in pairs)
    theta = np.r_[own, found.mean, found.measurement_noise if kind == "noisy" else []]
    slope = jax.jit(jax.value_and_grad(likelihood))
    value, gradient = map(np.asarray, slope(theta))
    hessian = [(slope(theta + step)[1] - gradient) / 1e-6 for step in 1e-6 * np.eye(len(theta))]
    covariance = -np.linalg.inv(hessian)
    assert found.log_likelihood == pytest.approx(value, rel=1e-11)
    assert gradient @ covariance @ gradient < 1e-4
    np.testing.assert_allclose(errors, np.sqrt(covariance.diagonal()[: len(own)]), rtol=0.1)
    if kind == "noisy":
        np.testing.assert_allclose(found.measurement_noise, [0.8, 0.4], rtol=0.2)


@slow
def test_noise_that_is_absent_is_fitted_as_small(simulate):
    x = simulate(B, D, [0.05] * 3999)
    found = jaxou.fit(x, 0.05, measurement_noise=True)
    assert (found.measurement_noise < 0.1 * x.std(axis=0)).all()
    assert found.log_likelihood >= jaxou.fit(x, 0.05).log_likelihood


@slow
def test_odd_variables(simulate):
    x = simulate([[1, -1], [1, 2]], np.diag([3, 2]), [0.2] * 3999)
    found = jaxou.fit(x, 0.2, model=circuit, start=[1, 1])
    assert found.parameters.shape == found.parameter_errors.shape == (2,)
    assert found.interval[0] < 2 * (3 - 1) ** 2 / (3 * 3 * 3) < found.interval[1] < 0.4
    x = simulate([[1, -1], [1, 2]], np.diag([1, 2]), [0.2] * 3999)
    found = jaxou.fit(x, 0.2, model=circuit, start=[1, 5])
    assert found.p_value > 0.01
    assert found.interval[0] == 0 < found.interval[1] < 0.005


@slow
def test_a_variable_with_no_noise(simulate):
    x = simulate([[0, -1], [3, 0.5]], np.diag([0, 1]), [0.1] * 3999)
    truth, start = {"k": 3, "gamma": 0.5, "T": 2}, {"k": 100, "gamma": 0.01, "T": 1}
    found = jaxou.fit(x, 0.1, model=oscillator, start=start)
    for name, value in truth.items():
        assert abs(found.parameters[name] - value) < 3 * found.parameter_errors[name] < value / 2
    assert (found.entropy_production, found.interval, found.p_value) == (0, (0, 0), 1)
    with pytest.warns(RuntimeWarning, match="Φ is infinite.* parity"):
        found = jaxou.fit(x, 0.1, model=partial(oscillator, parity=None), start=start)
    assert found.entropy_production == np.inf


@slow
def test_a_wrong_model_is_noticed(simulate):
    x = simulate(B, D, [0.1] * 1999)
    with pytest.warns(RuntimeWarning, match="does not describe.* without model="):
        found = jaxou.fit(
            x, 0.1, model=lambda k, T: beads(k, T * np.ones(2)), start={"k": 1, "T": 1}
        )
    assert found.markov_p_value < 1e-12


@slow
@pytest.mark.parametrize(
    ("model", "start", "error", "message"),
    [
        (lambda k, a: beads(k * a, D[0] + 1), {"k": 1, "a": 2}, ValueError, "determine k, a:"),
        (lambda k, a: beads(k, D[0] + 1), {"k": 1, "a": 2}, ValueError, "determine a:"),
        (beads, {"k": -1, "T": [1, 1]}, jaxou.SolveError, "fails at start: B is unstable"),
        (beads, {"k": np.nan, "T": [1, 1]}, ValueError, "finite guess"),
        (lambda T: jaxou.OUProcess(B, np.diag(T)), [1, 1], TypeError, "jax.numpy"),
        (lambda k: (k * B, D), 1, TypeError, "must return an OUProcess, not a tuple"),
        (lambda K: jaxou.SpinRing(3, K, 0), 0.1, ValueError, "one process of 2 variables"),
        (lambda T: jaxou.OUProcess(np.eye(2), T * np.diag([1.0, 0])), 1, ValueError, "no density"),
        (lambda k: jaxou.OUProcess(k * LAW, LAW, conserved=[1, 1]), 1, ValueError, "each law out"),
    ],
)
def test_faults_of_a_model(simulate, model, start, error, message):
    with pytest.raises(error, match=message):
        jaxou.fit(simulate(B, D, [0.1] * 499), 0.1, model=model, start=start)


@slow
def test_a_model_with_labels_or_baths(simulate):
    x = pd.DataFrame(simulate(B, D, [0.1] * 3999), columns=["hot", "cold"])
    coupling = pd.DataFrame(np.eye(2), columns=x.columns)
    model = partial(jaxou.BathSystem, B, coupling)
    found = jaxou.fit(x, 0.1, model=model, start=[1, 1])
    np.testing.assert_allclose(found.process.heat_currents(), [-2.25, 2.25], rtol=0.1)
    with pytest.raises(ValueError, match="same labels in the same order"):
        jaxou.fit(x[["cold", "hot"]], 0.1, model=model, start=[1, 1])


def test_interpolated_slopes_of_a_sharp_resonance(rng):
    B, dB = np.array([[0.01, 3], [-3, 0.02]]), rng.normal(size=(1, 2, 2))
    steps = np.geomspace(1e-6, 1e4, 25)
    point = StateSpace(B, D, None, None, None)
    transitions, found = Transitions(point), np.zeros((25, 2, 2))
    for rows, nodes, weights in transitions.panels(steps):
        at_nodes = transitions.slopes(point._replace(B=dB, D=0 * dB), nodes)[0, :, 0]
        found[rows] = np.tensordot(weights, at_nodes, 1)
    for t, slope in zip(steps, found, strict=True):
        expected = scipy.linalg.expm_frechet(-B * t, -dB[0] * t)[1]
        np.testing.assert_allclose(
            slope, expected, atol=1e-6 * abs(expected).max() + 1e-9 * (t > 1)
        )
