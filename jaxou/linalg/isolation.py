"""Keep a failed item's NaN to itself, in values and in derivatives."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxou.linalg.status import Solution, Status, first_failure, per_item, tangent_of


def masked(solution: Solution) -> Solution:
    """Give every value that is not finite a status, and make every failed item NaN."""
    value, status, residual = solution
    finite = jnp.isfinite(value).all(axis=tuple(range(status.ndim, value.ndim)))
    status = first_failure(status, (~finite, Status.OVERFLOW))
    return Solution(jnp.where(per_item(status, value), jnp.nan, value), status, residual)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def isolated(solve: Callable[[Any], Solution], inputs: Any) -> Solution:
    """`masked(solve(inputs))`, where every leaf of `inputs` has the full batch shape in front.

    A failed item's derivatives are NaN too, rather than the 0 that a plain mask would give. If
    the caller leaves that item out (a zero cotangent), it adds nothing to the gradient, so a
    parameter shared by the whole batch keeps the gradient of the good items.
    """
    return masked(solve(inputs))


@isolated.defjvp
def _isolated_jvp(
    solve: Callable[[Any], Solution], primals: tuple[Any], tangents: tuple[Any]
) -> tuple[Solution, Solution]:
    def value_and_solution(inputs: Any) -> tuple[Array, Solution]:
        solution = solve(inputs)
        return solution.value, solution

    _, derivative, solution = jax.linearize(value_and_solution, primals[0], has_aux=True)
    solution = masked(solution)
    value, failed = solution.value, solution.status != Status.OK

    def total(inputs: Any) -> Array:
        """One number per item that depends on all of that item's inputs."""
        sums = (x.sum(axis=tuple(range(failed.ndim, x.ndim))) for x in jax.tree.leaves(inputs))
        return jnp.broadcast_to(per_item(sum(sums, jnp.zeros((), value.dtype)), value), value.shape)

    clean = jax.tree.map(lambda t: jnp.where(per_item(failed, t), 0, t), tangents[0])
    bad = per_item(failed, value)
    link = total(primals[0])
    link = jnp.where(bad & jnp.isfinite(link), link, 0)
    # A linear solve is the public way to give a linear map a transpose of its own. Its operator
    # is never applied; depending on the inputs, it carries the NaN into higher derivatives.
    poison = lax.custom_linear_solve(
        lambda t: link * t,
        total(tangents[0]),
        solve=lambda _, t: jnp.where(bad, jnp.nan, jnp.zeros_like(t)),
        transpose_solve=lambda _, t: jnp.where(bad & (t != 0), jnp.nan, jnp.zeros_like(t)),
    )
    return solution, tangent_of(solution, jnp.where(bad, poison, derivative(clean)))
