"""What the observables ask of a process. A model answers from its own parameters."""

from collections.abc import Mapping
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxou.base.status import Solution, Status, first_failure
from jaxou.linalg.cholesky import factor
from jaxou.linalg.matrices import MATRIX, mixes_parities
from jaxou.process.definition.explanations import EXPLANATIONS
from jaxou.process.definition.pytree import Parameters, fill_padding
from jaxou.stationary.options import Quantity
from jaxou.stationary.primitive import System, solve_stationary
from jaxou.transforms.promotion import standard_promotion


class Process(Parameters):
    _ranks: ClassVar[Mapping[str, int]] = {"B": 2, "D": 2, "parity": 1, "conserved": 2}
    _explanations: ClassVar[Mapping[Status, str]] = EXPLANATIONS
    _for_zero_mode: ClassVar[str] = ""
    """What to do about a conserved quantity, in a model that has its own words for UNSTABLE."""

    @property
    def B(self) -> Array:
        """The friction matrix, of shape (..., N, N)."""
        return self._arrays["B"]

    @property
    def D(self) -> Array:
        """The diffusion matrix, of shape (..., N, N)."""
        return self._arrays["D"]

    @property
    def parity(self) -> Array | None:
        """The sign of each variable under time reversal, or None if all are even."""
        return self._arrays.get("parity")

    @property
    def conserved(self) -> Array | None:
        """The conservation laws L, of shape (..., k, N), or None."""
        return self._arrays.get("conserved")

    def _validity(self) -> Array:
        """The status of the parameters, stable or not."""
        noise = factor(lax.stop_gradient(self.D)).status
        if self.conserved is not None:  # the signs of D are judged on the subspace
            noise = jnp.where(noise == Status.NOT_POSITIVE, 0, noise)
        return first_failure(
            (~jnp.isfinite(self.B).all(axis=MATRIX), Status.NOT_FINITE),
            noise,
            (mixes_parities(self.D, self.parity), Status.MIXED_PARITY),
        )

    def _solve(self, quantity: Quantity, method: str) -> Solution:
        """From the dense solvers."""
        return solve_stationary(quantity, method, System(self.B, self.D, self.parity))

    def _workspace(self, observable: str, method: str) -> int:
        """Roughly how many numbers one item holds while the observable is computed."""
        return (16 if self.conserved is None else 24) * self.N**2

    def _shared_workspace(self) -> int:
        """How many numbers a whole batch holds beside that."""
        return 0

    @standard_promotion
    def _padded(self, N: int) -> Self:
        """The same process, padded to N variables."""
        batch, extra = [(0, 0)] * len(self.batch_shape), (0, N - self.N)
        arrays = {
            k: fill_padding(jnp.pad(self._arrays[k], [*batch, extra, extra]), self.N) for k in "BD"
        }
        if self.parity is not None:
            arrays["parity"] = jnp.pad(self.parity, [*batch, extra], constant_values=1)
        if self.conserved is not None:  # the number of laws may depend on the size too
            more = (0, max(N - self.conserved.shape[-2], 0))
            arrays["conserved"] = jnp.pad(self.conserved, [*batch, more, extra])
        return self._replace(N, None, **arrays)._restricted(self.N)
