"""A change of variables y = M x."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxou.base.arguments import as_arrays, broadcast_batches
from jaxou.base.labels import Labels
from jaxou.base.types import ArrayLike
from jaxou.linalg import matrices as mx
from jaxou.linalg.batched import matmul
from jaxou.linalg.inverse import invert
from jaxou.process.conserved.conservation import flushed
from jaxou.process.definition.base import Process
from jaxou.transforms.devices import Kind, per_device
from jaxou.transforms.promotion import program


class TransformedArrays(NamedTuple):
    B: Array
    D: Array
    parity: Array | None
    L: Array | None


def transformed(process: Process, M: ArrayLike) -> tuple[TransformedArrays, Labels | None]:
    """Check the argument of `OUProcess.transform`, and apply it. M's rows label the result."""
    N, (given, labels) = process.N, process._aligned({"M": M}, {"M": "yn"})
    M, B, D = as_arrays({**given, "B": process.B, "D": process.D}, real=True)
    if M.shape[-2:] != (N, N):
        raise ValueError(f"M must have shape (..., {N}, {N}), not {M.shape}")
    broadcast_batches({"the process": process.batch_shape, "M": M.shape[:-2]})
    new, singular, mixing = _transform(
        M, TransformedArrays(B, D, process.parity, process.conserved)
    )
    if not isinstance(singular, jax.core.Tracer) and M.ndim == 2:
        if np.asarray(singular).any():
            raise ValueError("M must be invertible, but it is singular or nearly so")
        if np.asarray(mixing).any():
            raise ValueError("M must not mix even and odd variables in one row")
    return new, labels.get("y")


@program()
def _transform(M: Array, old: TransformedArrays) -> tuple[TransformedArrays, Array, Array]:
    kinds = Kind(2), Kind(2), Kind(2), Kind(1), Kind(2)
    return per_device(_change_variables, kinds, M, *old)


def _change_variables(
    M: Array, B: Array, D: Array, parity: Array | None, L: Array | None
) -> tuple[TransformedArrays, Array, Array]:
    """The new matrices, and for each item whether M is singular and whether it mixes parities."""
    inverse = invert(M)
    singular, mixing = inverse.ill_conditioned, jnp.array(False)
    if parity is not None:
        even, odd = (((M != 0) & (parity[..., None, :] == sign)).any(axis=-1) for sign in (1, -1))
        parity, mixing = jnp.where(odd, -1, 1), (even & odd).any(axis=-1)
    friction = matmul(matmul(M, B), inverse.value)
    # Round-off must not break the symmetry of D, nor may a wrong D be mended.
    parts = (part(mx.congruence(M, part(D))) for part in (mx.symmetric_part, mx.antisymmetric_part))
    noise = jnp.add(*parts)
    if L is not None:
        # A conserved quantity may become a variable, whose rows have to vanish exactly.
        rounding = 4 * M.shape[-1] * mx.epsilon(M)
        terms = matmul(matmul(abs(M), abs(B)), abs(inverse.value))
        friction = flushed(friction, abs(friction) <= rounding * terms)
        noise = flushed(noise, abs(noise) <= rounding * mx.congruence(abs(M), abs(D)))
        L = matmul(L, inverse.value)
    friction = mx.choose(singular | mixing, jnp.full_like(friction, jnp.nan), friction)
    singular, mixing = (jnp.broadcast_to(x, friction.shape[:-2]) for x in (singular, mixing))
    return TransformedArrays(friction, noise, parity, L), singular, mixing
