"""Every layout of the native solver. CI repeats this for each instruction set and with ASan."""

import jax
import numpy as np
import pytest
import scipy.linalg

from jaxou import Status, solve_discrete_lyapunov, solve_lyapunov, solve_sylvester
from jaxou.base import runtime
from jaxou.native.cpu import direct
from jaxou.native.task import Slot, Task

import systems
from oracles import METHODS, assert_close, backward_error, gaussian, stable

TYPES = [np.float64, np.float32, np.complex128, np.complex64]


def tolerance(dtype):
    return 45 * np.finfo(dtype).eps


def mixed_batch(rng, N, dtype, count=19):
    """Items that take every way through the kernel, with every symmetry of q."""
    complex_ = np.issubdtype(dtype, np.complexfloating)
    a, q = stable(rng, N, (count,), complex_), gaussian(rng, (count, N, N), complex_)
    q[::3] = q[::3] @ q[::3].conj().mT
    q[::3] += q[::3].conj().mT
    q[1::3] -= q[1::3].conj().mT
    units = np.geomspace(1, 1e4, N)
    a[2] *= units[:, None] / units
    a[3] = stable(rng, N, (), complex_, gap=np.finfo(dtype).eps ** 0.5)
    a[4] *= -1e10
    a[5] = np.diag(np.resize([3.0, -7.0], N)) + a[5] / 4
    a[6] = np.eye(N) + 8 * (np.eye(N)[::-1] * np.sign(np.arange(N) - (N - 1) / 2))  # it pivots
    a[7] = np.diag(np.arange(1.0, N + 1))
    q[7] = -0.0
    a[8, 0, -1], q[9, -1, 0], a[10] = np.nan, np.inf, 0
    failures = {8: Status.NOT_FINITE, 9: Status.NOT_FINITE, 10: Status.SINGULAR}
    return a.astype(dtype), q.astype(dtype), np.array([failures.get(k, 0) for k in range(count)])


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("N", [1, 2, 3, 4, 5, 7, 9, 14, 32, 33, 50])
def test_an_item_s_bits_do_not_depend_on_its_place_or_its_neighbours(rng, N, dtype):
    a, q, expected = mixed_batch(rng, N, dtype)
    whole = [np.asarray(x) for x in solve_lyapunov(a, q, full_output=True)]
    np.testing.assert_array_equal(whole[1], expected)
    wide, good = a.astype(complex), expected == 0
    good &= q.any(axis=(1, 2))
    assert backward_error(
        wide[good], wide[good].conj().mT, q[good], whole[0][good]
    ).max() < tolerance(dtype)
    assert np.isnan(whole[0][expected != 0]).all()

    def bits(arrays, items):
        return [np.asarray(x)[items].tobytes() for x in arrays]

    order = rng.permutation(len(a))
    assert bits(solve_lyapunov(a[order], q[order], full_output=True), ...) == bits(whole, order)
    for k in range(len(a)):
        assert bits(solve_lyapunov(a[k], q[k], full_output=True), ...) == bits(whole, k), k


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize(("n", "m"), [(1, 6), (3, 3), (13, 2), (5, 35)])
def test_rectangular_equations(rng, n, m, dtype, method):
    a, _, expected = mixed_batch(rng, n, dtype)
    a[4], a[5], a[10], expected[9:] = a[0], a[1], a[11], 0
    complex_ = np.iscomplexobj(a)
    b, q = stable(rng, m, (19,), complex_).astype(dtype), gaussian(rng, (19, n, m)).astype(dtype)
    b[-1, -1, 0], expected[-1] = -np.inf, Status.NOT_FINITE
    x, status, residual = solve_sylvester(a, b, q, method=method, full_output=True)
    np.testing.assert_array_equal(status, expected)
    good = expected == 0
    assert backward_error(a[good].astype(complex), b[good], q[good], x[good]).max() < tolerance(
        dtype
    )
    assert residual[good].max() < tolerance(dtype)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("N", [1, 2, 4, 11, 34])
def test_discrete_equations(rng, N, method):
    a, q = gaussian(rng, (2, 3, N, N), N == 11)
    a *= (np.array([0.3, 0.9, 0.999]) / abs(np.linalg.eigvals(a)).max(axis=1))[:, None, None]
    for x, *pair in zip(solve_discrete_lyapunov(a, q, method=method), a, q, strict=True):
        assert_close(x, scipy.linalg.solve_discrete_lyapunov(*pair), 1e-10)


@pytest.mark.parametrize("N", [2, 3, 5])
def test_every_length_of_the_last_group(rng, N):
    a, q = stable(rng, N, (17,)), gaussian(rng, (17, N, N))
    whole = np.asarray(solve_lyapunov(a, q))
    for count in range(17):
        np.testing.assert_array_equal(solve_lyapunov(a[:count], q[:count]), whole[:count])


def test_an_empty_batch_from_vmap():
    empty = np.zeros((0, 3, 3))
    assert jax.vmap(solve_lyapunov)(empty, empty).shape == (0, 3, 3)


def test_one_large_item_is_shared_among_threads(rng):
    a, q = gaussian(rng, (2, 301, 301)) / 17
    a += 1.5 * np.eye(301)
    for rhs in (q, q + q.T):
        x = solve_lyapunov(a, rhs)
        assert backward_error(a, a.T, rhs, x) < 1e-15
        np.testing.assert_array_equal(solve_lyapunov([a, a], rhs)[1], x)


def test_more_doubtful_items_than_are_solved_again_at_once(rng):
    B, D = systems.draw(systems.rotated, rng, 4, 40)
    few = np.asarray(solve_lyapunov(B, D, full_output=True).value)
    many = solve_lyapunov(np.tile(B, (1000, 1, 1, 1)), D, full_output=True).value
    np.testing.assert_array_equal(many, np.broadcast_to(few, many.shape))


def test_a_failed_allocation_is_an_error(monkeypatch):
    monkeypatch.setattr(runtime, "device_memory", lambda: 2**80)
    a = np.tile(np.eye(3001), (2, 1, 1))  # Kronecker's matrix would take 162 TB
    with pytest.raises(jax.errors.JaxRuntimeError, match="out of memory for the solver"):
        solve_lyapunov(a, a, method="kronecker")
    assert solve_lyapunov([[2.0]], [[1.0]]) == 0.25


@pytest.mark.parametrize("N", [2, 6])
def test_subnormal_numbers_where_they_are_not_flushed(rng, N):
    """XLA treats them as 0 on the CPU, but a GPU does not, and neither does a direct call."""
    a, q = stable(rng, N, (3,)), gaussian(rng, (3, N, N))
    q[0] *= 1e-310
    a[1], q[1] = 1e-310 * a[1], 1e-310 * q[1]
    q[2] = np.diag(np.resize([1, 1e-310], N))
    matrix, number = Slot((N, N), a.dtype), Slot((), a.dtype)
    results = matrix, Slot((), np.dtype(np.int8)), number
    x, status, _ = direct.run(Task("solve", (matrix, matrix), results, (0,) * 5), [a, q])
    assert not status.any()
    for k, (of_a, of_q) in enumerate([(0, 1030), (1030, 1030), (0, 0)]):
        expected = scipy.linalg.solve_continuous_lyapunov(
            np.ldexp(a[k], of_a), np.ldexp(q[k], of_q)
        )
        assert_close(np.ldexp(x[k], of_q - of_a), expected, 1e-9)
