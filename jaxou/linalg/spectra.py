"""Eigenvalues and the polar factor, with derivatives that stay finite at repeated eigenvalues."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxou.linalg.batched import matmul
from jaxou.linalg.equations.primitive import solve
from jaxou.linalg.matrices import MATRIX, diagonal, epsilon, symmetric_part
from jaxou.linalg.options import EquationOptions, forward_tolerance
from jaxou.transforms.promotion import standard_promotion


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _eigenpairs(hermitian: bool, matrix: Array) -> tuple[Array, Array]:
    values, vectors = (jnp.linalg.eigh if hermitian else jnp.linalg.eig)(matrix)
    return values, vectors


@_eigenpairs.defjvp
@standard_promotion
def _eigenpairs_jvp(
    hermitian: bool, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    values, vectors = _eigenpairs(hermitian, *primals)
    left = vectors.mT.conj() if hermitian else jnp.linalg.inv(vectors)
    # At a Jordan block the derivative does not exist, and a huge finite number would mislead.
    sound = epsilon(left) * abs(left).max(axis=MATRIX, keepdims=True, initial=0) ** 2 < 1e-2
    mixing = matmul(
        matmul(left * jnp.where(sound, 1, jnp.nan), tangents[0].astype(left.dtype)), vectors
    )
    gaps = values[..., None, :] - values[..., :, None]
    apart = abs(gaps) > 64 * epsilon(gaps) * abs(values).max(axis=-1, initial=0)[..., None, None]
    turning = matmul(vectors, mixing * jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0))
    moving = diagonal(mixing)
    return (values, vectors), (moving.real if hermitian else moving, turning)


def antisymmetric_spectrum(matrix: Array) -> Array:
    """The eigenvalues of −i · matrix, increasing.

    Each singular value of a real antisymmetric matrix is double, but these ± pairs are simple.
    """
    values, _ = _eigenpairs(True, -1j * jnp.where(jnp.isfinite(matrix), matrix, 0))
    return (values - values[..., ::-1]) / 2


@jax.custom_jvp
def singular_values(matrix: Array) -> Array:
    """The singular values of a real square matrix, in decreasing order."""
    return jnp.linalg.svdvals(jnp.where(jnp.isfinite(matrix), matrix, 0))


@singular_values.defjvp
@standard_promotion
def _singular_values_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    def by_eigenvalues(matrix: Array) -> Array:
        matrix, zero = jnp.where(jnp.isfinite(matrix), matrix, 0), jnp.zeros_like(matrix)
        values, _ = _eigenpairs(True, jnp.block([[zero, matrix], [matrix.mT, zero]]))
        return ((values[..., ::-1] - values) / 2)[..., : matrix.shape[-1]]

    return singular_values(*primals), jax.jvp(by_eigenvalues, primals, tangents)[1]


def ordered(values: Array) -> Array:
    """The indices that sort complex numbers by real part, and then by imaginary part."""
    values = lax.stop_gradient(values)
    return jnp.lexsort((values.imag, values.real), axis=-1)


def spectrum(matrix: Array) -> tuple[Array, Array]:
    """The sorted eigenvalues of a real matrix, and an estimate of the error of each.

    Far from normal, computed eigenvalues can be wrong in the first digit. A second computation,
    on the transpose with its entries moved by round-off, shows by how much. Condition numbers
    would also condemn a triangular matrix, whose eigenvalues are exact.
    """
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
    values, _ = _eigenpairs(False, matrix)
    values = jnp.take_along_axis(values, ordered(values), axis=-1)
    jitter = np.random.default_rng(0).integers(-2, 3, matrix.shape[-2:]).astype(matrix.dtype)
    again = jnp.linalg.eigvals(lax.stop_gradient(matrix).mT * (1 + epsilon(matrix) * jitter))
    distance = abs(lax.stop_gradient(values)[..., :, None] - again[..., None, :])
    return values, distance.min(axis=-1, initial=jnp.inf)


@jax.custom_jvp
def _polar(matrix: Array) -> Array:
    left, _, right = jnp.linalg.svd(jnp.where(jnp.isfinite(matrix), matrix, 0))
    return matmul(left, right)


@_polar.defjvp
@standard_promotion
def _polar_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    rotation = _polar(*primals)
    stretch, change = (matmul(x[0], rotation.mT) for x in (primals, tangents))

    stretch = symmetric_part(stretch)
    rate = lax.custom_linear_solve(
        lambda x: matmul(stretch, x) + matmul(x, stretch),
        change - change.mT,
        lambda _, source: solve(stretch, None, source, EquationOptions("doubling")).value,
        symmetric=True,
    )
    return rotation, matmul(rate, rotation)


def polar_factor(root: Array) -> tuple[Array, Array]:
    """The orthogonal O with root = (root rootᵀ)^½ O, and whether it could be found accurately."""
    rotation = _polar(root)
    stretch = lax.stop_gradient(matmul(root, rotation.mT))
    size = abs(stretch).max(axis=-1, keepdims=True, initial=0)
    close = abs(stretch - stretch.mT) <= forward_tolerance(root.dtype) ** 2 * (size + size.mT)
    return rotation, (close & (diagonal(stretch) > 0)[..., None]).all(axis=MATRIX)
