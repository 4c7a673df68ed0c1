"""`BathSystem`: its parameters, B and D."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxou.base.arguments import as_arrays, square_size
from jaxou.base.labels import align
from jaxou.base.status import INFINITE, Solution, Status, first_failure
from jaxou.base.types import ArrayLike
from jaxou.linalg import matrices as mx
from jaxou.linalg.batched import matmul
from jaxou.linalg.options import round_off
from jaxou.models.baths.balance import Baths
from jaxou.models.baths.entropy import is_nearly_uniform
from jaxou.models.baths.flows import is_superposed, superposed_covariance
from jaxou.models.baths.heat import (
    OfTemperatures,
    Thermal,
    bath_entropy_production,
    heat_covariance,
    heat_currents,
)
from jaxou.models.baths.objectives import of_baths
from jaxou.models.baths.sharing import COMPACT, SharingProcess
from jaxou.process.definition.base import Constructor
from jaxou.process.definition.construction import checked
from jaxou.process.definition.pytree import derived, fill_padding
from jaxou.process.observables.dissipation import entropy_production
from jaxou.process.observables.stationary import covariance, spin_strengths
from jaxou.stationary.options import Quantity
from jaxou.transforms.isolation import isolated
from jaxou.transforms.promotion import program, standard_promotion
from jaxou.transforms.tiling import any_item

AXES = {"stiffness": "nn", "coupling": "bn", "T": "b", "reversible": "nn", "parity": "n"}
"""Which of each parameter's axes run over the variables, and which over the baths."""


FAR = "far from equilibrium"
"""The layout of a process whose temperatures are known to be far from uniform."""
_SUPERPOSED = (
    heat_currents,
    bath_entropy_production,
    entropy_production,
    covariance,
    spin_strengths,
)


class BathSystem(SharingProcess, Thermal):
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
    the order of the stiffness and the baths in that of the coupling. If many temperature profiles
    share the matrices, the heat, S and as a rule Φ take one solve for each bath, not each profile.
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
    def T(self) -> Array:
        """The temperature of each bath, of shape (..., baths)."""
        T = self._twin._arrays["T"]
        return T if T.shape[:-1] == self.batch_shape else self._arrays["T"]

    @property
    def _bath_count(self) -> int:
        return self._twin._arrays["T"].shape[-1]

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
        given = self._aligned_arrays()
        K, C, T = given["stiffness"], given["coupling"], given["T"]
        J, parity = given.get("reversible"), given.get("parity")
        T = jnp.where(jnp.isfinite(T), T, 1)  # which must not spoil the gradient of a shared matrix
        return Baths(K, C, T, None if J is None else mx.antisymmetric_part(J), parity)

    def _superposes(self, observable: str, method: str) -> bool:
        """Whether enough profiles share the matrices for this observable to profit."""
        if observable == "heat_covariance":
            return self._profiles > 1
        is_listed = observable in (x.name for x in _SUPERPOSED)
        return is_listed and method == "auto" and self._profiles > self._bath_count + 1

    def _operand(self, observable: object, method: str) -> Self:
        known = [x.name for x in (*_SUPERPOSED, heat_covariance) if id(x) == id(observable)]
        if known and self._takes_padding and self._superposes(known[0], method):
            return self._twin
        # The second formula for Φ takes a second to compile, so it is left out where that is safe.
        if observable is entropy_production and isinstance(T := self.T, Array):
            is_known = not isinstance(T, jax.core.Tracer) and T.is_fully_addressable
            if is_known and not is_nearly_uniform(np.asarray(T)).any():
                return self._with_layout(FAR)
        return self

    def _workspace(self, observable: str, method: str) -> int:
        N, baths = self.N, self._bath_count
        if self._superposes(observable, method):
            if observable in ("heat_currents", "bath_entropy_production"):
                return 8 * baths
            if observable == "heat_covariance":
                return 4 * baths**2
            if observable == "entropy_production" and len(self._twin._arrays) == 3 and N == baths:
                return 8 * baths
        return super()._workspace(observable, method)

    def _may_cool_baths(self) -> bool:
        """Forces with no potential can pump heat, but only together with a reversible part."""
        K = self.stiffness
        has_potential = not isinstance(K, jax.core.Tracer) and np.array_equal(K, K.mT)
        return self.reversible is not None and not has_potential

    def _for_search(self, observable: str) -> OfTemperatures | None:
        matrices = {name: x for name, x in self._arrays.items() if name != "T"}
        if any(isinstance(x, jax.core.Tracer) for x in matrices.values()):
            return None
        fixed = self._replace(self.N, None, T=jnp.ones(self.T.shape, self.dtype))
        baths, status = _checked_baths(fixed)
        return None if status else of_baths(observable, baths)

    def _faults(self) -> Array:
        """Check the parameters themselves, since B and D may not show what is wrong with them."""
        given = self._aligned_arrays()
        checks = [
            (~jnp.isfinite(x).all(axis=range(-self._ranks[name], 0)), Status.NOT_FINITE)
            for name, x in given.items()
        ]
        checks.append(((given["T"] < 0).any(axis=-1), Status.NOT_POSITIVE))
        if (J := given.get("reversible")) is not None:
            size = abs(J) + mx.outer(jnp.linalg.norm(lax.stop_gradient(given["coupling"]), axis=-2))
            symmetric = abs(mx.symmetric_part(J)) > round_off(J.dtype) * size
            checks.append((symmetric.any(axis=mx.MATRIX), Status.NOT_SYMMETRIC))
        return first_failure(*checks)

    def _blamed(self, status: Array) -> Array:
        """Replace a status that B and D gave with its cause in the parameters, if there is one."""
        return first_failure(self._faults(), (status == Status.NOT_FINITE, Status.OVERFLOW), status)

    def _validity(self) -> Array:
        return self._blamed(super()._validity())

    def _validity_of_baths(self) -> Array:
        _, C, _, _, parity = lax.stop_gradient(self._baths())
        mixed = parity is not None and mx.mixes_parities(matmul(abs(C.mT), abs(C)), parity)
        return first_failure(self._faults(), (jnp.asarray(mixed), Status.MIXED_PARITY))

    def _solve(self, quantity: Quantity, method: str) -> Solution:
        def each(process: Self) -> Solution:
            return super()._solve(quantity, method)

        baths = self._baths()
        if quantity == Quantity.COVARIANCE and is_superposed(baths, method):
            solution = superposed_covariance(baths, self._n)
            solution = self._unless(solution.status != 0, solution, each)
        else:
            solution = self._item_by_item(each)
        return solution._replace(status=self._blamed(solution.status))

    def _item_by_item(self, solve: Callable[[Self], Solution]) -> Solution:
        """Solve with all matrices broadcast. A failed item must not spoil their shared gradient."""
        plain = self._twin._broadcast(self.batch_shape)
        if self._layout != COMPACT:
            return solve(plain)
        value, status, residual = isolated(solve, plain)
        is_infinite = jnp.isposinf(value) if value.ndim == status.ndim else jnp.array(False)
        return Solution(value, first_failure(status, (is_infinite, INFINITE)), residual)

    def _unless(
        self, failed: Array, superposed: Solution, solve: Callable[[Self], Solution]
    ) -> Solution:
        """Keep a superposed solution, or solve item by item if it has failed anywhere."""
        again = jax.checkpoint(partial(type(self)._item_by_item, solve=solve))
        return lax.cond(any_item(failed), again, lambda _: superposed, self._twin)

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
        widths = [(0, 0)] * len(self.batch_shape) + [(0, count - self._bath_count)]
        T, coupling = jnp.pad(self.T, widths, "edge"), jnp.pad(self.coupling, [*widths, (0, 0)])
        return self._replace(self.N, self._restriction, T=T, coupling=coupling)


@program()
def _checked_baths(process: BathSystem) -> tuple[Baths, Array]:
    return process._baths(), process._validity_of_baths()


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
