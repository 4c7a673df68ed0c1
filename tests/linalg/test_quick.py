"""The quick attempts on their own, where no fallback can cover for them."""

from functools import partial

import jax
import numpy as np
import pytest
import scipy.linalg

from jaxou.linalg import quick_doubling
from jaxou.linalg.equations import solve
from jaxou.linalg.fallback import RETRY, quick_form

from marks import slow_but
from oracles import assert_close, backward_error, by_kronecker, gaussian, stable

QUICK = quick_form("auto")


@pytest.mark.parametrize("N", slow_but([1, 3, 12, 13, 20, 21, 33, 65, 193], 3, 13, 21))
def test_every_layout_and_block_width_solves_both_signs(rng, N):
    a, q = stable(rng, N, (2,)) * np.array([1, -1])[:, None, None], gaussian(rng, (2, N, N))
    x, status, residual = solve(a, None, q, method=QUICK)
    assert not status.any()
    assert backward_error(a, a.mT, q, x).max() < 2e-15
    assert residual.max() < 2e-15


@pytest.mark.parametrize("shape", slow_but([(5, 3), (3, 22)], (5, 3)))
def test_the_adjoint_solves_with_the_transposed_inverses(rng, shape):
    a, b = (stable(rng, n, complex_=True) for n in shape)
    q, weight = gaussian(rng, (2, *shape), True)
    _, pull = jax.vjp(lambda q: solve(a, b, q, method=QUICK).value, q)
    assert_close(pull(weight)[0], scipy.linalg.solve_sylvester(a.T, b.T, weight), 1e-13)


def test_a_gradient_inverts_only_once(rng, monkeypatch):
    calls, transform = [], quick_doubling.transform
    monkeypatch.setattr(quick_doubling, "transform", lambda *x: calls.append(x) or transform(*x))
    jax.clear_caches()
    gradient = jax.grad(lambda a: solve(a, None, np.eye(7), method="auto").value.sum())
    jax.eval_shape(gradient, stable(rng, 7))
    assert len(calls) == 1


def test_an_unstable_matrix_is_passed_on_even_with_nothing_to_solve(rng):
    """Near minus the identity, the shift cancels the diagonal."""
    spread = np.geomspace(1e-12, 1, 200)[:, None, None]
    a = spread * gaussian(rng, (200, 3, 3)) / 10 - np.eye(3)
    solution = jax.jit(partial(solve, method=QUICK, stable=True))(a, None, 0 * a)
    assert (solution.status == RETRY).all()


@pytest.mark.parametrize("method", ["schur", "kronecker"])
@pytest.mark.parametrize("shape", slow_but([(5, None), (12, None), (12, 5), (3, 11)], (12, 5)))
def test_a_direct_method_takes_only_the_well_behaved_items(rng, method, shape):
    n, m = shape
    a, q = gaussian(rng, (6, n, n)), gaussian(rng, (6, n, m or n))
    b = None if m is None else gaussian(rng, (6, m, m))
    units = np.geomspace(1, 1e3, n)
    a[2] *= units[:, None] / units
    a[3, 0, 0], q[4, 0, 0] = np.nan, np.inf
    q[5] *= 1e-200
    x, status, _ = solve(a, b, q, method=quick_form(method))
    np.testing.assert_array_equal(status, [0, 0, RETRY, RETRY, RETRY, RETRY])
    assert_close(x[:2], by_kronecker(a[:2], (a.mT if b is None else b)[:2], q[:2]), 1e-11)


def test_a_derivative_in_doubt_is_nan(rng):
    """Its norm underflows, so nothing can vouch for it."""
    a, q, weight = stable(rng, 3), gaussian(rng, (3, 3)), gaussian(rng, (3, 3))
    _, pull = jax.vjp(lambda q: solve(a, None, q, method=QUICK).value, q)
    assert np.isnan(pull(1e-200 * weight)[0]).all()
    assert_close(pull(weight)[0], scipy.linalg.solve_continuous_lyapunov(a.T, weight), 1e-13)
