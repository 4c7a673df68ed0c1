"""Hermitian spectra and the polar factor, with finite derivatives at repeated eigenvalues."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxou.linalg.batched import adjoint, matmul
from jaxou.linalg.equations.primitive import solve
from jaxou.linalg.matrices import MATRIX, diagonal, epsilon, symmetric_part
from jaxou.linalg.options import EquationOptions, forward_tolerance
from jaxou.transforms.linear import undefined
from jaxou.transforms.promotion import standard_promotion


@jax.custom_jvp
def _eigenpairs(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@_eigenpairs.defjvp
@standard_promotion
def _eigenpairs_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    values, vectors = _eigenpairs(*primals)
    mixing = matmul(matmul(adjoint(vectors), tangents[0]), vectors)
    gaps = values[..., None, :] - values[..., :, None]
    apart = abs(gaps) > 64 * epsilon(gaps) * abs(values).max(axis=-1, initial=0)[..., None, None]
    turning = matmul(vectors, mixing * jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0))
    return (values, vectors), (diagonal(mixing).real, turning)


def antisymmetric_spectrum(matrix: Array) -> Array:
    """The eigenvalues of −i · matrix, increasing.

    Each singular value of a real antisymmetric matrix is double, but these ± pairs are simple.
    """
    values, _ = _eigenpairs(-1j * jnp.where(jnp.isfinite(matrix), matrix, 0))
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
        values, _ = _eigenpairs(jnp.block([[zero, matrix], [matrix.mT, zero]]))
        return ((values[..., ::-1] - values) / 2)[..., : matrix.shape[-1]]

    return singular_values(*primals), jax.jvp(by_eigenvalues, primals, tangents)[1]


def ordered(values: Array) -> Array:
    """The indices that sort complex numbers by real part, and then by imaginary part."""
    values = lax.stop_gradient(values)
    return jnp.lexsort((values.imag, values.real), axis=-1)


@jax.custom_jvp
def with_kink_at_zero(size: Array, matrix: Array) -> Array:
    """Return a measure of the matrix's size. Where it is 0 it has a kink, and a NaN derivative."""
    return size


@with_kink_at_zero.defjvp
@standard_promotion
def _kink_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    size = with_kink_at_zero(*primals)
    return size, tangents[0] + undefined(size[..., None] == 0, tangents[1])[..., 0]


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
