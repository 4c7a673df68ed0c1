"""Inputs on which other solvers go wrong, and how failures are reported."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxou import SolveError, SolveWarning, Status, solve_lyapunov, solve_sylvester

from oracles import DENSE, METHODS, assert_close, by_kronecker, gaussian, spin_friction, stable

I2 = np.eye(2)
CASES = {
    "very large": (1e-3 * I2, 1e300 * I2, 5e302 * I2),
    "very small": (1e-9 * I2, I2, 5e8 * I2),
    "both huge": (1e300 * I2, 1e308 * I2, 5e7 * I2),
    "both tiny": (1e-300 * I2, 1e-305 * I2, 5e-6 * I2),
    "defective": ([[1, 1], [0, 1]], I2, [[0.75, -0.25], [-0.25, 0.5]]),
    "rank-deficient q": (np.diag([1, 2]), np.diag([1, 0]), np.diag([0.5, 0])),
    "zero q": ([[1, 1], [0, 1]], 0 * I2, 0 * I2),
    "stiff": (np.diag([1e-12, 1]), I2, np.diag([5e11, 0.5])),
    "hardly damped": ([[1e-7, 1], [-1, 1e-7]], I2, 5e6 * I2),
    "complex q": ([[-1, 2], [-2, -1]], np.diag([2 + 0j, 1]), [[-0.8, 0.1], [0.1, -0.7]]),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", CASES)
def test_known_answers(method, case):
    a, q, expected = CASES[case]
    assert_close(solve_lyapunov(a, q, method=method), expected, 1e-14)


@pytest.mark.parametrize("method", METHODS)
def test_badly_scaled_units_keep_every_entry(rng, method):
    a, q, units = stable(rng, 5), np.eye(5), 10.0 ** np.array([-12, -6, 0, 5, 9])
    x = solve_lyapunov(units[:, None] * a / units, np.outer(units, units) * q, method=method)
    assert_close(x / np.outer(units, units), by_kronecker(a, a.T, q), 1e-13)


@pytest.mark.parametrize("method", ["auto", "kronecker", "schur"])
def test_mixed_spectrum(method):
    x = solve_lyapunov(np.diag([1, -3]), np.ones((2, 2)), method=method)
    assert_close(x, [[1 / 2, -1 / 2], [-1 / 2, -1 / 6]], 1e-15)


def test_doubling_takes_sides_of_very_different_sizes(rng):
    a, b, q = stable(rng, 4), stable(rng, 3), gaussian(rng, (4, 3))
    sizes = np.array([1e-100, 1e-35, 1e35, 1e100])[:, None, None]
    x = jax.jit(lambda a: solve_sylvester(a, b, q, method="doubling"))(sizes * a)
    for item, expected in zip(x, by_kronecker(sizes * a, b, q), strict=True):
        assert_close(item, expected, 1e-13)


def test_doubling_refuses_a_mixed_spectrum_and_names_the_remedy():
    with pytest.raises(SolveError, match=r"imaginary axis. Try method='auto'$"):
        solve_lyapunov(np.diag([1, -3]), np.ones((2, 2)), method="doubling")


@pytest.mark.parametrize("method", METHODS)
def test_no_solution(method):
    with pytest.raises(SolveError, match="singular") as caught:
        solve_sylvester(I2, -I2, I2, method=method)
    assert pickle.loads(pickle.dumps(caught.value)).status is Status.SINGULAR
    solution = solve_sylvester(I2, -I2, I2, method=method, full_output=True)
    assert np.isnan(solution.value).all()
    assert "status=SINGULAR" in repr(solution)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("N", [2, 5])
@pytest.mark.slow
def test_singular_up_to_round_off_is_never_accepted(rng, method, N):
    """A zero eigenvalue, an undamped pair and a nilpotent block, each in 100 random bases."""
    blocks = [np.diag([0.0, 1]), [[0, 1], [-1, 0]], [[0, 1], [0, 0]]]
    a = np.tile(np.eye(N), (3, 100, 1, 1))
    a[..., :2, :2] = np.array(blocks)[:, None]
    basis = gaussian(rng, a.shape)
    a = basis @ a @ np.linalg.inv(basis)
    assert solve_lyapunov(a, np.eye(N), method=method, full_output=True).status.all()


@pytest.mark.parametrize("method", DENSE)
def test_far_from_normal_is_right_or_refused(rng, method):
    """The solution grows as (2K)^2N along a one-way chain, whose recursion (eq. 4.31) is exact."""
    borderline = np.linspace(0.93, 1.05, 8 if method == "kronecker" else 1000)
    N, couplings = 24, np.array([0.4, 0.7, *borderline, 1.5, 2.0, 4.0])
    S = np.zeros((len(couplings), N + 1, N + 1))
    for m, n in np.ndindex(N, N):
        S[:, m + 1, n + 1] = couplings * (S[:, m, n + 1] + S[:, m + 1, n]) + (m == n)
    U = np.linalg.qr(gaussian(rng, (N, N)))[0]
    a = np.array([U @ spin_friction(N, K, 1.0, ring=False) @ U.T for K in couplings])
    x, status, _ = solve_lyapunov(a, 2 * np.eye(N), method=method, full_output=True)
    assert not status[:2].any()
    assert status[-2:].all()
    for item in np.flatnonzero(status == 0):
        assert_close(x[item], U @ S[item, 1:, 1:] @ U.T, 1e-4)


@pytest.mark.parametrize(
    ("a", "q", "status"),
    [
        ([[1, np.nan], [0, 1]], I2, Status.NOT_FINITE),
        (I2, [[np.inf, 0], [0, 1]], Status.NOT_FINITE),
        (np.ma.masked_equal(I2, 0), I2, Status.NOT_FINITE),
        (1e-10 * I2, 1e300 * I2, Status.OVERFLOW),
        (0 * I2, I2, Status.SINGULAR),
    ],
)
@pytest.mark.parametrize("method", METHODS)
def test_the_cause_is_named(method, a, q, status):
    with pytest.raises(SolveError) as caught:
        solve_lyapunov(a, q, method=method)
    assert caught.value.status is status


def test_a_batch_warns_once_with_counts():
    a = np.array([I2, 0 * I2, np.nan * I2, 0 * I2])
    with pytest.warns(SolveWarning, match="3 of 4 .* 1 NOT_FINITE, 2 SINGULAR") as caught:
        x = solve_lyapunov(a, I2)
    assert [warning.filename for warning in caught] == [__file__]
    np.testing.assert_array_equal(x[0], I2 / 2)
    assert np.isnan(x[1:]).all()


def test_a_traced_failure_is_nan():
    assert np.isnan(jax.jit(lambda: solve_lyapunov(0 * I2, I2, method="schur"))()).all()


def test_a_failed_item_leaves_a_shared_gradient_alone():
    def total(scale):
        a = jnp.array([2 * I2, 0 * I2, I2]) * scale + jnp.array([0, 0, np.nan])[:, None, None]
        return jnp.nansum(solve_lyapunov(a, scale**2 * I2, method="schur"))

    assert jax.jit(jax.grad(total))(3.0) == pytest.approx(0.5)
