"""Values, types and batches of the public solvers."""

import re

import jax
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse

from jaxou import solve_lyapunov, solve_sylvester

from marks import slow_but
from oracles import METHODS, assert_close, backward_error, by_kronecker, gaussian, stable

TOLERANCE = {np.float64: 1e-14, np.complex128: 1e-14, np.float32: 6e-6, np.complex64: 6e-6}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("N", "dtype"), [(1, np.float64), (2, np.complex128), (9, np.float32)])
def test_lyapunov_matches_scipy(rng, method, N, dtype):
    complex_ = np.issubdtype(dtype, np.complexfloating)
    a = stable(rng, N, (6,), complex_).astype(dtype)
    a[3:] *= -1  # the control engineer's sign
    q = gaussian(rng, (6, N, N), complex_).astype(dtype)
    q[0] += q[0].conj().T
    x, status, residual = solve_lyapunov(a, q, method=method, full_output=True)
    assert x.dtype == dtype
    assert not status.any()
    a, q = a.astype(complex), q.astype(complex)
    assert backward_error(a, a.conj().mT, q, x).max() < TOLERANCE[dtype]
    assert residual.max() < TOLERANCE[dtype]
    expected = [scipy.linalg.solve_continuous_lyapunov(*pair) for pair in zip(a, q, strict=True)]
    assert_close(x, expected, 30 * TOLERANCE[dtype])
    np.testing.assert_array_equal(x[0], x[0].conj().T)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("n", "m", "dtype"), [(3, 1, np.float64), (4, 7, np.complex64)])
def test_rectangular_sylvester_broadcasts(rng, method, n, m, dtype):
    complex_ = np.issubdtype(dtype, np.complexfloating)
    a, b = stable(rng, n, (2, 1), complex_).astype(dtype), stable(rng, m, (3,)).astype(dtype)
    q = gaussian(rng, (n, m), complex_).astype(dtype)
    x, status, residual = solve_sylvester(a, b, q, method=method, full_output=True)
    assert (x.dtype, status.shape, residual.shape) == (dtype, (2, 3), (2, 3))
    assert_close(x, by_kronecker(a, b, q), 30 * TOLERANCE[dtype])
    assert backward_error(a.astype(complex), b, q, x).max() < TOLERANCE[dtype]


@pytest.mark.parametrize(("method", "N"), [*((method, 3) for method in METHODS), ("auto", 6)])
def test_a_large_odd_batch_matches_numpy_row_by_row(rng, method, N):
    a, q = stable(rng, N, (20_001,)), gaussian(rng, (20_001, N, N))
    expected = by_kronecker(a, a.mT, q)
    x = jax.jit(jax.vmap(lambda a, q: solve_lyapunov(a, q, method=method)))(a, q)
    assert (abs(x - expected).max(axis=(1, 2)) < 1e-12 * abs(expected).max(axis=(1, 2))).all()


def test_auto_falls_back_for_the_items_that_need_it(rng):
    a, q = stable(rng, 6, (300,)), gaussian(rng, (300, 6, 6))
    mixed = np.arange(300) % 7 == 3
    a[mixed] = gaussian(rng, (mixed.sum(), 6, 6)) + np.diag([5, 5, 5, -9, -9, -9])
    alone = solve_lyapunov(a, q, method="doubling", full_output=True)
    np.testing.assert_array_equal(alone.status != 0, mixed)
    for solve in (solve_lyapunov, jax.jit(solve_lyapunov)):
        assert backward_error(a, a.mT, q, solve(a, q)).max() < 1e-14


def test_vmap_lengthens_the_batch_of_one_kernel():
    a = np.ones((5, 7, 3, 3))
    text = str(jax.make_jaxpr(jax.vmap(jax.vmap(solve_lyapunov)))(a, a))
    assert re.findall(r"(f64\[[\d,]*\]) \S+ \S+ = jaxou_solve", text) == ["f64[5,7,3,3]"]


@pytest.mark.slow
def test_vmap_over_one_argument_and_an_inner_axis(rng):
    a, b, q = stable(rng, 2), stable(rng, 2, (4,)), gaussian(rng, (4, 2, 5, 2))
    x = jax.vmap(solve_sylvester, in_axes=(None, None, 2))(a, b, q)
    assert_close(x, by_kronecker(a, b, np.moveaxis(q, 2, 0)), 1e-13)


@pytest.mark.parametrize("method", slow_but(["auto", "schur", "doubling"], "schur"))
@pytest.mark.parametrize(
    ("name", "tolerance"), [("build", 5e-12), ("pde", 2e-14), ("CDplayer", 1e-12)]
)
def test_slicot_gramians(outside_data, method, name, tolerance):
    data = scipy.io.loadmat(outside_data / "slicot" / f"{name}.mat", spmatrix=False)
    A, B, C, S, R = (scipy.sparse.csr_array(data[key]).toarray().astype(float) for key in "ABCSR")
    P = solve_lyapunov(data["A"], -B @ B.T, method=method)
    Q = solve_lyapunov(data["A"].T, -C.T @ C, method=method)
    assert backward_error(A, A.T, -B @ B.T, P) < 1e-14
    assert backward_error(A.T, A, -C.T @ C, Q) < 1e-14
    assert_close(P, S.T @ S, tolerance)
    assert_close(Q, R.T @ R, 1e-10)
    hankel = np.sort(np.sqrt(abs(np.linalg.eigvals(P @ Q))))[::-1]
    np.testing.assert_allclose(hankel[:3], data["hsv"][:3, 0], rtol=1e-8)


def test_kronecker_on_a_slicot_benchmark(outside_data):
    data = scipy.io.loadmat(outside_data / "slicot" / "build.mat", spmatrix=False)
    P = solve_lyapunov(data["A"], -data["B"] @ data["B"].T, method="kronecker")
    assert_close(P, (data["S"].T @ data["S"]).toarray(), 5e-12)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "container",
    [np.ndarray.tolist, lambda x: x.astype(np.uint8), np.matrix, scipy.sparse.csr_matrix],
)
def test_odd_containers(container):
    x = solve_lyapunov(container(np.array([[1, 1], [0, 1]])), container(200 * np.eye(2, dtype=int)))
    assert x.dtype == np.float64
    assert_close(x, [[150, -50], [-50, 100]], 1e-15)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(0, 0), (0, 3, 3), (2, 0, 0)])
def test_empty_input(method, shape):
    x, status, _ = solve_lyapunov(np.zeros(shape), np.zeros(shape), method=method, full_output=True)
    assert (x.shape, status.shape) == (shape, shape[:-2])


def test_floating_arrays_decide_the_precision():
    def dtype(a, q):
        return jax.eval_shape(lambda: solve_lyapunov(a, q, method="doubling")).dtype

    single = np.ones((1, 1), np.float32)
    assert dtype(single, [[1.0]]) == dtype(single, np.array([[1]])) == np.float32
    assert dtype(single, np.ones((1, 1))) == dtype([[1]], [[1]]) == np.float64
    assert dtype(single, [[1j]]) == np.complex64


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        ((np.ones((2, 3)), np.eye(2)), {}, ValueError, r"a must be square.*\(2, 3\)"),
        ((np.eye(2), np.eye(3)), {}, ValueError, r"q must have shape \(..., 2, 2\)"),
        ((np.ones((2, 1, 1)), np.ones((3, 1, 1))), {}, ValueError, r"a has \(2,\), q has \(3,\)"),
        (([[1, 2], [3]], np.eye(2)), {}, ValueError, "a must be a rectangular"),
        ((np.eye(2), "eye"), {}, TypeError, "q must be a number"),
        ((None, np.eye(2)), {}, TypeError, "a must be a number"),
        ((np.eye(2), np.eye(2)), {"method": "shur"}, ValueError, "Did you mean 'schur'"),
        ((np.eye(1500),) * 2, {"method": "kronecker"}, ValueError, "needs 40.6 TB.*'doubling'"),
    ],
)
def test_wrong_arguments_are_named(arguments, options, error, message):
    with pytest.raises(error, match=message):
        solve_lyapunov(*arguments, **options)
