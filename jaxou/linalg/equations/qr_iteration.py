"""The complex Schur form in `lax` alone, for devices on which JAX has none.

A Householder reduction to Hessenberg form is followed by implicit single-shift QR sweeps (Golub
and Van Loan, Matrix Computations, sections 7.4 and 7.5). All items of a batch sweep in step, so
every slice has one index for the whole batch; an item with nothing to do rotates by zero.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxou.linalg.batched import matmul

_SWEEPS_PER_EIGENVALUE = 40
_STALL = 10  # sweeps without a deflation before an exceptional shift breaks the cycle


def schur(matrices: Array) -> tuple[Array, Array]:
    """(T, U) with matrix = U T Uᴴ for a batch (items, N, N). T is NaN where the iteration fails."""
    size = matrices.shape[-1]
    H = matrices.astype(jnp.result_type(matrices.dtype, jnp.complex64))
    U = jnp.broadcast_to(jnp.eye(size, dtype=H.dtype), H.shape)
    if size == 1:
        return H, U
    H, U = _hessenberg(H, U)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        H, U, last, stalled, sweeps = state
        H, first, new_last = _deflate(H)
        stalled = jnp.where(new_last == last, stalled + 1, 1)
        H, U = _sweep(H, U, first, new_last, _shift(H, new_last, stalled))
        return H, U, new_last, stalled, sweeps + 1

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[2] > 0).any() & (state[4] < _SWEEPS_PER_EIGENVALUE * size)

    counts = jnp.zeros(len(H), int)
    start: tuple[Array, ...] = (H, U, counts + size, counts, jnp.array(0))
    H, U, last, _, _ = lax.while_loop(unfinished, step, start)
    return jnp.where((last > 0)[:, None, None], jnp.nan, jnp.triu(H)), U


def _hessenberg(H: Array, U: Array) -> tuple[Array, Array]:
    row = jnp.arange(H.shape[-1])[:, None]

    def reflect(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        H, U = state
        v = _unit(jnp.where(row > k, lax.dynamic_slice_in_dim(H, k, 1, axis=2), 0))
        head = lax.dynamic_slice_in_dim(v, k + 1, 1, axis=1)
        needed = ((row > k + 1) & (v != 0)).any(axis=1, keepdims=True)
        v = _unit(v + (row == k + 1) * jnp.where(head == 0, 1, jnp.sign(head))) * needed
        H = H - 2 * v * matmul(v.mT.conj(), H)
        return H - 2 * matmul(H, v) * v.mT.conj(), U - 2 * matmul(U, v) * v.mT.conj()

    H, U = lax.fori_loop(0, H.shape[-1] - 2, reflect, (H, U))
    return jnp.triu(H, -1), U


def _unit(v: Array) -> Array:
    """Normalise along axis 1, without underflow. A zero vector stays zero."""
    largest = abs(v).max(axis=1, keepdims=True)
    v = v * (1 / jnp.where(largest > 0, largest, 1))
    return v * (1 / jnp.where(largest > 0, jnp.linalg.norm(v, axis=1, keepdims=True), 1))


def _deflate(H: Array) -> tuple[Array, Array, Array]:
    """Zero the negligible subdiagonal entries, and find the ends of the lowest unreduced block."""
    diagonal, below = (abs(jnp.diagonal(H, offset, axis1=1, axis2=2)) for offset in (0, -1))
    eps = jnp.finfo(H.dtype).eps
    # The floor lets a block with a zero diagonal deflate too.
    nearby = diagonal[:, :-1] + diagonal[:, 1:] + 1e-3 * abs(H).max(axis=(1, 2))[:, None]
    coupled = jnp.pad(below > eps * nearby, ((0, 0), (1, 0)))  # row k to the row above it
    row = jnp.arange(H.shape[-1])
    last = jnp.where(coupled, row, 0).max(axis=1)
    first = jnp.where(~coupled & (row <= last[:, None]), row, 0).max(axis=1)
    keep = (row[:, None] <= row) | ((row[:, None] == row + 1) & coupled[:, :, None])
    return jnp.where(keep, H, 0), first, last


def _shift(H: Array, last: Array, stalled: Array) -> Array:
    """Wilkinson's shift: the eigenvalue of the last 2×2 block that is nearer to its last entry."""
    item = jnp.arange(len(H))
    a, b, c, d = (H[item, last - i, last - j] for i in (1, 0) for j in (1, 0))
    scale = abs(a - d) + abs(b) + abs(c)
    scale = jnp.where(scale > 0, scale, 1)
    half, product = (a - d) / (2 * scale), (b / scale) * (c / scale)
    root = jnp.sqrt(half**2 + product)
    larger = jnp.where((half.conj() * root).real < 0, half - root, half + root)
    wilkinson = d - scale * product / jnp.where(larger == 0, 1, larger)
    return jnp.where(stalled % _STALL == 0, d + (0.75 + 0.25j) * abs(c), wilkinson)


def _sweep(H: Array, U: Array, first: Array, last: Array, shift: Array) -> tuple[Array, Array]:
    """Make a bulge at the top of each item's block and chase it out at the bottom."""

    def mix(x: Array, k: Array, axis: int, c: Array, s: Array) -> Array:
        upper, lower = (lax.dynamic_slice_in_dim(x, k + i, 1, axis) for i in (0, 1))
        pair = [c * upper + s * lower, c.conj() * lower - s.conj() * upper]
        return lax.dynamic_update_slice_in_dim(x, jnp.concatenate(pair, axis), k, axis)

    def rotate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        H, U = state
        rows = lax.dynamic_slice_in_dim(H, k, 2, axis=1)
        opening = rows[:, :, k].at[:, 0].add(-shift)
        target = jnp.where((k == first)[:, None], opening, rows[:, :, jnp.maximum(k - 1, 0)])
        active = (first <= k) & (k < last) & (target[:, 1] != 0)
        unit = jnp.where(active[:, None], _unit(target), jnp.array([1, 0], H.dtype))
        c, s = unit[:, 0, None, None], unit[:, 1, None, None]
        return mix(mix(H, k, 1, c.conj(), s.conj()), k, 2, c, s), mix(U, k, 2, c, s)

    start = jnp.where(last > 0, first, H.shape[-1]).min()
    return lax.fori_loop(start, last.max(), rotate, (H, U))
