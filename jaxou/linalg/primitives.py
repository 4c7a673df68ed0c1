"""Kernels as JAX primitives: native code on the CPU, and portable code everywhere else."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxou.native import library


def define_kernel(
    target: str,
    results: Callable[..., Sequence[Array]],
    portable: Callable[..., Sequence[Array]],
    attributes: Callable[..., Mapping[str, Any]],
) -> Primitive:
    """A primitive whose operands and results all have the same leading axes, of independent items.

    It has no derivative of its own.

    Args:
        target: the name under which XLA knows the native kernel.
        results: from the operands to arrays of the results' types. It is traced and never run, and
            it tells JAX how the results are spread over devices.
        portable: the kernel in `lax`, which is traced only for a platform that needs it.
        attributes: from the static parameters to what the native kernel takes in their place.
    """
    primitive = Primitive(target)
    primitive.multiple_results = True

    @primitive.def_impl
    def run(*operands: Array, **parameters: Any) -> Sequence[Array]:
        with jax.disable_jit(False):
            return compiled(tuple(parameters.items()), *operands)

    @partial(jax.jit, static_argnums=0)
    def compiled(parameters: tuple[tuple[str, Any], ...], *operands: Array) -> Sequence[Array]:
        return primitive.bind(*operands, **dict(parameters))

    @primitive.def_abstract_eval
    def types(*operands: Any, **_: Any) -> Sequence[Any]:
        return jax.make_jaxpr(results)(*operands).out_avals

    def lengthen(
        operands: Sequence[Array], axes: Sequence[int | None], **parameters: Any
    ) -> tuple[Sequence[Array], list[int]]:
        pairs = list(zip(operands, axes, strict=True))
        size = next(x.shape[axis] for x, axis in pairs if axis is not None)
        stacked = [
            jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
            for x, axis in pairs
        ]
        values = primitive.bind(*stacked, **parameters)
        return values, [0] * len(values)

    batching.primitive_batchers[primitive] = lengthen

    def in_lax(context: Any, *operands: Any, **parameters: Any) -> Any:
        # Shapes alone, or under `shard_map` each loop would have to declare how its state varies.
        plain = [jax.core.ShapedArray(x.shape, x.dtype) for x in context.avals_in]
        lower = mlir.lower_fun(portable, multiple_results=True)
        return lower(context.replace(avals_in=plain), *operands, **parameters)

    def on_cpu(context: Any, *operands: Any, **parameters: Any) -> Any:
        # An exported program has to run where jaxou is not installed.
        if not context.module_context.lowering_parameters.for_export:
            if library.backend().instruction_set:
                return jax.ffi.ffi_lowering(target)(context, *operands, **attributes(**parameters))
            library.warn_if_missing()
        return in_lax(context, *operands, **parameters)

    mlir.register_lowering(primitive, in_lax)
    mlir.register_lowering(primitive, on_cpu, platform="cpu")
    return primitive
