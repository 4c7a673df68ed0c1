"""Searches under JAX's options for debugging."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxou import OUProcess, RLNetwork, SpinRing, extremal_profile, optimize


@pytest.fixture(autouse=True)
def _debugging():
    names = ["jax_debug_nans", "jax_debug_infs", "jax_disable_jit", "jax_check_tracer_leaks"]
    for name in names:
        jax.config.update(name, True)
    yield
    for name in names:
        jax.config.update(name, False)


def test_a_network():
    result = extremal_profile(RLNetwork, np.linspace(1, 10, 15), pinned=[0, -1])
    assert result.entropy_production == pytest.approx(0.16343707, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("goal", ["min", "max"])
def test_fixed_moments(goal):
    result = extremal_profile(RLNetwork, [1, 2, 3, 4], goal, bounds=(1, 9), mean=3, std=1)
    assert (result.T.mean(), result.T.std()) == pytest.approx((3, 1))


@pytest.mark.slow
def test_other_parameters_with_unstable_trials():
    constraints = {"spectral_gap": (0.2, None)}
    result = optimize(
        lambda K: SpinRing(4, K, 1),
        {"K": 0.1},
        "entropy_production",
        "max",
        constraints=constraints,
    )
    assert result.value == pytest.approx(8 * 0.4**2)


@pytest.mark.slow
def test_a_model_that_is_invalid_at_some_trials():
    def beads(T):
        return OUProcess([[2, -1], [-1, 2]], jnp.diag(T - 0.9))

    result = extremal_profile(beads, [1, 5], pinned=[0])
    np.testing.assert_allclose(result.T, [1, 1], 1e-6)
