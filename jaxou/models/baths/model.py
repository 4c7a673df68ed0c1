"""`BathSystem`: its parameters, B and D."""

from collections.abc import Mapping
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxou.base.arguments import as_arrays, square_size
from jaxou.base.labels import align
from jaxou.base.status import Solution, Status, first_failure
from jaxou.base.types import ArrayLike
from jaxou.linalg import matrices as mx
from jaxou.linalg.batched import matmul
from jaxou.linalg.options import round_off
from jaxou.models.baths.balance import Baths
from jaxou.models.baths.heat import Thermal
from jaxou.process.definition.base import Constructor
from jaxou.process.definition.construction import checked
from jaxou.process.definition.pytree import derived, fill_padding
from jaxou.stationary.options import Quantity
from jaxou.transforms.promotion import standard_promotion

AXES = {"stiffness": "nn", "coupling": "bn", "T": "b", "reversible": "nn", "parity": "n"}
"""Which of each parameter's axes run over the variables, and which over the baths."""


class BathSystem(Thermal):
    """Any linear network in contact with heat baths: B = (CᵀC + J) K and D = Cᵀ diag(T) C.

    Args:
        stiffness: K, of shape (..., N, N). The forces are −K x, so the energy is ½ xᵀ K x if K is
            symmetric. A momentum has the stiffness 1/mass, and a charge 1/capacitance.
        coupling: C, of shape (..., baths, N). Each bath has a row c: it adds cᵀc to the matrix that
            turns forces into velocities, with the noise that belongs to it. So c is √mobility at
            an overdamped position, √friction at a momentum, and ±1/√R at the ends of a resistor.
        T: the temperature of each bath, of shape (..., baths), at least 0. Boltzmann's constant
            is 1.
        reversible: J, an antisymmetric matrix of shape (..., N, N), for inertia, coils and magnetic
            fields. A position x and its momentum p have J_xp = −1 and J_px = 1.
        parity: as for `OUProcess`. It enters Φ, and not the heat.

    Leading axes are a batch and broadcast. Labelled arguments are aligned, with the variables in
    the order of the stiffness and the baths in that of the coupling.
    """

    _ranks: ClassVar[Mapping[str, int]] = {name: len(axes) for name, axes in AXES.items()}
    _constructor = Constructor(AXES, _ranks)
    _explanations: ClassVar[Mapping[Status, str]] = {
        **Thermal._explanations,
        Status.NOT_FINITE: "stiffness, coupling, T or reversible holds NaN or an infinity",
        Status.NOT_POSITIVE: "a temperature is negative; T is on an absolute scale",
        Status.NOT_SYMMETRIC: "reversible must be antisymmetric; friction belongs in coupling",
        Status.UNSTABLE: (
            "there is no stationary state, since B = (CᵀC + J) K has an eigenvalue whose real part "
            "is negative, or zero within round-off. The stiffness must confine every variable (it "
            "is minus the Jacobian of the forces), and every mode must be damped by some bath"
        ),
        Status.MIXED_PARITY: (
            "a row of coupling joins an even variable to an odd one, which time reversal forbids; "
            "check parity"
        ),
    }
    _for_zero_mode = (
        "leave one variable out for each total, as by grounding a node of a circuit. If it should "
        "not be conserved, couple it to a bath"
    )

    def __init__(
        self,
        stiffness: ArrayLike,
        coupling: ArrayLike,
        T: ArrayLike,
        reversible: ArrayLike | None = None,
        parity: ArrayLike | None = None,
    ) -> None:
        optional = {"reversible": reversible, "parity": parity}
        given = {"stiffness": stiffness, "coupling": coupling, "T": T}
        given |= {name: x for name, x in optional.items() if x is not None}
        ordered, labels = align(given, AXES)
        arrays = dict(zip(given, as_arrays(ordered, real=True), strict=True))
        N = square_size("stiffness", arrays["stiffness"])
        _check_baths(N, arrays["coupling"].shape, arrays["T"].shape)
        if reversible is not None and (shape := arrays["reversible"].shape)[-2:] != (N, N):
            raise ValueError(
                f"reversible must have shape (..., {N}, {N}) to match stiffness, not {shape}"
            )
        if parity is not None:  # as for any process of this size
            checked(dict.fromkeys("BD", arrays["stiffness"]) | {"parity": arrays["parity"]})
        self._set(N, **arrays)
        vars(self).update(_labels=labels.get("n"))

    @property
    def stiffness(self) -> Array:
        """The stiffness K, of shape (..., N, N)."""
        return self._arrays["stiffness"]

    @property
    def coupling(self) -> Array:
        """The coupling C to the baths, of shape (..., baths, N)."""
        return self._arrays["coupling"]

    @property
    def reversible(self) -> Array | None:
        """The reversible part J of the dynamics, of shape (..., N, N), or None."""
        return self._arrays.get("reversible")

    @property
    @derived
    def B(self) -> Array:
        """The friction matrix, of shape (..., N, N)."""
        return fill_padding(matmul(BathSystem._baths(self).kinetic, self.stiffness), self._n)

    @property
    @derived
    def D(self) -> Array:
        """The diffusion matrix, of shape (..., N, N)."""
        D = matmul(self.coupling.mT, self.T[..., None] * self.coupling)
        return fill_padding(mx.symmetric_part(D), self._n)

    def _baths(self) -> Baths:
        J = None if self.reversible is None else mx.antisymmetric_part(self.reversible)
        return Baths(self.stiffness, self.coupling, self.T, J)

    def _may_cool_baths(self) -> bool:
        return self.reversible is not None  # forces with no potential can then pump heat

    def _faults(self) -> Array:
        """Check the parameters themselves, since B and D may not show what is wrong with them."""
        checks = [
            (~jnp.isfinite(x).all(axis=range(-self._ranks[name], 0)), Status.NOT_FINITE)
            for name, x in self._arrays.items()
        ]
        checks.append(((self.T < 0).any(axis=-1), Status.NOT_POSITIVE))
        if (J := self.reversible) is not None:
            size = abs(J) + mx.outer(jnp.linalg.norm(lax.stop_gradient(self.coupling), axis=-2))
            symmetric = abs(mx.symmetric_part(J)) > round_off(J.dtype) * size
            checks.append((symmetric.any(axis=mx.MATRIX), Status.NOT_SYMMETRIC))
        return first_failure(*checks)

    def _blamed(self, status: Array) -> Array:
        """Replace a status that B and D gave with its cause in the parameters, if there is one."""
        return first_failure(self._faults(), (status == Status.NOT_FINITE, Status.OVERFLOW), status)

    def _validity(self) -> Array:
        return self._blamed(super()._validity())

    def _solve(self, quantity: Quantity, method: str) -> Solution:
        solution = super()._solve(quantity, method)
        return solution._replace(status=self._blamed(solution.status))

    @standard_promotion
    def _padded(self, N: int) -> Self:
        def grown(name: str, x: Array) -> Array:
            axes = AXES[name].count("n")
            widths = [(0, 0)] * (x.ndim - axes) + [(0, N - self.N)] * axes
            return jnp.pad(x, widths, constant_values=int(name == "parity"))

        arrays = {name: grown(name, x) for name, x in self._arrays.items()}
        return self._replace(N, None, **arrays)._restricted(self.N)

    def _with_idle_baths(self, count: int) -> Self:
        """The same process with `count` baths, of which the new ones are coupled to nothing."""
        widths = [(0, 0)] * len(self.batch_shape) + [(0, count - self.T.shape[-1])]
        T, coupling = jnp.pad(self.T, widths, "edge"), jnp.pad(self.coupling, [*widths, (0, 0)])
        return self._replace(self.N, self._restriction, T=T, coupling=coupling)


def _check_baths(N: int, coupling: tuple[int, ...], T: tuple[int, ...]) -> None:
    if not N:
        raise ValueError("stiffness must have at least one variable")
    if len(coupling) < 2 or coupling[-1] != N or not coupling[-2]:
        hint = ""
        if coupling == (N,):
            hint = "; pass [coupling] for one bath, or np.diag(coupling) for one at each variable"
        elif coupling[-2:] == (N, *T[-1:]):
            hint = "; pass its transpose"
        raise ValueError(
            f"coupling must have shape (..., baths, {N}), with a row for each of at least one "
            f"bath, not {coupling}{hint}"
        )
    if T[-1:] != coupling[-2:-1]:
        raise ValueError(
            f"T must have shape (..., {coupling[-2]}), one temperature for each row of coupling, "
            f"not {T}"
        )
