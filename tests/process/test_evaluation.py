"""Calls compile once, and a hard or failed item leaves the others alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from jaxou import OUProcess, SolveError, SpinChain, Status
from jaxou.sweeping.plan.program import compiler_options

import oracles
from marks import slow_but
from oracles import METHODS, assert_close, derivative, gaussian, positive, stable


@pytest.mark.parametrize("method", slow_but(METHODS, "auto", "schur"))
def test_phi_and_its_gradient_compile_once(rng, method, compilations):
    B, D = stable(rng, 5, gap=1), positive(rng, 5)
    dB, dD = gaussian(rng, (5, 5)), positive(rng, 5) - np.eye(5)

    def phi(B, D):
        return OUProcess(B, D).entropy_production(method=method)

    def reference(B, D):
        return oracles.stationary(B, D)[2]

    assert phi(B, D) == pytest.approx(reference(B, D), rel=1e-12)
    by_B, by_D = jax.grad(phi, (0, 1))(B, D)
    expected = derivative(lambda B: reference(B, D), B, dB)
    assert np.vdot(by_B, dB) == pytest.approx(expected, rel=1e-9)
    expected = derivative(lambda D: reference(B, D), D, dD)
    assert np.vdot(by_D, dD) == pytest.approx(expected, rel=1e-9)

    compilations.clear()
    phi(2 * B, D)
    jax.grad(phi, (0, 1))(2 * B, D)
    assert np.isnan(jax.grad(phi, (0, 1))(-B, D)).all()
    with pytest.raises(SolveError, match="unstable"):
        phi(-B, D)
    assert compilations == []


def test_a_failed_item_changes_no_bit_of_the_others(rng):
    good, D = stable(rng, 3, (4,)), positive(rng, 3)
    mixed = good * np.array([1, -1, 1, 1])[:, None, None]
    others = [0, 2, 3]

    def total(B):
        phi = OUProcess(B, D).entropy_production(method="doubling")
        return phi.sum(), phi

    def correlation(B):
        return OUProcess(B, D).correlation(0.0, method="doubling", full_output=True)

    for clean, spoiled in [
        *zip(*(jax.grad(total, has_aux=True)(B) for B in (good, mixed)), strict=True),
        (correlation(good).value, correlation(mixed).value),
    ]:
        assert np.isnan(spoiled[1]).all()
        np.testing.assert_array_equal(np.asarray(spoiled)[others], np.asarray(clean)[others])
    assert correlation(mixed).status.tolist() == [0, Status.UNSTABLE, 0, 0]
    assert_close(correlation(mixed).value[0], oracles.stationary(good[0], D)[0], 1e-13)


def stiff_among_good(rng):
    """Of batch shape (2, 1, 3), with one item that needs refinement and one that fails."""
    B = stable(rng, 3, (2, 1, 3))
    B[0, 0, 1] = np.diag([1e-9, 1, 2])
    B[1, 0, 2] *= -1
    return B, positive(rng, 3)


def test_an_observable_with_arguments_on_a_mixed_batch(rng):
    (B, D), x = stiff_among_good(rng), gaussian(rng, (4, 1, 3))
    value, status, _ = OUProcess(B, D).log_density(x, method="doubling", full_output=True)
    assert (status == np.int8([[[0, 0, 0]], [[0, 0, Status.UNSTABLE]]])).all()
    for i, j in list(np.ndindex(2, 3))[:-1]:
        S = scipy.linalg.solve_continuous_lyapunov(B[i, 0, j], 2 * D)
        expected = -(np.vecdot(x[:, 0], np.linalg.solve(S, x[:, 0].T).T))
        expected -= np.linalg.slogdet(2 * np.pi * S)[1]
        np.testing.assert_allclose(value[i, :, j], expected / 2, rtol=1e-10)


@pytest.mark.slow
def test_a_path_is_the_same_under_jit(rng):
    def draw(process):
        return process.sample(
            jax.random.key(0), np.arange(4.0), method="doubling", full_output=True
        )

    process = OUProcess(*stiff_among_good(rng))
    plain, whole = draw(process), jax.jit(draw)(process)
    assert plain.status.ravel().tolist() == [0, 0, 0, 0, 0, Status.UNSTABLE]
    np.testing.assert_allclose(plain.value, whole.value, rtol=1e-9)


def test_a_shared_parameter_keeps_the_gradient_of_the_good_items():
    def total(V):
        return jnp.nansum(SpinChain(3, [0.3, 5.0, 0.4], V).entropy_production())

    expected = derivative(lambda V: oracles.chain_phi(3, np.array([0.3, 0.4]), V).sum(), 0.5)
    assert jax.grad(total)(0.5) == pytest.approx(expected, rel=1e-9)


def test_a_caller_s_own_optimisation_level_is_kept(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")
    assert compiler_options() == {"xla_backend_optimization_level": 1}
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=3")
    assert compiler_options() == {}
