"""S, Q and Φ from B and D, as one JAX primitive with its derivative rules.

currents.py and entropy.py in this folder explain the methods.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxou.base.status import Solution, exact, tangent_of
from jaxou.linalg import matrices as mx
from jaxou.linalg.batched import matmul
from jaxou.linalg.cholesky import factor
from jaxou.linalg.equations.primitive import solve_tangent
from jaxou.linalg.options import check_kronecker_memory, kronecker_unknowns
from jaxou.stationary import portable
from jaxou.stationary.derivatives import NearEquilibrium
from jaxou.stationary.options import Quantity, StationaryRequest
from jaxou.transforms.linear import evaluated_by
from jaxou.transforms.primitives import Results, define_kernel
from jaxou.transforms.promotion import standard_promotion


class ProcessArrays(NamedTuple):
    """The arrays that define a process for the kernel, all with one batch shape."""

    B: Array
    D: Array
    parity: Array | None = None
    A: Array | None = None
    """A model's own (B D − D Bᵀ)/2, which rounding B and D would spoil near equilibrium."""


def solve_stationary(quantity: Quantity, method: str, system: ProcessArrays) -> Solution:
    """Compute one quantity, differentiably to any order. The status also checks B and D."""
    if system.B.size == 0:
        batch = system.B.shape[:-2]
        empty = jnp.zeros(batch, system.B.dtype) if quantity == Quantity.ENTROPY else system.B
        return exact(empty, jnp.zeros(batch, jnp.int8))
    if method == "kronecker":
        check_kronecker_memory(kronecker_unknowns(system.B.shape, True), system.B.dtype)
    return _solve(StationaryRequest(method, quantity, system.A is not None), system)


def _results(B: Array, D: Array, *third: Array, options: StationaryRequest) -> Results:
    matrix, number = (B.shape[-2:], B.dtype), ((), B.dtype)
    values: dict[Quantity, Results] = {
        Quantity.ENTROPY: [number],
        Quantity.ENTROPY_GRADIENT: [number] + [matrix] * (2 + options.is_model),
    }
    return [*values.get(options.quantity, [matrix]), ((), np.int8), number]


_kernel = define_kernel("stationary", (2, 2, 2), _results, portable.compute)


def run_kernel(request: StationaryRequest, system: ProcessArrays) -> Sequence[Array]:
    """The kernel's own results, with no derivative rule and no refinement of the gradient."""
    B, D, parity, A = system
    wanted = None if request.quantity == Quantity.COVARIANCE else A
    third = wanted if parity is None else parity[..., None, :]
    return _kernel(B, D, *([] if third is None else [third]), options=request)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(request: StationaryRequest, system: ProcessArrays) -> Solution:
    return Solution(*run_kernel(request, system))


@_solve.defjvp
@standard_promotion
def _solve_jvp(
    request: StationaryRequest, primals: tuple[ProcessArrays], tangents: tuple[ProcessArrays]
) -> tuple[Solution, Solution]:
    (system,), (change,) = primals, tangents
    if request.quantity == Quantity.ENTROPY:
        solution, gradient = _with_gradient(request, system)
        return solution, tangent_of(solution, _slope(request, system, solution, gradient, change))

    solution, B, dB = _solve(request, system), system.B, change.B
    D, dD = mx.symmetric_part(system.D), mx.symmetric_part(change.D)
    if request.quantity == Quantity.CURRENT:
        covariance = partial(_solve, request._replace(quantity=Quantity.COVARIANCE))
        S, dS = jax.jvp(lambda system: covariance(system).value, primals, tangents)
        B, dB = (mx.even_part(m, system.parity) for m in (B, dB))
        return solution, tangent_of(solution, matmul(dB, S) + matmul(B, dS) - dD)

    # S and Q solve B X + X Bᵀ = 2D and 2A.
    if request.quantity == Quantity.COVARIANCE:
        part, source = mx.symmetric_part, dD
    else:
        part = mx.antisymmetric_part
        source = matmul(dB, D) + matmul(B, dD) if change.A is None else change.A
    if request.quantity != Quantity.SKEW:
        source = 2 * part(source - matmul(dB, solution.value))
        source = solve_tangent(B, None, source, request.options)
    return solution, tangent_of(solution, part(source))


def _matrices(system: ProcessArrays) -> list[Array]:
    return [m for m in (system.B, system.D, system.A) if m is not None]


def _along(gradient: list[Array], change: list[Array]) -> Array:
    """The change of Φ for a change of the matrices, to first order."""
    return reduce(jnp.add, map(mx.inner, gradient, change))


def _slope(
    request: StationaryRequest,
    system: ProcessArrays,
    solution: Solution,
    gradient: list[Array],
    change: ProcessArrays,
) -> Array:
    """The same, and in forward mode with more digits where they would cancel."""
    moved = _matrices(change)
    if request.is_model:
        return _along(gradient, moved)
    at, phi, fixed = lax.stop_gradient((system, solution.value, gradient))
    return evaluated_by(
        lambda moved: [_along(gradient, moved)],
        lambda moved: [_near_equilibrium(request, at, phi, fixed).slope(fixed, moved)],
        lambda weight: [m * weight[0][..., None, None] for m in fixed],
        moved,
    )[0]


def _near_equilibrium(
    request: StationaryRequest, system: ProcessArrays, phi: Array, gradient: list[Array]
) -> NearEquilibrium:
    return NearEquilibrium.of(request.method, _matrices(system), system.parity, phi, gradient)


_Gradient = tuple[Solution, list[Array]]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_gradient(request: StationaryRequest, system: ProcessArrays) -> _Gradient:
    """Φ, and its derivatives by B, by D and by a model's A."""
    results = run_kernel(request._replace(quantity=Quantity.ENTROPY_GRADIENT), system)
    phi, *gradient, status, residual = results
    if system.parity is not None:  # without one, the kernel's formula in A has no cancellation
        gradient = _near_equilibrium(request, system, phi, gradient).gradient(gradient)
    return Solution(phi, status, residual), gradient


@_with_gradient.defjvp
@standard_promotion
def _with_gradient_jvp(
    request: StationaryRequest, primals: tuple[ProcessArrays], tangents: tuple[ProcessArrays]
) -> tuple[_Gradient, _Gradient]:
    """Differentiate the gradient, using Φ = tr(Fᵀ D⁺ J).

    F may be B_even. But with F = A D⁻¹ or F = J S⁻¹, both factors vanish at equilibrium, and the
    terms do not cancel near it.
    """

    def phi(system: ProcessArrays) -> tuple[Array, Array]:
        def get(quantity: Quantity) -> Array:
            return _solve(request._replace(quantity=quantity), system).value

        noise, force = factor(system.D), mx.even_part(system.B, system.parity)
        if system.parity is None:
            J, A = (
                get(Quantity.IRREVERSIBILITY),
                get(Quantity.SKEW) if system.A is None else system.A,
            )
            force = mx.choose(noise.definite, matmul(A, noise.inverse), force)
        else:
            J, state = get(Quantity.CURRENT), factor(get(Quantity.COVARIANCE))
            force = mx.choose(state.definite, matmul(J, state.inverse), force)
        same = noise.definite if system.parity is None else state.definite
        return (matmul(noise.inverse, force) * J).sum(), same

    def slopes(matrices: list[Array], parity: Array | None) -> tuple[list[Array], Array]:
        def of_matrices(matrices: list[Array]) -> tuple[Array, Array]:
            B, D, *A = matrices
            return phi(ProcessArrays(B, D, parity, A[0] if A else None))

        return jax.grad(of_matrices, has_aux=True)(matrices)

    (system,), moved = primals, _matrices(*tangents)
    solution, gradient = _with_gradient(request, system)
    own, linear, same = jax.linearize(
        partial(slopes, parity=system.parity), _matrices(system), has_aux=True
    )
    if system.parity is None:
        curvature = linear(moved)
    else:
        near = _near_equilibrium(request, system, solution.value, gradient)
        near = near._replace(wanted=near.wanted & same)

        def accurate(moved: list[Array]) -> list[Array]:  # a Hessian is its own transpose
            return near.curvature(linear(moved), moved)

        curvature = evaluated_by(linear, accurate, accurate, moved)
    # With F = B_even and a singular D, this formula differs from the kernel's in the directions in
    # which Φ becomes infinite. Those enter a second derivative along a curved path, so both orders
    # need the same formula.
    gradient = [mx.choose(same, *pair) for pair in zip(gradient, own, strict=True)]
    return (solution, gradient), (tangent_of(solution, _along(gradient, moved)), curvature)
