"""One number per process, computed with its gradient a tile at a time, in the cache."""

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


def in_tiles(solve: Solve, process: Parameters) -> Solution:
    """`solve(process)`, for a result of the batch shape."""
    batch, size = process.batch_shape, max(1, 2**14 // max(process.N, 4) ** 2)
    if math.prod(batch) <= 4 * size or not runtime.on_cpu():
        return solve(process)
    solution = _tiled(solve, size, process._reshaped((math.prod(batch),)))
    return jax.tree.map(lambda x: x.reshape(batch), solution)


def _on_tile(solve: Solve, process: Parameters, arrays: dict[str, Array]) -> tuple[Array, Solution]:
    solution = solve(process._replace(process.N, process._restriction, **arrays))
    return solution.value, solution


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _tiled(solve: Solve, size: int, process: Parameters) -> Solution:
    return map_tiles(lambda arrays: _on_tile(solve, process, arrays)[1], size, process._arrays)


@_tiled.defjvp
def _tiled_jvp(
    solve: Solve, size: int, primals: tuple[Parameters], tangents: tuple[Parameters]
) -> tuple[Solution, Solution]:
    def with_gradient(arrays: dict[str, Array]) -> tuple[Solution, dict[str, Array]]:
        value, pull, solution = jax.vjp(partial(_on_tile, solve, primals[0]), arrays, has_aux=True)
        return solution, pull(jnp.ones_like(value))[0]

    solution, gradients = map_tiles(with_gradient, size, primals[0]._arrays)
    products = (gradients[name] * change for name, change in tangents[0]._arrays.items())
    tangent = sum(
        (x.sum(axis=tuple(range(1, x.ndim))) for x in products), jnp.zeros_like(solution.value)
    )
    return solution, tangent_of(solution, tangent)
