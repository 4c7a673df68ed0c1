"""Derivatives of one number per process, from gradients that are computed beside its value."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxou import runtime
from jaxou.linalg.status import Solution, tangent_of
from jaxou.linalg.tiling import map_tiles
from jaxou.process.pytree import Parameters

Solve = Callable[[Any], Solution]
Arrays = dict[str, Array]


def with_gradient(solve: Solve, process: Parameters) -> tuple[Solution, Arrays]:
    """Items are independent, so one reverse pass gives each one's gradient by its parameters."""

    def value(arrays: Arrays) -> tuple[Array, Solution]:
        solution = solve(_holding(process, arrays))
        return solution.value, solution

    number, pull, solution = jax.vjp(value, process._arrays, has_aux=True)
    return solution, pull(jnp.ones_like(number))[0]


def tangent(solution: Solution, gradients: Arrays, change: Parameters) -> Solution:
    return tangent_of(solution, _inner_product(solution.value.ndim, gradients, change._arrays))


@partial(jax.jit, static_argnums=0)
def _inner_product(batch_axes: int, gradients: Arrays, change: Arrays) -> Array:
    first, *others = (
        (x * change[name]).sum(axis=tuple(range(batch_axes, x.ndim)))
        for name, x in gradients.items()
    )
    return sum(others, first)


def in_tiles(solve: Solve, process: Parameters) -> Solution:
    """`solve(process)` a tile at a time, so that its gradient too is computed in the cache."""
    batch, size = process.batch_shape, max(1, 2**14 // max(process.N, 4) ** 2)
    if math.prod(batch) <= 4 * size or not runtime.on_cpu():
        return solve(process)
    solution = _tiled(solve, size, process._reshaped((math.prod(batch),)))
    return jax.tree.map(lambda x: x.reshape(batch), solution)


def _holding(process: Parameters, arrays: Arrays) -> Parameters:
    return process._replace(process.N, process._restriction, **arrays)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _tiled(solve: Solve, size: int, process: Parameters) -> Solution:
    return map_tiles(lambda arrays: solve(_holding(process, arrays)), size, process._arrays)


@_tiled.defjvp
def _tiled_jvp(
    solve: Solve, size: int, primals: tuple[Parameters], tangents: tuple[Parameters]
) -> tuple[Solution, Solution]:
    (process,) = primals
    solution, gradients = map_tiles(
        lambda arrays: with_gradient(solve, _holding(process, arrays)), size, process._arrays
    )
    return solution, tangent(solution, gradients, tangents[0])
