"""`Lattice`: a process that is invariant under the translations of a periodic lattice."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxou.base import runtime
from jaxou.base.status import Status, first_failure
from jaxou.base.types import ArrayLike
from jaxou.models.base import Model
from jaxou.models.periodic import diagnosis, observables, stencils
from jaxou.models.periodic.fourier import Transform
from jaxou.models.periodic.modes import BlockModes, Modes, ScalarModes, as_complex, uniform_laws
from jaxou.models.periodic.stencils import Offset, Stencil
from jaxou.models.periodic.zone import Zone
from jaxou.process.definition.base import dense_workspace
from jaxou.process.definition.pytree import derived, fill_padding
from jaxou.process.observables.declaration import OBSERVABLES
from jaxou.process.observables.methods import Method, Stationary
from jaxou.transforms.devices import varying_like
from jaxou.transforms.promotion import program
from jaxou.transforms.tiling import map_tiles

Result = TypeVar("Result")

_LINEAR_COST = {"entropy_production", "typical_fdr", "spectral_gap", "spectrum", "spin_strengths"}
_LINEAR_COST |= {"structure_factor", "entropy_production_by_mode", "stationarity"}
_LINEAR_FOR_SCALARS = {"asymmetry_index", "fdr_spectrum"}
_PAIRS, _TERMS = 64, 2**23
"""The sums in twice the precision take this many pairs ±δ of offsets, or this many terms in all."""


class Lattice(Model):
    """A process on a periodic lattice of any dimension, with m components at each site.

        (B x)_r = Σ B[δ] x_(r + δ),    and the same for D

    Args:
        shape: the number of sites along each axis.
        B, D: stencils, which map each offset δ, a tuple of integers, to a number or an m × m block.
            A bare number or block stands for the offset 0. D needs D[−δ] = D[δ]ᵀ.
        parity: +1 or −1 for each component, as in `OUProcess`.

    A vector is a batch of numbers, and an array of shape (..., m, m) a batch of blocks. A number
    beside blocks is that multiple of the identity. The N variables are ordered by site in C order,
    with the components last. Modes in which B and D both vanish are conserved, and left out.

    Each wave vector is solved by itself. So Φ, its share by mode, the spectrum and the gap, the
    variances, the typical FDR and the structure factor cost O(N) or O(N log N). The other
    observables need N × N matrices.
    """

    _ranks: ClassVar[Mapping[str, int]] = {"B_stencil": 3, "D_stencil": 3, "parity": 1}
    _takes_padding = _can_be_padded = False

    def __init__(
        self, shape: int | Sequence[int], B: Stencil, D: Stencil, parity: ArrayLike | None = None
    ) -> None:
        layout, arrays = stencils.checked(shape, B, D, parity)
        N = math.prod(layout.shape) * arrays["B_stencil"].shape[-1]
        if N >= 2**31:
            raise ValueError(f"a lattice must have fewer than 2³¹ variables, not {N:,}")
        vars(self).update(_layout=layout)
        self._set(N, **arrays)

    structure_factor: Method[Stationary] = observables.structure_factor
    entropy_production_by_mode: Method[Stationary] = observables.entropy_production_by_mode

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of sites along each axis."""
        return self._layout.shape if self._layout else (self.N,)

    @property
    @derived
    def B(self) -> Array:
        """The friction matrix, of shape (..., N, N)."""
        return fill_padding(self._zone.circulant(self._row("B")), self._n)

    @property
    @derived
    def D(self) -> Array:
        """The diffusion matrix, of shape (..., N, N)."""
        return fill_padding(self._zone.circulant(self._row("D")), self._n)

    @property
    def parity(self) -> Array | None:
        """The sign of each of the N variables under time reversal, or None if all are even."""
        signs = self._arrays.get("parity")
        return None if signs is None else jnp.tile(signs, self._zone.sites)

    @property
    def conserved(self) -> Array | None:
        """The conserved modes as laws L, of shape (..., k, N), or None. Some rows may be 0."""
        if not (self._layout and self._layout.may_conserve and self._has_stencils):
            return None
        blocks = _laws_by_wave(self)
        used = (blocks != 0).any(axis=(*range(self.ndim), -1))
        if isinstance(used, jax.core.Tracer):  # their number is not known yet
            return _laws(self, blocks, jnp.argsort(~used))
        return _laws(self, blocks, np.flatnonzero(used)) if used.any() else None

    def __repr__(self) -> str:
        def describe(name: str) -> str:
            offsets, blocks = getattr(self._layout, name), self._arrays[f"{name}_stencil"]
            known = isinstance(blocks, Array) and not isinstance(blocks, jax.core.Tracer)
            if not known or blocks.ndim > 3 or blocks.size > 36:
                return f"{name}=<{len(offsets)} offset{'s' * (len(offsets) > 1)}>"
            values = np.asarray(blocks).reshape(len(offsets), *self._block).tolist()
            return f"{name}={dict(zip(offsets, values, strict=True))}"

        if not self._layout:
            return super().__repr__()
        shown = ", ".join(map(describe, "BD")) + ", parity=…" * ("parity" in self._arrays)
        return f"{type(self).__name__}(shape={self.shape}, N={self.N}, {shown})"

    # The stencils. `CyclicProcess` has them as whole rows, and `SpinRing` knows its modes.

    @property
    def _zone(self) -> Zone:
        return Zone(self.shape, self.shape[-1] if self._restriction is None else self._n)

    @property
    def _components(self) -> int:
        return self.N // self._zone.sites

    @property
    def _block(self) -> tuple[int, ...]:
        return self._layout.block if self._layout else ()

    @property
    def _has_stencils(self) -> bool:
        """False for a subclass that overrides B or D."""
        return Lattice in self._models()

    def _offsets(self) -> tuple[Sequence[Offset], bool]:
        """The offsets that are worth summing one by one, and whether there are no others."""
        return (*self._layout.B, *self._layout.D), True

    def _entries(self, name: str, offsets: Sequence[Offset]) -> Array:
        """The blocks of B or D at these offsets, of shape (..., m, m, offsets)."""
        places = {offset: n for n, offset in enumerate(getattr(self._layout, name))}
        wanted = np.array([places.get(offset, len(places)) for offset in offsets])
        blocks = self._arrays[f"{name}_stencil"].take(wanted, -3, mode="fill", fill_value=0)
        return jnp.moveaxis(blocks, -3, -1)

    def _row(self, name: str, without: Collection[Offset] = ()) -> Array:
        """The blocks of B or D at every offset but those named, of shape (..., m, m, sites)."""
        blocks, zone = jnp.moveaxis(self._arrays[f"{name}_stencil"], -3, -1), self._zone
        offsets = getattr(self._layout, name)
        places = np.ravel_multi_index(np.transpose(offsets), zone.shape, "wrap")
        kept = np.flatnonzero([offset not in without for offset in offsets])
        row = jnp.zeros_like(blocks, shape=(*blocks.shape[:-1], zone.sites))
        return row.at[..., places[kept]].add(blocks[..., kept])

    def _transform(self) -> Transform:
        shape, (offsets, complete) = self.shape, self._offsets()
        opposite = {x: tuple(-n for n in x) for x in offsets}
        pairs = {max(x, y): min(x, y) for x, y in opposite.items() if any(x)}
        # The products k·δ have to fit into 32 bits.
        near = [x for x in pairs if (np.abs(x) * shape).max() < 2**31]
        near = sorted(near, key=lambda x: (np.dot(x, x), x))
        near = near[: max(_PAIRS, _TERMS // self._zone.sites)]
        listed = [(0,) * len(shape), *near, *map(pairs.__getitem__, near)]
        entries, far = jnp.stack([self._entries(name, listed) for name in "BD"], axis=-4), None
        if not complete or len(near) < len(pairs):
            far = jnp.stack([self._row(name, {*listed}) for name in "BD"], axis=-4)
        return Transform.of(
            self._zone, np.array(near, np.int32).reshape(-1, len(shape)), entries, far
        )

    def _by_mode(self, formula: Callable[[Modes], Result], method: str = "auto") -> Result:
        """Apply a formula to the modes, a tile at a time. They are its results' last axis."""
        transform, m, parity = self._transform(), self._components, self._arrays.get("parity")
        may_conserve = not self._layout or self._layout.may_conserve
        modes: Callable[[Array], Modes] = partial(ScalarModes.of, transform, may_conserve)
        if m > 1:
            laws = uniform_laws(transform, parity) if may_conserve else None
            modes = partial(BlockModes, transform, parity, laws, method)

        @jax.checkpoint  # so that a gradient needs no more memory than a tile does
        def one_tile(k: Array) -> Result:
            return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), formula(modes(k.T)))

        numbers = max(1, math.prod(self.batch_shape)) * m**2 + len(transform.offsets) // 8
        size = max(16, (2**15 if runtime.on_cpu() else 2**21) // numbers)
        results = map_tiles(one_tile, size, varying_like(self._zone.modes.T, self))
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), results)

    # Statuses.

    def _finiteness(self) -> Array:
        batch, finite = self.ndim, jnp.array(True)
        for x in self._arrays.values():
            finite &= jnp.isfinite(x).all(axis=tuple(range(batch, x.ndim)))
        signs = self._arrays.get("parity", jnp.ones(1))
        mixed = (abs(signs) != 1).any(axis=-1)
        return first_failure((~finite, Status.NOT_FINITE), (mixed, Status.MIXED_PARITY))

    def _validity(self) -> Array:
        by_mode = jax.lax.stop_gradient(self)._by_mode(lambda modes: modes.validity)
        return first_failure(self._finiteness(), observables.worst(by_mode))

    def _check(self) -> Array:
        by_mode = jax.lax.stop_gradient(self)._by_mode(_status)
        return first_failure(self._finiteness(), observables.worst(by_mode))

    def _diagnosis(self, status: Status) -> str | None:
        if status not in diagnosis.NAMED:
            return None
        statuses, k, B, D = map(np.asarray, _every_mode(self))
        failed = statuses == status
        return (
            diagnosis.explain(status, self.shape, k[failed], B[failed], D[failed])
            if failed.any()
            else None
        )

    def _own_axes(self, dims: Sequence[str]) -> dict[str, int]:
        if "wave" not in dims:
            return super()._own_axes(dims)
        waves = {f"wave_{n + 1}": length for n, length in enumerate(self.shape)}
        return waves | dict(zip(dims[1:], self._block, strict=False))

    def _workspace(self, observable: str, method: str) -> int:
        linear = _LINEAR_COST | (_LINEAR_FOR_SCALARS if self._components == 1 else set())
        # A user's function may ask for anything, and what it asks for checks its own memory.
        is_users = observable not in OBSERVABLES or OBSERVABLES[observable].is_users
        if method == "auto" and (observable in linear or is_users):
            return 4 * self.N * self._components
        return dense_workspace(observable, self.N, bool(self._layout and self._layout.may_conserve))


def _status(modes: Modes) -> Array:
    return first_failure(modes.validity, modes.stability)


@program()
def _every_mode(lattice: Lattice) -> tuple[Array, ...]:
    """The status of each mode, its k, and its B(k) and D(k)."""
    k = lattice._zone.modes
    return lattice._by_mode(_status), k.T, *as_complex(lattice._transform().at(k).high)


@program()
def _laws_by_wave(lattice: Lattice) -> Array:
    """A row of m coefficients for each wave vector and component, which is 0 unless conserved."""
    blocks = lattice._zone.unfolded(lattice._by_mode(lambda modes: modes.conserved))
    return jnp.moveaxis(blocks, -1, -3).reshape(*lattice.batch_shape, lattice.N, -1)


@program()
def _laws(lattice: Lattice, blocks: Array, rows: Array) -> Array:
    """These rows as laws on all variables. The waves cos + sin are real, and orthogonal."""
    zone, size = lattice._zone, (*lattice.batch_shape, len(rows), lattice.N)
    needed = 4 * math.prod(size) * blocks.dtype.itemsize
    runtime.check_memory(f"conserved at N = {lattice.N:,}", needed, "Use a smaller lattice")
    phases = zone.phases(zone.points[:, rows // lattice._components], blocks.dtype)
    waves = jnp.cos(phases) + jnp.sin(phases)
    return (waves[..., None] * blocks[..., rows, None, :]).reshape(size)
