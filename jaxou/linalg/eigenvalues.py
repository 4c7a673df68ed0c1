"""The eigenvalues of a matrix that may be stiff or far from normal, with their errors.

The QR algorithm errs by eps times the largest eigenvalue, or by more far from normal. That is
enough for most matrices, as their residuals show. For the others the variables are rescaled, the
slow modes come from the inverse, and a residual in twice the precision corrects each mode.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxou.linalg import matrices as mx
from jaxou.linalg.batched import adjoint, matmul, norm
from jaxou.linalg.equations.compensated import Wide, subtract_products
from jaxou.linalg.inverse import invert
from jaxou.linalg.scaling import balance, exponent, most_normal, shift_exponent
from jaxou.linalg.spectra import ordered
from jaxou.transforms.linear import undefined
from jaxou.transforms.promotion import standard_promotion
from jaxou.transforms.tiling import redo, share


class Spectrum(NamedTuple):
    """Eigenvalues by increasing real and then imaginary part."""

    values: Array
    error: Array
    """An estimate of each one's distance from the exact eigenvalue."""
    rounding: Array
    """How far each can move if the entries of the matrix move by their own rounding."""


class _Modes(NamedTuple):
    """The modes of a matrix in the variables x/2^units."""

    values: Array
    error: Array
    right: Array
    """The right eigenvectors, as columns."""
    left: Array
    """The left eigenvectors, as rows, with left · right = 1."""
    units: Array
    rounding: Array


def tolerance(dtype: jnp.dtype) -> float:
    """The relative error that an eigenvalue may have."""
    return 1e-6 if jnp.finfo(dtype).bits == 64 else 1e-2


def spectrum(matrix: Array, is_trial: bool = False) -> Spectrum:
    """The eigenvalues of each matrix, differentiable to any order, in O(N³).

    A trial leaves out the steps for hard matrices, and gives those an infinite error.
    """
    *batch, N, _ = matrix.shape
    if matrix.size == 0:
        return Spectrum(matrix.sum(axis=-1) + 0j, *[abs(matrix).sum(axis=-1)] * 2)
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0).reshape(math.prod(batch), N, N)
    modes = _modes(is_trial, matrix)
    order, wanted = ordered(modes.values), (modes.values, modes.error, modes.rounding)
    return Spectrum(*(jnp.take_along_axis(x, order, -1).reshape(*batch, N) for x in wanted))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _modes(is_trial: bool, matrix: Array) -> _Modes:
    units = exponent(balance(matrix))
    rate = exponent(abs(_in_units(matrix, units)).max(axis=mx.MATRIX, keepdims=True))
    a = shift_exponent(_in_units(matrix, units), -rate)  # so that no product overflows
    modes = _at_once(a)
    enough = modes.error <= tolerance(a.dtype) ** 1.5 * abs(modes.values.real)
    enough &= _is_distinct(modes.left)
    hard = ~enough.all(axis=-1)
    if is_trial:
        modes = modes._replace(error=jnp.where(hard[:, None], jnp.inf, modes.error))
    else:
        modes = redo(lambda items: _carefully(a[items]), share(a, 64, 2**13), hard, modes)
    values, error, rounding = (
        shift_exponent(x, rate[..., 0]) for x in (modes.values, modes.error, modes.rounding)
    )
    return _Modes(values, error, modes.right, modes.left, units + modes.units, rounding)


@_modes.defjvp
@standard_promotion
def _modes_jvp(
    is_trial: bool, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[_Modes, _Modes]:
    """Perturbation theory. Modes that coincide do not mix, so each keeps its own derivative."""
    modes = _modes(is_trial, *primals)
    values, error, right, left, units, _ = modes
    gaps = values[:, None] - values[..., None]
    uncertain = lax.stop_gradient(error + mx.epsilon(error) * abs(values))
    apart = abs(gaps) > 64 * (uncertain[:, None] + uncertain[..., None])
    defective = ~_is_distinct(left) & ((~apart).sum(axis=-1) > 1)  # a Jordan block

    change = _in_units(tangents[0], units).astype(left.dtype)
    mixing = matmul(matmul(jnp.where(defective[..., None], 0, left), change), right)
    moving = mx.diagonal(mixing) + undefined(defective, tangents[0])
    turning = mixing * jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0)
    turning *= jnp.where(defective.any(axis=-1), jnp.nan, 1)[:, None, None]
    still = jax.tree.map(jax.custom_derivatives.zero_from_primal, modes)
    return modes, still._replace(
        values=moving, right=matmul(right, turning), left=-matmul(turning, left)
    )


def _in_units(matrix: Array, units: Array) -> Array:
    return shift_exponent(matrix, units.mT - units)


def _is_distinct(left: Array) -> Array:
    """Whether each right eigenvector is far from the span of the others."""
    return abs(left).max(axis=-1) < mx.epsilon(left) ** -0.25


def _at_once(a: Array) -> _Modes:
    """The modes from the QR algorithm, with a bound on their errors from the residual."""
    values, right = jnp.linalg.eig(a)
    left = invert(right).value
    rounding = _rounding(a, right, left)
    coupling = matmul(left, matmul(a.astype(right.dtype), right) - right * values[:, None])
    error = abs(mx.diagonal(coupling)) + rounding + _second_order(values, coupling)
    return _Modes(values, error, right, left, jnp.zeros_like(exponent(error))[..., None], rounding)


def _rounding(a: Array, right: Array, left: Array) -> Array:
    return mx.epsilon(a) * (matmul(abs(left), abs(a)) * abs(right).mT).sum(axis=-1)


def _second_order(values: Array, coupling: Array) -> Array:
    """How far the entries of `coupling` off its diagonal can move each eigenvalue."""
    both = jnp.sqrt(abs(coupling * coupling.mT)) * (1 - mx.identity(values.real[:, None]))
    gaps = abs(values[:, None] - values[..., None])
    return jnp.where(both == 0, 0, both**2 / jnp.maximum(gaps, both)).sum(axis=-1)


def _carefully(a: Array) -> _Modes:
    """The modes of a matrix that is stiff, far from normal, or has a sharp resonance."""
    # In an order in which no variable drives a later group, each group keeps its own modes.
    reaches = mx.reaches(a)
    together = reaches & reaches.mT
    order = jnp.lexsort((together.argmax(axis=-1), -reaches.sum(axis=-1)), axis=-1)
    loops = jnp.where(together & ~jnp.eye(a.shape[-1], dtype=bool), a, 0)
    units = most_normal(abs(loops))
    a = _in_units(a, units)
    size = norm(jnp.where(together & (loops != 0).any(axis=-1, keepdims=True), a, 0))[..., 0]
    a = jnp.take_along_axis(jnp.take_along_axis(a, order[..., None], 1), order[:, None], 2)

    raw, right, left, single = _fast_and_slow(a)
    coupling, noise = _coupling(a, raw, right, left)
    values = raw + mx.diagonal(coupling)
    error = jnp.where(single, noise + 2 * _second_order(values, coupling), jnp.inf)
    gaps = values[:, None] - values[..., None]
    distinct = mx.outer(single & _is_distinct(left))
    weak = distinct & (abs(coupling) + abs(coupling.mT) < abs(gaps) / 64)
    right += matmul(right, jnp.where(weak, coupling / gaps, 0))
    left += matmul(jnp.where(distinct, mx.identity(left) - matmul(left, right), 0), left)

    # That fails at a Jordan block. There a second computation, rounded otherwise, shows the error.
    jitter = np.random.default_rng(0).integers(-2, 3, a.shape[1:]).astype(size.dtype)
    again = jnp.linalg.eigvals(
        a[:, ::-1, ::-1].mT * (1 + mx.epsilon(a) * jitter * (size > 0)[..., None]).astype(a.dtype)
    )
    scatter = 2 * abs(raw[..., None] - again[:, None]).min(axis=-1) + 4 * mx.epsilon(a) * size
    corrected = error <= scatter
    values, error = jnp.where(corrected, values, raw), jnp.where(corrected, error, scatter)

    rounding = jnp.where(single, _rounding(a, right, left), 0)
    back = jnp.argsort(order, axis=-1)
    right = jnp.take_along_axis(right, back[..., None], 1)
    left = jnp.take_along_axis(jnp.where(single[..., None], left, jnp.inf), back[:, None], 2)
    return _Modes(values, error, right, left, units, rounding)


def _fast_and_slow(a: Array) -> tuple[Array, Array, Array, Array]:
    """The fast modes of the matrix together with the slow ones of its inverse.

    Returns the eigenvalues, both kinds of eigenvectors, and which modes are in no Jordan block.
    """
    inverse = invert(a).value
    exists = jnp.isfinite(inverse).all(axis=mx.MATRIX)
    both = jnp.stack([a, mx.choose(exists, inverse, a)])
    values, left, right = lax.linalg.eig(both, compute_left_eigenvectors=True)
    values = values.at[1].set(1 / values[1])
    order = jnp.argsort(abs(values), axis=-1)
    values = jnp.take_along_axis(values, order, -1)
    left, right = (jnp.take_along_axis(m, order[..., None, :], -1) for m in (left, right))

    # The two sets meet where both are most accurate, and no modes of one size are parted.
    fast, slow = abs(values)
    below = jnp.pad(slow[:, :-1], ((0, 0), (1, 0)))
    loss = jnp.maximum(fast[:, -1:] / fast, 16 * below / slow[:, :1]) / (1 - below / fast)
    cut = jnp.where(exists[:, None] & (loss > 0), loss, jnp.inf).argmin(axis=-1, keepdims=True)
    is_slow = jnp.arange(a.shape[-1]) < cut
    values = jnp.where(is_slow, values[1], values[0])
    left, right = (jnp.where(is_slow[:, None], m[1], m[0]) for m in (left, right))

    # The inverse of `right` would let a Jordan block spoil all left eigenvectors.
    overlap = matmul(adjoint(left), right)
    cosines = abs(mx.diagonal(overlap))
    single = cosines > 16 * mx.epsilon(a)
    is_signal = abs(overlap) * mx.outer(jnp.sqrt(cosines)) > 16 * mx.epsilon(a)
    own = jnp.where(single, mx.diagonal(overlap), 1)[..., None] * mx.identity(overlap)
    overlap = jnp.where(is_signal & mx.outer(single), overlap, own)
    return values, right, matmul(invert(overlap).value, adjoint(left)), single


def _coupling(a: Array, values: Array, right: Array, left: Array) -> tuple[Array, Array]:
    """left · (a · right − right · values), and the round-off in its diagonal."""
    sides = [a.astype(right.dtype), right], [-right, values[..., None] * mx.identity(right)]
    residual = subtract_products(Wide.of(jnp.zeros_like(right)), *sides).rounded()
    terms = abs(residual) + mx.epsilon(a) * matmul(abs(a), abs(right)) * (residual != 0)
    noise = 4 * mx.epsilon(a) * (abs(left) * terms.mT).sum(axis=-1)
    return matmul(left, residual), noise
