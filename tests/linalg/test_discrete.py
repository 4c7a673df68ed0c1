"""`solve_discrete_lyapunov`."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

from jaxou import SolveError, SolveWarning, Status, solve_discrete_lyapunov

from marks import slow_but
from oracles import METHODS, assert_close, derivative, gaussian


def contracting(rng, shape, complex_=False):
    a = gaussian(rng, shape, complex_)
    return 0.8 * a / abs(np.linalg.eigvals(a)).max(axis=-1)[..., None, None]


@pytest.mark.parametrize("method", slow_but(METHODS, "auto"))
@pytest.mark.parametrize(
    ("N", "dtype", "tolerance"), [(3, np.float64, 1e-13), (6, np.complex64, 1e-4)]
)
def test_a_broadcast_batch_matches_scipy(rng, method, N, dtype, tolerance):
    complex_ = np.issubdtype(dtype, np.complexfloating)
    a = contracting(rng, (5, 1, N, N), complex_).astype(dtype)
    q = gaussian(rng, (2, N, N), complex_).astype(dtype)
    q[0] += q[0].conj().T
    x = solve_discrete_lyapunov(a, q, method=method)
    assert x.dtype == dtype
    for i, j in np.ndindex(5, 2):
        expected = scipy.linalg.solve_discrete_lyapunov(a[i, 0].astype(complex), q[j])
        assert_close(x[i, j], expected, tolerance)
    np.testing.assert_array_equal(x[:, 0], x[:, 0].conj().mT)


@pytest.mark.parametrize("method", METHODS)
def test_known_answers_and_causes(method):
    def solve(a, q=((1, 1), (1, 1))):
        return solve_discrete_lyapunov(a, q, method=method)

    assert_close(solve(np.zeros((2, 2))), np.ones((2, 2)), 0)
    assert_close(solve([[0, 1e100], [0, 0]]), [[1e200, 1], [1, 1]], 1e-15)
    slow = 1 - 2.0**-40
    assert solve(np.diag([-slow, 0]))[0, 0] == pytest.approx(2.0**40 / (1 + slow), rel=1e-14)
    for singular in (np.eye(2), [[0, 1], [-1, 0]], np.diag([-1, 0.5])):
        with pytest.raises(SolveError, match="times the conjugate of one is 1") as caught:
            solve(singular)
        assert caught.value.status is Status.SINGULAR
    if method == "doubling":
        with pytest.raises(SolveError, match="inside the unit circle"):
            solve(np.diag([2, 0.25]))
    else:
        assert_close(solve(np.diag([2, 0.25])), [[-1 / 3, 2], [2, 16 / 15]], 1e-15)


@pytest.mark.parametrize("complex_", slow_but([False, True], True))
def test_first_and_second_derivatives(rng, complex_):
    a = contracting(rng, (3, 3), complex_) / 2
    q, da, dq, weight = gaussian(rng, (4, 3, 3), complex_) / 3

    def loss(a, q):
        return (weight * solve_discrete_lyapunov(a, q, method="doubling")).real.sum()

    def reference(t):
        return (weight * scipy.linalg.solve_discrete_lyapunov(a + t * da, q + t * dq)).real.sum()

    def along(gradients):
        return (gradients[0] * da + gradients[1] * dq).real.sum()

    both = jax.jit(lambda *x: jax.jvp(jax.value_and_grad(loss, (0, 1)), *x))
    (_, gradients), (slope, curvatures) = both((a, q), (da, dq))
    assert [slope, along(gradients)] == pytest.approx([derivative(reference, 0.0)] * 2, rel=1e-9)
    second = derivative(lambda t: derivative(reference, t), 0.0)
    assert along(curvatures) == pytest.approx(second, rel=1e-7)


def butterworth(order, cutoff):
    """The companion matrix of a low-pass filter, and noise on its first variable."""
    a = np.eye(order, k=1)
    a[:, 0] = -scipy.signal.butter(order, cutoff)[1][1:]
    return a, np.diag(np.eye(order)[0])


@pytest.mark.parametrize("cutoff", [0.02, 0.012])
@pytest.mark.parametrize("phase", [1, 1j])
def test_a_narrow_filter(cutoff, phase):
    a, q = butterworth(8, cutoff)
    with mpmath.workdps(80):
        power, exact = mpmath.matrix(a), mpmath.matrix(q)
        for _ in range(20):
            power, exact = power * power, exact + power * exact * power.T
    assert_close(solve_discrete_lyapunov(phase * a, q), np.array(exact.tolist(), float), 1e-13)


@pytest.mark.parametrize(
    ("dtype", "method", "advice"),
    [
        (np.float64, "auto", ""),
        (np.float64, "schur", "method='auto'"),
        (np.float32, "auto", "float64"),
    ],
)
def test_a_refusal_advises_only_settings_that_are_not_in_use(dtype, method, advice):
    a = np.array([[1 - 32 * np.finfo(dtype).eps]], dtype)
    with pytest.raises(SolveError, match="round-off in a changes the leading digits") as refusal:
        solve_discrete_lyapunov(a, a, method=method)
    assert str(refusal.value).partition(". Try ")[2] == advice


def test_a_failed_item_stays_alone():
    def solve(scale):
        a = jnp.array([0.5, 1, np.nan])[:, None, None]
        return solve_discrete_lyapunov(a, [[scale]], method="doubling")

    with pytest.warns(SolveWarning, match="1 NOT_FINITE, 1 SINGULAR"):
        np.testing.assert_allclose(solve(3.0).ravel(), [4, np.nan, np.nan], 1e-15)
    assert jax.jit(jax.grad(lambda x: jnp.nansum(solve(x))))(3.0) == pytest.approx(4 / 3)
