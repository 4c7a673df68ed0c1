"""Runs of the calibration benchmark, with limits that follow from the binomial law."""

import numpy as np
import pytest
import scipy.stats

slow = pytest.mark.slow
RECORDINGS = 200


def most_misses(recordings):
    """A right 95% interval, or a right test at 5%, exceeds this count once in 200 runs."""
    return scipy.stats.binom.ppf(0.995, recordings, 0.05)


def test_the_default_cases_reject_a_coverage_of_85_percent():
    assert scipy.stats.binom.cdf(most_misses(RECORDINGS), RECORDINGS, 0.15) < 0.03


@pytest.mark.parametrize(
    ("case", "recordings"),
    [
        # At equilibrium an interval can only miss from above, so the second case is the sharp one.
        ((2, 0.3, "at", "even", 1000), RECORDINGS),
        ((2, 0.3, "far", "even", 1000), RECORDINGS),
        pytest.param((5, 0.3, "at", "even", 1000), 100, marks=slow),
        pytest.param((2, 1.0, "at"), 100, marks=slow),
        pytest.param((2, 0.05, "far"), 60, marks=slow),
        pytest.param((5, 1.0, "near"), 60, marks=slow),
        pytest.param((20, 0.05, "near"), 25, marks=slow),
        pytest.param((2, 0.3, "near", "uneven", 1000), 40, marks=slow),
        pytest.param((2, 0.3, "far", "noisy", 2000), 40, marks=slow),
        pytest.param((3, 0.3, "far", "mask", 1000), RECORDINGS, marks=slow),
        pytest.param((3, 1.0, "far", "hidden", 2000), 30, marks=slow),
    ],
    ids=str,
)
def test_intervals_cover_and_the_bias_is_gone(calibration, case, recordings):
    found = calibration.calibrate(calibration.Case(*case), recordings)
    rare = most_misses(recordings) / recordings + 1e-9
    assert found.refused == 0
    assert 1 - found.coverage <= rare
    assert found.phi > 0 or found.alarms <= rare
    assert found.markov_alarms <= rare
    assert abs(found.bias) < max(1 / 3, 2.6 / np.sqrt(recordings))
    assert found.errors == pytest.approx(1, abs=0.15)


def test_the_simulated_systems_have_the_stated_entropy_production(calibration):
    B, D, S, phi = calibration.system(calibration.Case(5, 0.3, "far"))
    np.testing.assert_allclose(B @ S + S @ B.T, 2 * D, atol=1e-13)
    assert phi == pytest.approx(np.trace(B.T @ np.linalg.solve(D, B @ S - D)), rel=1e-12)
    assert np.linalg.eigvals(B).real.max() == pytest.approx(1)
