"""A change of variables y = M x."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxou.base.arguments import as_arrays, broadcast_batches
from jaxou.base.labels import Labels
from jaxou.base.status import Status
from jaxou.base.types import ArrayLike
from jaxou.linalg import matrices as mx
from jaxou.linalg.batched import matmul
from jaxou.linalg.inverse import invert
from jaxou.linalg.options import forward_tolerance, round_off
from jaxou.process.definition.base import Process
from jaxou.process.observables.dissipation import entropy_production
from jaxou.transforms.devices import Kind, per_device
from jaxou.transforms.isolation import masked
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
        if np.asarray(mixing).any():
            raise ValueError("M must not mix even and odd variables in one row")
        if singular.size and np.asarray(singular).all():
            raise ValueError(
                "M must be invertible, but it is singular or nearly so for this process: rounding "
                f"the new B and D to {B.dtype} would change it by more than "
                f"{forward_tolerance(B.dtype):.0e}. Choose variables that keep its scales apart"
            )
    return new, labels.get("y")


@program()
def _transform(M: Array, old: TransformedArrays) -> tuple[TransformedArrays, Array, Array]:
    kinds = Kind(2), Kind(2), Kind(2), Kind(1), Kind(2)
    return per_device(_change_variables, kinds, M, *old)


def _change_variables(
    M: Array, B: Array, D: Array, parity: Array | None, L: Array | None
) -> tuple[TransformedArrays, Array, Array]:
    """The new matrices, and for each item whether M is singular and whether it mixes parities."""
    old, inverse, mixing = TransformedArrays(B, D, parity, L), invert(M), jnp.array(False)
    X = inverse.value
    if parity is not None:
        even, odd = (((M != 0) & (parity[..., None, :] == sign)).any(axis=-1) for sign in (1, -1))
        parity, mixing = jnp.where(odd, -1, 1), (even & odd).any(axis=-1)
    friction = matmul(matmul(M, B), X)
    # Round-off must not break the symmetry of D, nor may a wrong D be mended.
    parts = (part(mx.congruence(M, part(D))) for part in (mx.symmetric_part, mx.antisymmetric_part))
    noise = jnp.add(*parts)
    # A normal mode or a conserved quantity may become a variable, whose zeros have to be exact.
    of_B, of_D = matmul(matmul(abs(M), abs(B)), abs(X)), mx.congruence(abs(M), abs(D))
    rounding = mx.epsilon(M) * (2 if L is None else 4 * M.shape[-1])
    friction = mx.flushed(friction, abs(friction) < rounding * of_B)
    noise = mx.flushed(noise, abs(noise) < rounding * of_D)
    new = TransformedArrays(friction, noise, parity, None if L is None else matmul(L, X))

    # Whether the rounding of those terms moves tr B², or the noise on one of the old variables.
    limit, own = forward_tolerance(M.dtype) / mx.epsilon(M), mx.diagonal(D)
    rates = mx.inner(abs(B), abs(B).mT)
    singular = (of_B * abs(friction).mT > limit * rates[..., None, None]).any(mx.MATRIX) & (
        rates > 0
    )
    on_old = ((X * jnp.sqrt(mx.diagonal(of_D))[..., None, :]) ** 2).sum(axis=-1)
    singular |= ((own > 0) & (on_old > limit * own)).any(axis=-1) | inverse.ill_conditioned
    is_noisy = ((M != 0) & (own > 0)[..., None, :]).any(axis=-1)
    singular |= (is_noisy & (mx.diagonal(of_D) < jnp.finfo(M.dtype).tiny)).any(axis=-1)
    mixes_variables = ((M != 0).sum(axis=-1) > 1).any(axis=-1)
    singular |= mixes_variables & _changes_phi(*lax.stop_gradient((old, new)))

    friction = mx.choose(singular | mixing, jnp.full_like(friction, jnp.nan), friction)
    singular, mixing = (jnp.broadcast_to(x, friction.shape[:-2]) for x in (singular, mixing))
    return new._replace(B=friction), singular, mixing


def _changes_phi(old: TransformedArrays, new: TransformedArrays) -> Array:
    """Whether Φ has changed. Near equilibrium, or with separated scales, small errors do that."""
    batch, both, arrays = new.B.shape[:-2], Process(), {}
    for (name, rank), *pair in zip(Process._ranks.items(), old, new, strict=True):
        if given := [jnp.broadcast_to(x, batch + x.shape[-rank:]) for x in pair if x is not None]:
            arrays[name] = jnp.stack(given, dtype=new.B.dtype)
    both._set(new.B.shape[-1], **arrays)
    (before, after), status, _ = masked(entropy_production.solve("auto", both))
    # A new Φ that will be refused as ill-conditioned is no reason to withhold the covariance.
    can_tell = (status[0] == Status.OK) & (status[1] != Status.ILL_CONDITIONED)
    rates, small = abs(mx.diagonal(old.B)), round_off(before.dtype)
    is_reversible = before <= small**2 * rates.sum(axis=-1)
    slowest = rates.min(axis=-1, where=rates > 0, initial=jnp.inf)
    allowed = jnp.where(is_reversible, small * slowest, forward_tolerance(before.dtype) * before)
    return can_tell & (after != before) & ~(abs(after - before) < allowed)
