"""The matrix equation as one linear system, solved by Gaussian elimination.

A real Lyapunov operator maps symmetric matrices to symmetric ones, and antisymmetric to
antisymmetric, so it splits into systems of N(N + 1)/2 and N(N − 1)/2 unknowns. Any other equation
has one unknown per entry. The cost is O(N⁶) in time and O(N⁴) in memory.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxou import runtime
from jaxou.linalg.batched import anywhere, factor, identity, magnitude
from jaxou.linalg.operator import Inverse, Operator
from jaxou.linalg.status import Status, first_failure

_COPIES = 4  # of the system's matrix that are alive at once, at most


def unknowns(rows: int, columns: int, real_lyapunov: bool) -> int:
    """The size of the largest linear system."""
    return rows * (rows + 1) // 2 if real_lyapunov else rows * columns


def check_memory(size: int, dtype: np.dtype) -> None:
    """Refuse a system that cannot fit on the device."""
    needed, available = _COPIES * size**2 * dtype.itemsize, runtime.device_memory()
    if needed > available:
        raise ValueError(
            f"method='kronecker' needs {runtime.format_bytes(needed)} for a system of {size:,} "
            f"unknowns, and the device has {runtime.format_bytes(available)}. "
            "Use method='auto', 'doubling' or 'schur'."
        )


def invert(operator: Operator) -> Inverse:
    """Factor the linear systems."""
    split = operator.lyapunov and not jnp.iscomplexobj(operator.a)
    signs = [0] if not split else [1] if operator.a.shape[-2] == 1 else [1, -1]
    systems = [_System(operator, sign) for sign in signs]
    failed = systems[0].singular | systems[-1].singular
    if operator.stable:
        # Lyapunov's theorem: a is stable exactly when a P + P aᴴ = 1 has a positive solution.
        P = systems[0].solve(jnp.broadcast_to(identity(operator.a), operator.a.shape))
        failed |= anywhere(jnp.isnan(lax.linalg.cholesky(P)))
    status = first_failure((failed, Status.UNSTABLE if operator.stable else Status.SINGULAR))
    return lambda q: (sum((system.solve(q) for system in systems), jnp.zeros_like(q)), status)


class _System:
    """The operator on matrices with xᵀ = sign · x, or on all matrices if sign is 0."""

    def __init__(self, operator: Operator, sign: int) -> None:
        a, b = operator.a, operator.b
        self.sign, self.shape = sign, (a.shape[-1], b.shape[-1])
        if sign:
            self.i, self.j = np.triu_indices(self.shape[0], k=int(sign < 0))
        else:
            self.i, self.j = np.indices(self.shape).reshape(2, -1)
        # Behind a barrier, or the compiler would spend minutes folding large masks to constants.
        i, j = lax.optimization_barrier((jnp.asarray(self.i), jnp.asarray(self.j)))

        def coefficients(k: Array, m: Array) -> Array:
            """Of the entry x[k, m] in the equation for q[i, j]."""
            return a[:, i][:, :, k] * (j[:, None] == m) + b.mT[:, j][:, :, m] * (i[:, None] == k)

        matrix = coefficients(i, j)
        if sign:
            matrix += sign * coefficients(j, i) * (i != j)
        # Each equation is scaled by its terms before they cancel, so a small pivot means singular.
        sizes = magnitude(a).max(axis=2)[:, i, None] + magnitude(b).max(axis=1)[:, j, None]
        self.sizes = jnp.where(sizes > 0, sizes, 1)
        self.factors = factor(matrix / self.sizes)
        self.singular = anywhere(~(self.factors.pivots > 4 * max(self.shape) * operator.eps))

    def solve(self, q: Array) -> Array:
        """The part of the solution that has this system's symmetry."""
        sign = self.sign
        q = (q + sign * q.mT) / 2 if sign else q
        vector = self.factors.solve(q[:, self.i, self.j, None] / self.sizes)
        position, weight = np.zeros(self.shape, int), np.zeros(self.shape, np.int8)
        if sign:
            position[self.j, self.i], weight[self.j, self.i] = np.arange(len(self.i)), sign
        position[self.i, self.j], weight[self.i, self.j] = np.arange(len(self.i)), 1
        return vector[:, position, 0] * weight
