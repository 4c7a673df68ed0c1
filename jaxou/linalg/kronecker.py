"""The matrix equation as one linear system, solved by Gaussian elimination.

A real Lyapunov operator maps symmetric matrices to symmetric ones, and antisymmetric to
antisymmetric, so it splits into systems of N(N + 1)/2 and N(N − 1)/2 unknowns. Any other equation
has one unknown per entry. The cost is O(N⁶) in time and O(N⁴) in memory.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxou import runtime
from jaxou.linalg.layout import Layout, magnitude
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
    layout = operator.layout
    split = operator.lyapunov and not jnp.iscomplexobj(operator.a)
    signs = [0] if not split else [1] if layout.size(operator.a) == 1 else [1, -1]
    systems = [_System(operator, sign) for sign in signs]
    failed = systems[0].singular | systems[-1].singular
    if operator.stable:
        # Lyapunov's theorem: a is stable exactly when a P + P aᴴ = 1 has a positive solution.
        P = systems[0].solve(jnp.broadcast_to(layout.eye(operator.a), operator.a.shape))
        failed |= layout.any(jnp.isnan(layout.pack(lax.linalg.cholesky(layout.unpack(P)))))
    status = first_failure((failed, Status.UNSTABLE if operator.stable else Status.SINGULAR))
    return lambda q: (sum((system.solve(q) for system in systems), jnp.zeros_like(q)), status)


class _System:
    """The operator on matrices with xᵀ = sign · x, or on all matrices if sign is 0."""

    def __init__(self, operator: Operator, sign: int) -> None:
        layout, a, b = operator.layout, operator.a, operator.b
        self.layout, self.sign = layout, sign
        self.shape = (layout.size(a), layout.size(b))
        if sign:
            self.i, self.j = np.triu_indices(self.shape[0], k=int(sign < 0))
        else:
            self.i, self.j = np.indices(self.shape).reshape(2, -1)
        # Behind a barrier, or the compiler would spend minutes folding large masks to constants.
        i, j = lax.optimization_barrier((jnp.asarray(self.i), jnp.asarray(self.j)))

        def coefficients(k: Array, m: Array) -> Array:
            """Of the entry x[k, m] in the equation for q[i, j]."""
            left = _pick(a, i, k, layout) * layout.shared(j[:, None] == m)
            return left + _pick(layout.transpose(b), j, m, layout) * layout.shared(i[:, None] == k)

        matrix = coefficients(i, j)
        if sign:
            matrix += sign * coefficients(j, i) * layout.shared((i != j)[None])
        # Each equation is scaled by its terms before they cancel, so a small pivot means singular.
        row_sizes = layout.max(magnitude(a), layout.columns)
        column_sizes = layout.transpose(layout.max(magnitude(b), layout.rows))
        sizes = jnp.take(row_sizes, i, layout.rows) + jnp.take(column_sizes, j, layout.rows)
        self.sizes = jnp.where(sizes > 0, sizes, 1)
        self.factors = layout.factor(matrix / self.sizes)
        self.singular = layout.any(~(self.factors.pivots > 4 * max(self.shape) * operator.eps))

    def solve(self, q: Array) -> Array:
        """The part of the solution that has this system's symmetry."""
        layout, sign = self.layout, self.sign
        q = layout.unpack((q + sign * layout.transpose(q)) / 2 if sign else q)
        vector = self.factors.solve(layout.pack(q[:, self.i, self.j, None]) / self.sizes)
        position, weight = np.zeros(self.shape, int), np.zeros(self.shape, np.int8)
        if sign:
            position[self.j, self.i], weight[self.j, self.i] = np.arange(len(self.i)), sign
        position[self.i, self.j], weight[self.i, self.j] = np.arange(len(self.i)), 1
        return layout.pack(layout.unpack(vector)[:, position, 0] * weight)


def _pick(matrix: Array, rows: Array, columns: Array, layout: Layout) -> Array:
    return jnp.take(jnp.take(matrix, rows, layout.rows), columns, layout.columns)
