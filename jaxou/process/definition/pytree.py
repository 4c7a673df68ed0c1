"""The container behind every process: an immutable pytree of parameters with one batch shape."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import wraps
from typing import Any, ClassVar, NoReturn, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxou.base import runtime
from jaxou.base.arguments import broadcast_batches
from jaxou.base.labels import Axis, Labels, Role, align
from jaxou.transforms.devices import Kind, per_device
from jaxou.transforms.promotion import program


class Parameters:
    """Named arrays, and a static number of variables N.

    So that a sweep can run many sizes through one compiled program, a process may be restricted
    to its first n ≤ N variables, with n traced. The others are padding: stable, at equilibrium
    and coupled to nothing. Users never see a restricted process.
    """

    _ranks: ClassVar[Mapping[str, int]]
    """Each parameter, and how many axes it has after the batch axes. Some may be absent."""

    _arrays: dict[str, Array]
    _capacity: int
    _restriction: Array | None
    _layout: Any = None
    """What else fixes the meaning of the arrays, such as a lattice's shape. It is hashable."""
    _labels: Labels | None = None
    """The names of the variables, None if there are none, or () if JAX has dropped them.

    They are no part of the pytree, whose structure must be the same for all processes of a size.
    """
    _takes_labels: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _set(self, N: int, **arrays: Array) -> None:
        """Store the parameters, broadcast to their common batch shape."""
        vars(self).update(_arrays=arrays, _capacity=N, _restriction=None)
        if len({x.shape[: x.ndim - self._ranks[name]] for name, x in arrays.items()}) > 1:
            vars(self).update(_arrays=arrays | _stretched(self))

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"a {type(self).__name__} is immutable; build a new one instead")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)

    @property
    def N(self) -> int:
        """The number of variables."""
        return self._capacity

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes that all parameters and all results share."""
        return broadcast_batches(
            {name: x.shape[: x.ndim - self._ranks[name]] for name, x in self._arrays.items()}
        )

    @property
    def dtype(self) -> np.dtype:
        """The floating-point type of parameters and results."""
        return np.result_type(*(x.dtype for x in self._arrays.values()))

    @property
    def ndim(self) -> int:
        """The number of batch axes. By its 0, pandas knows that one process is no sequence."""
        return len(self.batch_shape)

    def __len__(self) -> int:
        """The length of the first batch axis."""
        if not self.batch_shape:
            raise TypeError("a single process is not a batch, so it has no len() and no items")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> Self:
        """Items of the batch, picked as NumPy would from an array of shape `batch_shape`."""
        return _taken(self, _positions(self.batch_shape, index))._labelled(self._labels)

    def __iter__(self) -> Iterator[Self]:
        """Iterate along the first batch axis."""
        length, rest = len(self), _positions(self.batch_shape[1:], ...)
        items = (_taken(self, row * rest.size + rest) for row in range(length))
        return (item._labelled(self._labels) for item in items)

    def __repr__(self) -> str:
        def describe(name: str, x: object) -> str:
            if not isinstance(x, Array) or isinstance(x, jax.core.Tracer):
                return f"{name}={x!r}"
            if x.size > 9:
                return f"{name}={x.dtype}{list(x.shape)}"
            text = np.array2string(np.asarray(x), separator=", ", formatter={"all": "{:g}".format})
            return f"{name}={' '.join(text.split())}"

        shown = ", ".join(describe(name, x) for name, x in self._arrays.items())
        return f"{type(self).__name__}(N={self.N}, {shown})"

    @property
    def _n(self) -> int | Array:
        """The number of variables that are not padding."""
        return self._capacity if self._restriction is None else self._restriction

    def _replace(self, N: int, n: Array | None, **arrays: Array) -> Self:
        """A copy with these parameters replaced, and N variables of which n are not padding."""
        children = [*map((self._arrays | arrays).get, self._ranks), n]
        return self._unflatten((N, self._layout), children)

    def _labelled(self, labels: Labels | None) -> Self:
        """A copy whose variables have these labels."""
        twin = self._replace(self.N, self._restriction)
        vars(twin).update(_labels=labels)
        return twin

    def _aligned(
        self, arguments: Mapping[str, Any], axes: Mapping[str, str]
    ) -> tuple[Mapping[str, Any], dict[Role, Labels]]:
        """Reorder labelled arguments, so that their axes "n" follow the process's variables."""
        ordered, labels = align(arguments, axes, variables(self._labels))
        if self._labels == () and self._takes_labels and isinstance(labels.get("n"), tuple):
            warnings.warn(
                f"the labels of {' and '.join(arguments)} are ignored, since a process keeps no "
                "labels through jit, grad, vmap or tree.map. Pass plain arrays, in the order of "
                "B's rows",
                stacklevel=2,
            )
        return ordered, labels

    def _restricted(self, n: int | Array) -> Self:
        """Treat all but the first n variables as padding."""
        return self._replace(self.N, jnp.asarray(n, jnp.int32))

    def _kinds(self) -> Self:
        """The same pytree with each array's rank in its place, as `per_device` takes it."""
        kinds: dict[str, Any] = {name: Kind(self._ranks[name]) for name in self._arrays}
        size: Any = None if self._restriction is None else Kind(0)
        return self._replace(self.N, size, **kinds)

    def _reshaped(self, batch: tuple[int, ...]) -> Self:
        old = len(self.batch_shape)
        arrays = {name: x.reshape(batch + x.shape[old:]) for name, x in self._arrays.items()}
        return self._replace(self.N, self._restriction, **arrays)

    def _broadcast(self, batch: tuple[int, ...] | None = None) -> Self:
        batch = self.batch_shape if batch is None else batch
        shapes = {k: batch + x.shape[x.ndim - self._ranks[k] :] for k, x in self._arrays.items()}
        stretched = {
            name: jnp.broadcast_to(x, shapes[name])
            for name, x in self._arrays.items()
            if x.shape != shapes[name]
        }
        return self._replace(self.N, self._restriction, **stretched)

    def _flatten(self) -> tuple[list[tuple[object, Array | None]], tuple[int, Any]]:
        children = {name: self._arrays.get(name) for name in self._ranks}
        named = [*children.items(), ("_restriction", self._restriction)]
        return [(jax.tree_util.GetAttrKey(name), x) for name, x in named], (self.N, self._layout)

    @classmethod
    def _unflatten(cls, static: tuple[int, Any], children: Iterable[Array | None]) -> Self:
        (N, layout), (*arrays, restriction) = static, children
        self = object.__new__(cls)
        named = {k: x for k, x in zip(cls._ranks, arrays, strict=True) if x is not None}
        vars(self).update(_arrays=named, _capacity=N, _restriction=restriction)
        vars(self).update(_layout=layout, _labels=())
        return self


def _positions(batch: tuple[int, ...], index: Any) -> Array | np.ndarray:
    """The positions that an index picks in the flattened batch.

    A traced index cannot raise, so one that is out of range gives a position past the end.
    """
    size, parts = math.prod(batch), index if isinstance(index, tuple) else (index,)
    if any(isinstance(part, jax.core.Tracer) for part in parts):
        return jnp.arange(size).reshape(batch).at[index].get(mode="fill", fill_value=size)
    try:
        return np.asarray(np.arange(size).reshape(batch)[index])
    except IndexError as error:
        what = f"a batch of shape {batch}" if batch else "a single process"
        raise IndexError(f"cannot index {what}: {error}") from None


def variables(labels: Labels | None) -> dict[str, Axis]:
    """The labels of a process's variables, as the reference axis that `align` takes."""
    return {"n": Axis("the variables of the process", labels)} if labels else {}


Owner = TypeVar("Owner", bound=Parameters)

# An array that is only read for its shape may be the one that says which devices to use.
_program = program(keep_unused=True)


@_program
def _stretched(parameters: Parameters) -> dict[str, Array]:
    """Broadcast the parameters that lack some batch axes, and shard them as the others are."""
    batch, ranks = parameters.batch_shape, parameters._ranks
    short = [k for k, x in parameters._arrays.items() if x.shape[: x.ndim - ranks[k]] != batch]

    def stretch(parameters: Parameters) -> dict[str, Array]:
        arrays = parameters._broadcast()._arrays
        return {name: arrays[name] for name in short}

    return per_device(stretch, (parameters._kinds(),), parameters)


@_program
def _taken(parameters: Owner, places: Array) -> Owner:
    """The items at these places of the flattened batch. A place beyond its end gives NaN."""
    batch = parameters.batch_shape

    def take(x: Array, places: Array) -> Array:
        x = x.reshape(math.prod(batch), *x.shape[len(batch) :])
        return jnp.take(x, places, axis=0, mode="fill")

    # Any item may be wanted on any device, so each array counts as a whole.
    arrays = {
        name: per_device(take, (Kind(x.ndim), Kind(places.ndim)), x, places)
        for name, x in parameters._broadcast()._arrays.items()
    }
    return parameters._replace(parameters.N, parameters._restriction, **arrays)


def derived(formula: Callable[[Owner], Array]) -> Callable[[Owner], Array]:
    """Decorate a model's formula for a matrix, such as B, so that it runs as one program."""

    @wraps(formula)
    def build(self: Owner) -> Array:
        return per_device(checked, (self._kinds(),), self)

    def checked(self: Owner) -> Array:
        needed = math.prod(self.batch_shape) * self.N**2 * self.dtype.itemsize
        remedy = "Use a smaller N or batch, or an observable that the model gives without matrices"
        runtime.check_memory(f"{formula.__name__} at N = {self.N:,}", needed, remedy)
        return formula(self)

    return _program(build)


def fill_padding(matrix: Array, n: int | Array) -> Array:
    """Keep the leading n × n block, and put a multiple of 1 of a similar size in the rest."""
    if isinstance(n, int) and n == matrix.shape[-1]:
        return matrix
    inside = jnp.arange(matrix.shape[-1]) < n
    diagonal = abs(jnp.diagonal(jax.lax.stop_gradient(matrix), axis1=-2, axis2=-1))
    typical = jnp.where(inside, diagonal, 0).sum(axis=-1)[..., None, None] / n
    filler = typical * jnp.eye(len(inside), dtype=matrix.dtype)
    return jnp.where(inside[:, None] & inside, matrix, filler)
