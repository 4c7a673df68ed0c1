"""The chain's Φ in O(N), for many sizes at once, as a primitive with its derivative rule.

A "jet" here is a value with its partial derivatives by K and V up to some order.
native/core/models/chain.h does the same in C++.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxou.base.status import Solution, Status, first_failure, tangent_of
from jaxou.linalg.equations.primitive import solve
from jaxou.linalg.options import EquationOptions
from jaxou.models.spins import chain_quadrature as quadrature
from jaxou.transforms.primitives import Results, define_kernel
from jaxou.transforms.promotion import standard_promotion
from jaxou.transforms.tiling import common, map_tiles, redo

DENSE_UP_TO = 1024

_NATIVE_ORDERS = 2  # the kernel has derivatives up to this order
_TILE = 2**25
"""The most results that the portable kernel computes at once."""


class _Quadrature(NamedTuple):
    """The options of the chain's kernel that are fixed at compile time."""

    order: int
    """The highest order of the derivatives that are wanted."""
    nodes: int
    """The largest number of nodes that a quadrature rule may have."""
    dense: int
    """The longest chain for which a dense solve replaces a quadrature that fails."""
    longest: int
    """An upper bound on the sizes."""


def entropy_production(sizes: Array, K: Array, V: Array, dense: int, longest: int) -> Solution:
    """Φ for chains of these increasing sizes, on a last axis. K and V have one shape.

    Where the quadrature does not converge, a dense solve serves for the sizes up to `dense`. All
    items share the sizes, also under `vmap`, and none may be larger than `longest`.
    """
    # Past this many nodes the dense solve is cheaper.
    nodes = min(max(4 * dense**2, 2**10), 2**15) if dense else 2**15
    phi = _jet(_Quadrature(0, nodes, dense, longest), K, V, common(jnp.asarray(sizes, jnp.int32)))
    return phi._replace(value=phi.value.squeeze(-2))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _jet(request: _Quadrature, K: Array, V: Array, sizes: Array) -> Solution:
    """Φ and its partial derivatives up to an order, of shape (..., 3^order, sizes).

    The derivative of one order is read from the next, so each gets its own error control, and
    reverse mode stores nothing along the chain.
    """
    return Solution(*_kernel(K, V, sizes, options=request))


@_jet.defjvp
@standard_promotion
def _jet_jvp(
    request: _Quadrature, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Solution, Solution]:
    higher = _jet(request._replace(order=request.order + 1), *primals)
    third = 3**request.order  # JAX 0.8 cannot transpose `split` under `shard_map`
    value, by_K, by_V = (higher.value[..., i * third : (i + 1) * third, :] for i in range(3))
    dK, dV = (x[..., None, None] for x in tangents[:2])
    solution = higher._replace(value=value)
    return solution, tangent_of(solution, by_K * dK + by_V * dV)


def _results(K: Array, V: Array, sizes: Array, options: _Quadrature) -> Results:
    jet = (3**options.order, *sizes.shape)
    return [(jet, K.dtype), (sizes.shape, np.int8), (sizes.shape, K.dtype)]


def _portable(K: Array, V: Array, sizes: Array, options: _Quadrature) -> Solution:
    k, v = K.reshape(K.size), V.reshape(V.size)
    amplitude = _amplitude(options, sizes, k, v)
    factor, _ = quadrature.jet(lambda K, V: ((K * V) ** 2, None), options.order, k, v)
    solution = amplitude._replace(value=_times(factor.T[..., None], amplitude.value))
    return jax.tree.map(lambda x: x.reshape(K.shape + x.shape[1:]), solution)


_kernel = define_kernel(
    "chain", (0, 0, None), _results, _portable, lambda request: request.order <= _NATIVE_ORDERS
)


def _times(p: Array, q: Array) -> Array:
    """The jet of a product, by Leibniz's rule, from two jets on the second axis."""
    if p.shape[1] == 1:
        return p * q
    (p, *dp), (q, *dq) = jnp.split(p, 3, axis=1), jnp.split(q, 3, axis=1)
    slopes = [_times(x, q) + _times(p, y) for x, y in zip(dp, dq, strict=True)]
    return jnp.concatenate([_times(p, q), *slopes], axis=1)


def _amplitude(request: _Quadrature, sizes: Array, K: Array, V: Array) -> Solution:
    """The jet of Φ/(KV)², of shape (items, 3^order, sizes)."""
    order, nodes, dense, longest = request
    tile = max(1, _TILE // (3**order * len(sizes)))
    solution = map_tiles(partial(quadrature.integrate, order, nodes, longest, sizes), tile, K, V)
    if dense < 2:
        return solution
    wanted = (solution.status == Status.NOT_CONVERGED) & (sizes <= dense)

    def solve_pairs(pairs: Array) -> Solution:
        items, n = pairs // len(sizes), sizes[pairs[0] % len(sizes)]
        return _dense_amplitude(order, dense, n, K[items], V[items])

    flat = Solution(
        solution.value.mT.reshape(-1, 3**order),
        solution.status.reshape(-1),
        solution.residual.reshape(-1),
    )
    value, status, residual = redo(solve_pairs, 1, wanted.reshape(-1), flat)
    shape = solution.status.shape
    return Solution(
        value.reshape(*shape, 3**order).mT, status.reshape(shape), residual.reshape(shape)
    )


def _dense_amplitude(order: int, N: int, n: Array, K: Array, V: Array) -> Solution:
    """The jet of Φ/(KV)² from a dense solve for Q, for n sites padded to N."""

    def amplitude(K: Array, V: Array) -> tuple[Array, Solution]:
        left = jnp.eye(N, k=-1, dtype=K.dtype) * (jnp.arange(N) < n)[:, None]
        a, b = ((K * (1 + sign * V))[:, None, None] for sign in (1, -1))
        B = jnp.eye(N, dtype=K.dtype) - a * left - b * left.T
        A = jnp.broadcast_to(left.T - left, (len(K), N, N))
        # Doubling only multiplies, so it keeps its accuracy where the chain is far from normal.
        Q = solve(B, None, 2 * A, EquationOptions("doubling", rounded=True))
        return (A * Q.value).sum(axis=(1, 2)), Q

    value, Q = quadrature.jet(amplitude, order, K, V)
    finite = jnp.isfinite(value).all(axis=0)
    status = first_failure((~finite, Status.ILL_CONDITIONED))
    return Solution(value.T, status, Q.residual)
