"""Keep the NaN of a failed item out of the values and derivatives of the other items."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxou.base.status import INFINITE, Solution, Status, first_failure, per_item, tangent_of
from jaxou.transforms.promotion import standard_promotion


def masked(solution: Solution) -> Solution:
    """Give every value that is not finite a status, and make every failed item NaN."""
    value, status, residual = solution
    finite = jnp.isfinite(value).all(axis=tuple(range(status.ndim, value.ndim)))
    status = first_failure(status, (~finite, Status.OVERFLOW))
    value = jnp.where(per_item(status, value), jnp.nan, value)
    value = jnp.where(per_item(status == INFINITE, value), jnp.inf, value)
    return Solution(value, jnp.where(status == INFINITE, 0, status), residual)


def _is_inexact(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


def isolated(solve: Callable[..., Solution], *inputs: Any, is_masked: bool = False) -> Solution:
    """Call `masked(solve(*inputs))`, with derivatives that keep the items of the batch apart.

    The inputs are pytrees whose floating-point arrays have the full batch shape in front. An
    array with length 1 along some of those axes is shared, and `solve` must keep
    NaN out of its gradient.

    With two inputs the first lacks the last batch axis, along which all items share it.

    A failed item's derivatives are NaN too, rather than the 0 that a plain mask would give. If
    the caller leaves that item out (a zero cotangent), it adds nothing to the gradient, so a
    parameter shared by the whole batch keeps the gradient of the good items.

    `is_masked` says that `solve` makes its failed items NaN itself.
    """
    return _isolated(solve, is_masked, *inputs)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _isolated(solve: Callable[..., Solution], is_masked: bool, *inputs: Any) -> Solution:
    return solve(*inputs) if is_masked else masked(solve(*inputs))


@_isolated.defjvp
@standard_promotion
def _isolated_jvp(
    solve: Callable[..., Solution],
    is_masked: bool,
    primals: tuple[Any, ...],
    tangents: tuple[Any, ...],
) -> tuple[Solution, Solution]:
    def value_and_solution(*inputs: Any) -> tuple[Array, Solution]:
        solution = solve(*inputs)
        return solution.value, solution

    _, derivative, solution = jax.linearize(value_and_solution, *primals, has_aux=True)
    solution = solution if is_masked else masked(solution)
    value = solution.value
    failed = ~jnp.isfinite(value).all(axis=tuple(range(solution.status.ndim, value.ndim)))
    flags = [failed.all(axis=-1), failed] if len(primals) == 2 else [failed]

    def total(inputs: tuple[Any, ...]) -> Array:
        """For each entry of the value, a number that depends on all of its item's inputs."""
        result = jnp.zeros_like(value)
        for flag, tree in zip(flags, inputs, strict=True):
            for x in filter(_is_inexact, jax.tree.leaves(tree)):
                result += per_item(x.sum(axis=tuple(range(flag.ndim, x.ndim))), value)
        return result

    def cleared(flag: Array, tree: Any) -> Any:
        def clear(t: Array) -> Array:
            shared = tuple(axis for axis, size in enumerate(flag.shape) if t.shape[axis] != size)
            return jnp.where(per_item(flag.all(axis=shared, keepdims=True), t), 0, t)

        return jax.tree.map(lambda t: clear(t) if _is_inexact(t) else t, tree)

    bad = per_item(failed, value)
    link = total(primals)
    link = jnp.where(bad & jnp.isfinite(link), link, 0)
    # A linear solve is the public way to give a linear map a transpose of its own. Its operator
    # is never applied; depending on the inputs, it carries the NaN into higher derivatives.
    poison = lax.custom_linear_solve(
        lambda t: link * t,
        total(tangents),
        solve=lambda _, t: jnp.where(bad, jnp.nan, jnp.zeros_like(t)),
        transpose_solve=lambda _, t: jnp.where(bad & (t != 0), jnp.nan, jnp.zeros_like(t)),
    )
    tangent = jnp.where(bad, poison, derivative(*map(cleared, flags, tangents)))
    return solution, tangent_of(solution, tangent)
