"""Keep the matrices that a batch shares apart, so that its observables can superpose solutions.

To its users and to JAX, a process has all its parameters in the shape of its batch. A `BathSystem`
broadcasts them only when they are asked for, and holds a compact twin for its own observables.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxou.process.core import OUProcess
from jaxou.process.definition.pytree import _stretched

COMPACT = "compact"


class _OnDemand:
    """The broadcast parameters of a process that has only its compact twin so far."""

    def __get__(self, process: "SharingProcess", owner: type) -> dict[str, Array]:
        plain = process._twin._with_layout(None)
        arrays = plain._arrays | _stretched(plain)
        if not any(isinstance(x, jax.core.Tracer) for x in arrays.values()):
            vars(process)["_arrays"] = arrays
        return arrays


class SharingProcess(OUProcess):
    """A process whose parameters other than T may be shared by the items of its batch."""

    _arrays: Any = _OnDemand()

    def _set(self, N: int, **arrays: Array) -> None:
        twin = self._unflatten((N, COMPACT), [*map(arrays.get, self._ranks), None])
        if twin._systems == twin.batch_shape:
            super()._set(N, **arrays)
        else:
            vars(self).update(_compact_twin=twin, _capacity=N, _restriction=None)

    @property
    def _twin(self) -> Self:
        """The process with each parameter in the shape in which it was given."""
        return vars(self).get("_compact_twin", self)

    def _batch_of(self, name: str) -> tuple[int, ...]:
        shape = self._twin._arrays[name].shape
        return shape[: len(shape) - self._ranks[name]]

    @property
    def _systems(self) -> tuple[int, ...]:
        """The batch shape of the matrices, with 1 for each axis along which they are shared."""
        batches = [self._batch_of(name) for name in self._twin._arrays if name != "T"]
        return np.broadcast_shapes((1,) * len(self.batch_shape), *batches)

    @property
    def _profiles(self) -> int:
        """How many temperature profiles share each set of matrices."""
        return math.prod(self.batch_shape) // max(1, math.prod(self._systems))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes that all parameters and all results share."""
        return super(SharingProcess, self._twin).batch_shape

    @property
    def dtype(self) -> np.dtype:
        """The floating-point type of parameters and results."""
        return super(SharingProcess, self._twin).dtype

    def __repr__(self) -> str:
        return super(SharingProcess, self._twin).__repr__()

    def _with_layout(self, layout: str | None) -> Self:
        children = [*map(self._arrays.get, self._ranks), self._restriction]
        return self._unflatten((self.N, layout), children)

    def _aligned_arrays(self) -> dict[str, Array]:
        """T in the shape of the batch, and the matrices in that of `_systems`."""
        return {
            name: jnp.broadcast_to(x, batch + x.shape[x.ndim - self._ranks[name] :])
            for name, x in self._twin._arrays.items()
            for batch in [self.batch_shape if name == "T" else self._systems]
        }

    def _broadcast(self, batch: tuple[int, ...] | None = None) -> Self:
        """Without a shape, a compact twin stays compact. With one, it becomes a plain process."""
        if self._layout == COMPACT and batch is None:
            return self._replace(self.N, self._restriction, **self._aligned_arrays())
        if self._twin is not self and batch == self.batch_shape:
            return self
        plain = self._with_layout(None) if self._layout == COMPACT else self
        return super(SharingProcess, plain)._broadcast(batch)

    def _with_shared(self, shared: Mapping[str, Array]) -> Self:
        """The same batch, given the one value of each parameter that all its items share."""
        matrices = {name: x for name, x in shared.items() if name != "T"}
        if self._restriction is not None or not matrices:
            return self
        process = object.__new__(type(self))
        process._set(self.N, **self._arrays | matrices)
        return process


def vmap_model(build: Callable[..., Any], in_axes: Any = 0) -> Callable[..., Any]:
    """`jax.vmap` for a function that builds a process, which keeps shared matrices apart."""

    def mapped(*arguments: Any) -> Any:
        shared: dict[str, Array] = {}

        def one(*arguments: Any) -> Any:
            process = build(*arguments)
            if isinstance(process, SharingProcess):
                shared.update(_unmapped(process._arrays))
            return process

        batch = jax.vmap(one, in_axes)(*arguments)
        return batch._with_shared(shared) if shared else batch

    return mapped


def shared_sample(build: Callable[..., Any], *arguments: Any) -> SharingProcess | None:
    """A long batch without its numbers if `build` makes one with shared matrices, or else None."""
    twin = jax.eval_shape(lambda *arguments: build(*arguments)._twin, *arguments)
    if twin._layout != COMPACT:
        return None
    T = twin._arrays["T"]
    return twin._replace(twin.N, None, T=jax.ShapeDtypeStruct((2**30, T.shape[-1]), T.dtype))


def _unmapped(arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Those arrays that the innermost `vmap` does not map, if it maps any of them."""
    found: dict[str, Array] = {}

    @custom_vmap
    def look(_: Any) -> Array:
        return jnp.array(0)

    @look.def_vmap
    def note(size: int, is_mapped: list[dict[str, bool]], _: Any) -> tuple[Array, bool]:
        found.update({name: arrays[name] for name in arrays if not is_mapped[0][name]})
        return jnp.array(0), False

    look(lax.stop_gradient(dict(arrays)))
    return found
