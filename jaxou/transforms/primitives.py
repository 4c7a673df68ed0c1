"""Kernels as JAX primitives: native code on the CPU and on CUDA, and portable code elsewhere."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.typing import DTypeLike

from jaxou.base.arguments import check_fixed_shape
from jaxou.base.types import METHODS
from jaxou.native.cpu import library
from jaxou.native.cuda import loader
from jaxou.native.task import Slot, Task
from jaxou.transforms.devices import Kind, per_device
from jaxou.transforms.promotion import program, standard_promotion

Results = Sequence[tuple[tuple[int, ...], DTypeLike]]
"""For each result, the shape of one item and the type."""


class KernelCall(Protocol):
    """The function that `define_kernel` returns, from the operands to a list of results."""

    def __call__(self, *operands: Array, options: tuple[Any, ...] = ()) -> Sequence[Array]: ...


def define_kernel(
    name: str,
    ranks: Sequence[int | None],
    results: Callable[..., Results],
    portable: Callable[..., Sequence[Array]],
    is_native: Callable[[Any], bool] = lambda options: True,
) -> KernelCall:
    """Define a JAX primitive that runs a kernel on each item of a batch, on any back end.

    The operands and the results all have the same leading axes, which are the batch.

    It has no derivative of its own. Its `options` are static: integers, flags or a method's name.

    Args:
        name: the name of the kernel in native/cpu/kernels/, and in native/cuda/plans.py if any.
        ranks: how many axes one item has in each operand, or None if all items share the operand.
            A call may leave out the last ones.
        results: a function of the operands and the options, giving each result's shape and type.
        portable: the kernel in `lax`, which is traced only for a platform that needs it.
        is_native: whether the native kernel covers these options.
    """
    primitive = Primitive(f"jaxou_{name}")
    primitive.multiple_results = True

    def kernel(*operands: Array, options: tuple[Any, ...] = ()) -> Sequence[Array]:
        return primitive.bind(*operands, options=options)

    primitive.def_impl(program(static_argnames="options")(kernel))

    @primitive.def_abstract_eval
    def types(*operands: Any, options: tuple[Any, ...]) -> Sequence[Any]:
        check_fixed_shape("an array under vmap", operands[0].shape)
        wanted = results(*operands, options=options)
        return jax.make_jaxpr(partial(_stand_in, ranks, wanted))(*operands).out_avals

    def batch_rule(
        operands: Sequence[Array], axes: Sequence[int | None], **parameters: Any
    ) -> tuple[Sequence[Array], list[int]]:
        """Under `vmap`, make the mapped axis one more leading axis of the batch."""
        pairs = list(zip(operands, axes, strict=True))
        shared = [rank is None for rank in ranks[: len(pairs)]]
        if any(common and axis is not None for common, axis in zip(shared, axes, strict=True)):
            raise NotImplementedError(f"{name} cannot map over what its items share")
        size = next(x.shape[axis] for x, axis in pairs if axis is not None)
        stacked = [
            jnp.moveaxis(x, axis, 0)
            if axis is not None
            else jnp.broadcast_to(x, x.shape if common else (size, *x.shape))
            for (x, axis), common in zip(pairs, shared, strict=True)
        ]
        kinds = tuple(
            Kind(x.ndim if r is None else r) for x, r in zip(stacked, ranks, strict=False)
        )
        values = per_device(partial(primitive.bind, **parameters), kinds, *stacked)
        return values, [0] * len(values)

    batching.primitive_batchers[primitive] = batch_rule

    def in_lax(context: Any, *operands: Any, options: tuple[Any, ...]) -> Any:
        return _lower(partial(portable, options=options), context, *operands)

    def on_platform(platform: str, context: Any, *operands: Any, options: tuple[Any, ...]) -> Any:
        # An exported program has to run where jaxou is not installed.
        if not is_native(options) or context.module_context.lowering_parameters.for_export:
            return in_lax(context, *operands, options=options)
        task = _task(
            name, ranks, context.avals_in, results(*context.avals_in, options=options), options
        )
        if (cuda := loader.for_platform(platform)) and (function := cuda.find(task)):
            return _lower(function, context, *operands)
        if platform == "cpu":
            library.warn_if_missing()
            if library.backend().instruction_set:
                attributes = {"name": name, "options": np.array(task.options, np.int64)}
                return jax.ffi.ffi_lowering(library.TARGET)(context, *operands, **attributes)
        return in_lax(context, *operands, options=options)

    mlir.register_lowering(primitive, in_lax)
    for platform in ("cpu", "cuda"):
        mlir.register_lowering(primitive, partial(on_platform, platform), platform=platform)
    return kernel


def _lower(function: Callable[..., Sequence[Array]], context: Any, *operands: Any) -> Any:
    # Pass only the shapes, or under `shard_map` each loop would have to say how its state varies.
    plain = [jax.core.ShapedArray(x.shape, x.dtype) for x in context.avals_in]
    lower = mlir.lower_fun(standard_promotion(function), multiple_results=True)
    return lower(context.replace(avals_in=plain), *operands)


def _task(
    name: str,
    ranks: Sequence[int | None],
    operands: Sequence[Any],
    results: Results,
    options: tuple[Any, ...],
) -> Task:
    """Describe a call to the native back ends: one item's shapes, and the options as integers."""
    given = tuple(
        Slot(x.shape if rank is None else x.shape[x.ndim - rank :], x.dtype, shared=rank is None)
        for x, rank in zip(operands, ranks, strict=False)
    )
    numbers = tuple(METHODS.index(x) if isinstance(x, str) else int(x) for x in options)
    return Task(name, given, tuple(Slot(shape, np.dtype(x)) for shape, x in results), numbers)


def _stand_in(ranks: Sequence[int | None], wanted: Results, *operands: Array) -> list[Array]:
    """A function that is only traced, to tell JAX the types and the sharding of the results."""
    flags = [
        lax.reduce_or(lax.eq(x, x), tuple(range(x.ndim - rank, x.ndim)))
        for x, rank in zip(operands, ranks, strict=False)
        if rank is not None
    ]
    items = reduce(lax.bitwise_or, flags)

    def result(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        x = lax.expand_dims(items, range(items.ndim, items.ndim + len(shape)))
        spread = np.broadcast_to(False, (1,) * items.ndim + shape)
        return lax.convert_element_type(lax.bitwise_or(x, spread) if shape else x, dtype)

    return [result(*one) for one in wanted]
