"""`CyclicProcess`: a lattice of one dimension and one component, given by whole rows."""

from collections.abc import Collection, Mapping, Sequence
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxou.base.arguments import as_arrays
from jaxou.base.types import ArrayLike
from jaxou.models.periodic.lattice import Lattice
from jaxou.models.periodic.stencils import Offset, nearest_image


class CyclicProcess(Lattice):
    """A process that is invariant under rotations of a ring of N sites.

    Args:
        B_row, D_row: the first rows of B and D, of shape (..., N), so that
            B[m, n] = B_row[(n − m) mod N]. D is symmetric if D_row[n] = D_row[N − n].

    It is the `Lattice` of shape (N,) with these stencils. Scalar observables cost O(N log N), and
    matrices O(N²).
    """

    _ranks: ClassVar[Mapping[str, int]] = {"B_row": 1, "D_row": 1}
    _takes_padding = _can_be_padded = True

    def __init__(self, B_row: ArrayLike, D_row: ArrayLike) -> None:
        rows = {"B_row": B_row, "D_row": D_row}
        B_row, D_row = as_arrays(rows, real=True, axes=dict.fromkeys(rows, "n"))
        if not B_row.ndim or not B_row.shape[-1] or B_row.shape[-1:] != D_row.shape[-1:]:
            raise ValueError(
                "B_row and D_row must both have shape (..., N) with N ≥ 1, "
                f"not {B_row.shape} and {D_row.shape}"
            )
        self._set(B_row.shape[-1], B_row=B_row, D_row=D_row)

    def _offsets(self) -> tuple[Sequence[Offset], bool]:
        if self._restriction is not None:  # which entries are neighbours is not known yet
            return [], False
        return [nearest_image([n], self.shape) for n in (1, 2)], self.N <= 5

    def _entries(self, name: str, offsets: Sequence[Offset]) -> Array:
        entries, places = self._row(name), np.ravel(offsets)
        # The site opposite is reached both ways round.
        return jnp.where(2 * abs(places) == self.N, entries[..., places] / 2, entries[..., places])

    def _row(self, name: str, without: Collection[Offset] = ()) -> Array:
        row = self._arrays[f"{name}_row"][..., None, None, :]
        return row.at[..., np.ravel([*without])].set(0) if without else row

    def _padded(self, N: int) -> Self:
        widths = [(0, 0)] * len(self.batch_shape) + [(0, N - self.N)]
        rows = {name: jnp.pad(row, widths) for name, row in self._arrays.items()}
        return self._replace(N, None, **rows)._restricted(self.N)
