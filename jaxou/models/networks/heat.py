"""The heat into each resistor of a network, and the entropy that they gain, in O(N²).

In the sine modes the heat is linear in the cosine transform a of T − T̄. It has the same double sum
as Φ, and the baths' entropy production is Σ heat_n (1/T_n − 1/T̄), since energy is conserved.
native/core/models/network_heat.h does the same in C++.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxou.base.status import Solution, Status, exact, first_failure
from jaxou.linalg.batched import matmul
from jaxou.linalg.matrices import epsilon
from jaxou.linalg.options import forward_tolerance
from jaxou.models.baths.flows import TILE
from jaxou.models.baths.fluctuations import summed
from jaxou.models.networks.entropy import ModeTables
from jaxou.models.networks.modes import Size, eigenvalues, incidence, shared_operands, sine_basis
from jaxou.transforms.primitives import Results, define_kernel
from jaxou.transforms.tiling import map_tiles


def heat_currents(T: Array, n: Size, power: int | Array) -> tuple[Array, Array]:
    """The heat into each resistor of n loops with B = Δ^power, and the lowest temperature.

    Of the N + 1 entries of T, the first n + 1 count. The lowest one is NaN unless all are finite,
    so the caller can check T without another pass over it.
    """
    heat, _, lowest = _heat(T, *shared_operands(n, power))
    return heat, lowest


def bath_entropy_production(T: Array, n: Size, power: int | Array) -> Solution:
    """Σ heat/T over the resistors of n loops with B = Δ^power, for T as in `heat_currents`."""
    excess, reference = _departure(T, n)
    heat, gain, _ = _heat(T, *shared_operands(n, power))
    weights = -excess / jnp.where(jnp.arange(T.shape[-1]) <= n, T, reference)
    value = (heat / reference * weights).sum(axis=-1)
    error = epsilon(T) * gain * _length(excess) / (n + 1) ** 0.5
    error *= _length(weights) / reference[..., 0]
    ill_conditioned = error > forward_tolerance(T.dtype) * value
    return exact(value, first_failure((ill_conditioned, Status.ILL_CONDITIONED)))


def heat_covariance(T: Array, n: Size, power: int) -> Array:
    """The covariance of the heats at a rate of 1, in O(N⁴). See models/baths/fluctuations.py."""
    N, dtype = T.shape[-1] - 1, T.dtype
    rates = eigenvalues(N, n, dtype) ** power
    # The rows of the coupling in the sine modes, in which B is diagonal and K = 1.
    C = matmul(incidence(N, n, dtype), sine_basis(N, n, dtype))
    C = C if power > 0 else C * rates
    gain = 2 / (rates[:, None] + rates)
    own = jnp.eye(N + 1, dtype=dtype)[..., None]
    r = (matmul(C[:, None] * C, gain) - own) * C[:, None]

    def of_tile(T: Array) -> Array:
        lowest = lax.stop_gradient(T.min(axis=-1, keepdims=True))
        S = matmul(C.T, (T - lowest)[..., None] * C) * gain + lowest[..., None] * jnp.eye(
            N, dtype=dtype
        )
        return summed(T, matmul(r.reshape(-1, N), S).reshape(len(T), *r.shape), r)

    results = map_tiles(jax.checkpoint(of_tile), max(1, TILE // r.size), T.reshape(-1, N + 1))
    return results.reshape(*T.shape, N + 1)


def _departure(T: Array, n: Size) -> tuple[Array, Array]:
    """The departure T − T̄ from the mean, and T̄. It is exactly 0 for padding and a uniform T."""
    inside, frozen = jnp.arange(T.shape[-1]) <= n, lax.stop_gradient(T)
    first = frozen[..., :1]
    reference = first + jnp.where(inside, frozen - first, 0).sum(axis=-1, keepdims=True) / (n + 1)
    return jnp.where(inside, T - reference, 0), reference


@jax.custom_jvp
def _heat(T: Array, n: Array, power: Array) -> tuple[Array, ...]:
    """The heat at a rate of 1, the largest gain of a mode (for the error), and the lowest T."""
    return tuple(_kernel(T, n, power))


@_heat.defjvp
def _heat_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    # The heat is a symmetric matrix times T. A linear solve is the public way to tell JAX so, and
    # its own operator is never applied.
    heat, *others = _heat(*primals)
    change = lax.custom_linear_solve(
        lambda x: x, tangents[0], lambda _, x: _kernel(x, *primals[1:])[0], symmetric=True
    )
    return (heat, *others), (change, *map(jnp.zeros_like, others))


def _results(T: Array, *_: Array, options: tuple[()]) -> Results:
    return [(T.shape[-1:], T.dtype), ((), T.dtype), ((), T.dtype)]


def _portable(T: Array, n: Array, power: Array, options: tuple[()]) -> tuple[Array, ...]:
    N = T.shape[-1] - 1
    tables = ModeTables.build(N, n, power, T.dtype)
    rates = jnp.pad(tables.rates, (1, 0))
    cosines = jnp.where(jnp.arange(N + 1)[:, None] <= n, tables.cosines, 0)
    a = matmul(_departure(T, n)[0], cosines.T) / (n + 1)
    heat = -matmul(matmul(a, tables.form) + 2 * rates * a, cosines) / (n + 1)
    gain = (jnp.diagonal(tables.form) + 2 * rates).max() / (n + 1)
    T = jnp.where(jnp.arange(N + 1) <= n, T, T[..., :1])
    lowest = jnp.where(jnp.isfinite(T).all(axis=-1), T.min(axis=-1), jnp.nan)
    return heat, jnp.broadcast_to(gain, T.shape[:-1]), lowest


_kernel = define_kernel("heat", (1, None, None), _results, _portable)


def _length(x: Array) -> Array:
    """The Euclidean norm, also of numbers whose squares do not fit the type."""
    x = abs(lax.stop_gradient(x))
    largest = x.max(axis=-1, keepdims=True)
    return largest[..., 0] * jnp.linalg.norm(x / jnp.where(largest > 0, largest, 1), axis=-1)
