"""The matrix equation as one linear system, solved by Gaussian elimination.

A real Lyapunov operator maps symmetric matrices to symmetric ones, and antisymmetric to
antisymmetric, so it splits into systems of N(N + 1)/2 and N(N − 1)/2 unknowns. Any other equation
has one unknown per entry. The cost is O(N⁶) in time and O(N⁴) in memory.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxou.base.status import first_failure
from jaxou.linalg.batched import anywhere, lu_factor, magnitude
from jaxou.linalg.equations.operator import Attempt, Operator, Solver, gain_from_probe


def invert(operator: Operator) -> Solver:
    """Factor the linear systems, and return the function that solves for a right side."""
    split = operator.lyapunov and not jnp.iscomplexobj(operator.a)
    signs = [0] if not split else [1] if operator.a.shape[-2] == 1 else [1, -1]
    systems = [_LinearSystem(operator, sign) for sign in signs]
    response = systems[0].solve(operator.probe())
    failed = systems[0].singular | systems[-1].singular
    if operator.options.stable:
        # Lyapunov's theorem: a is stable exactly when a positive source has a positive solution.
        failed |= anywhere(jnp.isnan(lax.linalg.cholesky(response)))
    status, gain = first_failure((failed, operator.singular)), gain_from_probe(response)
    return lambda q, _: Attempt(sum((s.solve(q) for s in systems), jnp.zeros_like(q)), status, gain)


class _LinearSystem:
    """The operator on matrices with xᵀ = sign · x, or on all matrices if sign is 0."""

    def __init__(self, operator: Operator, sign: int) -> None:
        a, b, discrete = operator.a, operator.b, operator.options.discrete
        self.sign, self.shape = sign, (a.shape[-1], b.shape[-1])
        if sign:
            self.i, self.j = np.triu_indices(self.shape[0], k=int(sign < 0))
        else:
            self.i, self.j = np.indices(self.shape).reshape(2, -1)
        # Behind a barrier, or the compiler would spend minutes folding large masks to constants.
        i, j = lax.optimization_barrier((jnp.asarray(self.i), jnp.asarray(self.j)))

        def coefficients(k: Array, m: Array) -> Array:
            """The coefficient of the unknown x[k, m] in the equation for q[i, j]."""
            left, right = a[:, i][:, :, k], b.mT[:, j][:, :, m]
            same_row, same_column = i[:, None] == k, j[:, None] == m
            if discrete:
                return (same_row & same_column) - left * right
            return left * same_column + right * same_row

        matrix = coefficients(i, j)
        if sign:
            matrix += sign * coefficients(j, i) * (i != j)
        # Each equation is scaled by its terms before they cancel.
        rows, columns = magnitude(a).max(axis=2)[:, i, None], magnitude(b).max(axis=1)[:, j, None]
        sizes = jnp.maximum(rows * columns, 1) if discrete else jnp.maximum(rows, columns)
        self.sizes = jnp.where(sizes > 0, sizes, 1)
        self.factors = lu_factor(matrix / self.sizes)
        self.singular = anywhere(~(self.factors.pivots > 0))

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
