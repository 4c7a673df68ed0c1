"""Forward, reverse and second derivatives, against differences of NumPy solutions."""

import jax
import numpy as np
import pytest

from jaxou import solve_lyapunov, solve_sylvester

from marks import slow_but
from oracles import METHODS, assert_close, by_kronecker, derivative, gaussian, stable


def awkward(rng, N, complex_):
    """A generic matrix, one with a repeated eigenvalue, and a single Jordan block."""
    return np.array([stable(rng, N, (), complex_, gap=1), np.eye(N), np.eye(N) + np.eye(N, k=1)])


@pytest.mark.parametrize("method", slow_but(METHODS, "doubling"))
@pytest.mark.parametrize("equation", ["real Sylvester", "complex Lyapunov"])
def test_all_orders_and_modes_in_every_argument(rng, method, equation):
    complex_ = equation.startswith("complex")
    a = awkward(rng, 5, complex_)
    if complex_:
        solve, arguments = solve_lyapunov, (a, gaussian(rng, a.shape, True))
    else:
        solve, arguments = solve_sylvester, (a, awkward(rng, 2, False), gaussian(rng, (3, 5, 2)))
    tangents = tuple(gaussian(rng, x.shape, complex_) / 3 for x in arguments)
    weight = gaussian(rng, arguments[-1].shape, complex_)

    def loss(arguments):
        return (weight * solve(*arguments, method=method)).real.sum()

    def reference(t, only=None):
        pairs = enumerate(zip(arguments, tangents, strict=True))
        a, *b, q = (x + t * dx * (only in (None, i)) for i, (x, dx) in pairs)
        return (weight * by_kronecker(a, b[0] if b else a.conj().mT, q)).real.sum()

    def along(gradients):
        return [(g * dx).real.sum() for g, dx in zip(gradients, tangents, strict=True)]

    (_, gradients), (slope, curvatures) = jax.jit(lambda *x: jax.jvp(jax.value_and_grad(loss), *x))(
        (arguments,), (tangents,)
    )
    each = [derivative(lambda t, i=i: reference(t, i), 0.0) for i in range(len(arguments))]
    np.testing.assert_allclose(along(gradients), each, rtol=1e-9)
    assert slope == pytest.approx(sum(each), rel=1e-9)
    second = derivative(lambda t: derivative(reference, t), 0.0)
    assert sum(along(curvatures)) == pytest.approx(second, rel=1e-7)


@pytest.mark.parametrize("outer", slow_but([jax.jacfwd, jax.jacrev], jax.jacfwd))
@pytest.mark.parametrize("inner", slow_but([jax.jacfwd, jax.jacrev], jax.jacrev))
def test_second_derivative_of_a_jordan_block_in_closed_form(outer, inner):
    def corner(s):  # equals 1/(2s) + 1/(4s³)
        return solve_lyapunov([[s, 1], [0, s]], np.eye(2), method="doubling")[0, 0]

    assert jax.jit(outer(inner(corner)))(2.0) == pytest.approx(1 / 2**3 + 3 / 2**5, rel=1e-13)


def test_a_status_can_ride_along_with_a_jacobian():
    def solve(q):
        solution = solve_lyapunov([[4.0]], q, method="doubling", full_output=True)
        return solution.value, solution.status

    jacobian, status = jax.jacfwd(solve, has_aux=True)(np.ones((1, 1)))
    assert_close(jacobian, [[[[1 / 8]]]], 1e-15)
    assert status == 0


@pytest.mark.slow
def test_gradient_through_the_fallback(rng):
    a, q = np.diag([1.0, 2, 4, -7, -9]) + gaussian(rng, (5, 5)) / 5, gaussian(rng, (5, 5))
    da = gaussian(rng, (5, 5))
    gradient = jax.grad(lambda a: solve_lyapunov(a, q).sum())(a)
    expected = derivative(lambda a: by_kronecker(a, a.T, q).sum(), a, da)
    assert (gradient * da).sum() == pytest.approx(expected, rel=1e-9)
