"""The derivatives of Φ in twice the working precision, for the items that are near equilibrium.

At a distance δ from equilibrium, Φ is of order δ² and its gradient of order δ. But a change that
keeps the equilibrium, such as that of a spring, moves Φ only by δ², and the terms of order δ must
cancel. They do if S, the adjoint solution Y and their products are nearly exact. The rounding of
P = D⁺ J S⁺ does no harm, as long as every term uses the same P.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxou.linalg import matrices as mx
from jaxou.linalg import wide
from jaxou.linalg.batched import matmul
from jaxou.linalg.cholesky import factor
from jaxou.linalg.equations.compensated import Wide
from jaxou.linalg.equations.primitive import solve
from jaxou.linalg.options import EquationOptions, forward_tolerance
from jaxou.transforms.tiling import redo, share, take

_PASSES = 3  # one solve and two corrections
_Gradient = Callable[[Array, Array], list[Wide]]


class NearEquilibrium(NamedTuple):
    """A batch of processes, with a flag for those whose derivatives need more digits."""

    method: str
    matrices: list[Array]
    """B and D."""
    parity: Array | None
    wanted: Array

    @classmethod
    def of(
        cls,
        method: str,
        matrices: list[Array],
        parity: Array | None,
        phi: Array,
        gradient: list[Array],
    ) -> "NearEquilibrium":
        wanted = phi < forward_tolerance(phi.dtype) * _terms(gradient, matrices)
        return cls(method, *lax.stop_gradient((matrices, parity)), wanted)

    def gradient(self, plain: list[Array]) -> list[Array]:
        """Improve the derivatives by B and D, so that each entry is accurate by itself."""
        return self._replacing(plain, _rounded_gradient)

    def slope(self, gradient: list[Array], change: list[Array]) -> Array:
        """The change of Φ to first order, also where the gradient's entries cancel in it."""

        def exact(function: _Gradient, at: list[Array], change: list[Array]) -> Array:
            def row(*matrices: Array) -> Array:
                return jnp.stack(matrices, 1).reshape(len(at[0]), -1)

            return wide.row_products(row(*change), jax.tree.map(row, *function(*at))).high

        plain = jnp.asarray(sum(map(mx.inner, gradient, change)))
        better = self._replacing(plain, exact, change)
        # The kernel's formula does not invert S, and is the better one if S is ill-conditioned.
        agrees = abs(better - plain) <= mx.epsilon(plain) ** 0.6 * _terms(gradient, change)
        return jnp.where(agrees, better, plain)

    def curvature(self, plain: list[Array], change: list[Array]) -> list[Array]:
        """Improve the change of the gradient."""

        def exact(function: _Gradient, at: list[Array], change: list[Array]) -> Any:
            return jax.jvp(partial(_rounded_gradient, function), (at,), (change,))[1]

        return self._replacing(plain, exact, change)

    def _replacing(self, plain: Any, exact: Callable[..., Any], *more: Any) -> Any:
        """Replace the wanted items of `plain` by what `exact` gives, unless that overflows."""
        batch = self.wanted.shape
        given = self.matrices, self.parity, plain, more
        flat = jax.tree.map(lambda x: x.reshape(self.wanted.size, *x.shape[len(batch) :]), given)

        def improve(items: Array) -> Any:
            matrices, parity, plain, more = take(flat, items)
            better = exact(partial(_wide_gradient, self.method, parity), matrices, *more)
            return jax.tree.map(lambda x, y: jnp.where(jnp.isfinite(x), x, y), better, plain)

        results = redo(
            improve, share(flat[0][0], least=256, most=2**13), self.wanted.ravel(), flat[2]
        )
        return jax.tree.map(lambda x, like: x.reshape(like.shape), results, plain)


def _terms(gradient: list[Array], change: list[Array]) -> Array:
    return jnp.asarray(
        sum(abs(g * m).sum(mx.MATRIX) for g, m in zip(gradient, change, strict=True))
    )


def _rounded_gradient(function: _Gradient, at: list[Array]) -> list[Array]:
    return [m.rounded() for m in function(*at)]


@partial(jax.jit, static_argnums=0)
def _wide_gradient(method: str, parity: Array | None, B: Array, D: Array) -> list[Wide]:
    """The derivatives of Φ = tr(Jᵀ D⁺ J S⁺) by B and by D."""
    D, even = mx.symmetric_part(D), mx.even_part(B, parity)
    S = _lyapunov(method, B, Wide.of(D))
    J = _plus_product(Wide.of(-D), even, S).high
    M = matmul(J, factor(S.high).inverse)
    P = matmul(factor(D).inverse, M)
    Y = _lyapunov(method, B.mT, _plus_product(Wide.of(-matmul(M.mT, P) / 2), even.mT, Wide.of(P)))

    PS = _plus_product(Wide.of(jnp.zeros_like(P)), P, S)
    by_B = _plus_product(Wide(*(mx.even_part(m, parity) for m in PS)), -Y.high, S)
    by_B = by_B.plus(-matmul(Y.low, S.high))
    by_D = Y.plus(-P / 2).plus(-P.mT / 2).plus(-mx.symmetric_part(matmul(PS.high, P.mT)) / 2)
    return [Wide(2 * high, 2 * low) for high, low in (by_B, by_D)]


def _lyapunov(method: str, B: Array, half: Wide) -> Wide:
    """Solve B X + X Bᵀ = half + halfᵀ in twice the working precision."""

    def correct(X: Wide, _: None) -> tuple[Wide, None]:
        residual = Wide(*(m + m.mT for m in _plus_product(half, -B, X))).rounded()
        step = solve(B, None, residual, EquationOptions(method)).value
        return X.plus(mx.symmetric_part(step)).normalized(), None

    return lax.scan(correct, Wide(0 * half.high, 0 * half.high), length=_PASSES)[0]


@jax.custom_jvp
def _plus_product(total: Wide, a: Array, b: Wide) -> Wide:
    """total + a b, with a derivative that is as precise, in forward mode only."""
    return wide.product(a, b, total)


@_plus_product.defjvp
def _plus_product_jvp(
    primals: tuple[Wide, Array, Wide], tangents: tuple[Wide, Array, Wide]
) -> tuple[Wide, Wide]:
    (_, a, b), (total, da, db) = primals, tangents
    return _plus_product(*primals), _plus_product(_plus_product(total, da, b), a, db)
