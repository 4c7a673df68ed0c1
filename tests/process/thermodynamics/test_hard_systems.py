"""Values and derivatives against mpmath, on systems as physicists have them."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from fluctuations import Exact, precise

from jaxou import OUProcess, Status

import oracles
import systems

pytestmark = pytest.mark.slow


def nearly_reversible(rng):
    D = np.diag(rng.uniform(1, 3, 4))
    return D @ oracles.positive(rng, 4) + 1e-11 * rng.normal(size=(4, 4)), D


def non_normal(rng):
    B = np.diag(rng.uniform(1, 2, 4)) + 30 * np.triu(rng.normal(size=(4, 4)), 1)
    return B, np.diag(rng.uniform(1, 3, 4))


def stiff(rng):
    mobility = np.array([1e-5, 1, 1e5, 1e2])
    B = mobility[:, None] * (oracles.positive(rng, 4) + 0.1 * rng.normal(size=(4, 4)))
    return B, np.diag(mobility * rng.uniform(1, 2, 4))


def weak_in_any_units(rng):
    B, units = np.diag([1, 2, 3, 5]) + 1e-7 * rng.normal(size=(4, 4)), 10 ** rng.uniform(-12, 12, 4)
    return B * units[:, None] / units, np.diag(units**2)


def resonant(rng):
    return systems.resonators(1e7, 0.1, (1, 1 + 1e-6))


EVEN = [nearly_reversible, non_normal, stiff, weak_in_any_units]
ARGUMENTS = {
    "current_variance": (),
    "generating_function": (-0.3,),
    "mutual_information": ([0, 2],),
    "information_flow": ([0, 2],),
    "transfer_entropy": ([0, 2],),
    "observed_entropy_production": ([0, 1],),
}


def system(family):
    return *family(np.random.default_rng(5)), [1, 1, -1, -1] if family is resonant else None


@pytest.mark.parametrize("family", [*EVEN, resonant])
def test_values(family, rng):
    process, exact = OUProcess(*system(family)), Exact(*system(family))
    for name, arguments in ARGUMENTS.items():
        expected = float(getattr(exact, name)(*arguments))
        assert getattr(process, name)(*arguments) == pytest.approx(expected, 1e-9, 0), name
    spread = np.sqrt(exact.S.diagonal().astype(float))
    weights = rng.normal(size=(4, 4)) / np.outer(spread, spread)
    _, mean, variance = map(float, exact.slopes(0, weights))
    assert process.current_mean(weights) == pytest.approx(mean, 1e-9, 0)
    assert process.current_variance(weights) == pytest.approx(variance, 1e-9, 0)
    k = 0.05 * np.sqrt(np.linalg.eigvals(process.B).real.min() / variance)
    j, rate = exact.point_of_rate_function(k, weights)
    assert process.rate_function(j, weights) == pytest.approx(float(rate), 1e-9, 0)
    for tilt in 1e-8 * k, -k, 1e4 * k:
        expected = float(exact.generating_function(tilt, weights))
        assert process.generating_function(tilt, weights) == pytest.approx(expected, 1e-9, 0)


@pytest.mark.parametrize("name", [*ARGUMENTS, "rate_function"])
def test_first_and_second_derivatives(name):
    """Each system moves along a line, on which B and D both change."""
    # I(0) = −λ(−½) by the fluctuation theorem.
    oracle, at, sign = name, ARGUMENTS.get(name), 1
    if at is None:
        oracle, at, sign = "generating_function", (-0.5,), -1

    def value(s, B, D, dB, dD, parity):
        process = OUProcess(B + s * dB, D + s * dD, parity)
        return getattr(process, name)(*ARGUMENTS.get(name, (0.0,)))

    slopes = jax.jit(lambda *line: jax.jvp(lambda s: jax.grad(value)(s, *line), (0.0,), (1.0,)))
    for family in [nearly_reversible, non_normal, stiff, resonant]:
        (B, D, parity), rng = system(family), np.random.default_rng(6)
        dB, dD = B * rng.uniform(size=(4, 4)), D * rng.uniform(size=4)
        if family is resonant:  # other changes would drive the resonance, or make Φ infinite
            dB = np.diag(B.diagonal() * [0, 0, 1, 3])
        with precise:
            h = mpmath.mpf(10) ** -15
            low, middle, high = (
                getattr(
                    Exact(B + n * h * dB.astype(object), D + n * h * dD.astype(object), parity),
                    oracle,
                )(*at)
                for n in (-1, 0, 1)
            )
            expected = np.array([(high - low) / (2 * h), (high - 2 * middle + low) / h**2], float)
        odd = parity and at != ([0, 2],)  # information needs no parity, and so no second program
        found = slopes(B, D, dB, dD, jnp.array(parity, float) if odd else None)
        np.testing.assert_allclose(found, sign * expected, rtol=1e-7, err_msg=family.__name__)


def test_what_round_off_would_spoil_is_refused(rng):
    turn = rng.normal(size=(4, 4))
    spinning = OUProcess(np.eye(4) + 1e10 * (turn - turn.T), np.diag([1.0, 2, 3, 4]))
    assert spinning.current_variance(full_output=True).status == Status.ILL_CONDITIONED
    bonded = OUProcess(np.eye(4) + 1e10 * (np.eye(4) - 1 / 4), np.diag([1.0, 2, 3, 4]))
    assert bonded.mutual_information([0, 2], full_output=True).status == Status.ILL_CONDITIONED
    # λ is finite there, although round-off makes Newton's steps unstable.
    assert bonded.generating_function(0.1, full_output=True).status == Status.ILL_CONDITIONED
    rotors = np.kron(np.eye(2), [[1, 1e12], [-1e12, 1]])
    assert OUProcess(rotors, 1).rate_function(0, full_output=True).status == Status.ILL_CONDITIONED


def test_in_single_precision():
    B, D = (m.astype(np.float32) for m in nearly_reversible(np.random.default_rng(5)))
    B[0, 1] += 0.5
    process, exact = OUProcess(B, D), Exact(B, D)
    for name, arguments in ARGUMENTS.items():
        value = getattr(process, name)(*arguments)
        assert value.dtype == np.float32
        assert value == pytest.approx(float(getattr(exact, name)(*arguments)), 1e-4, 0), name
    assert process.rate_function(0) == pytest.approx(-float(exact.generating_function(-0.5)), 1e-4)
