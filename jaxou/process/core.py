"""`OUProcess`, the class of every process, with its observables as methods."""

from typing import Unpack, overload

import jax
from jax import Array

from jaxou.base.arguments import check_choice
from jaxou.base.status import Solution, deliver
from jaxou.base.types import METHODS, ArrayLike, MethodName
from jaxou.process import summary
from jaxou.process.conserved import subspace as subspace  # registers its formulas
from jaxou.process.conserved import thermodynamics as thermodynamics  # and so does this
from jaxou.process.coordinates import transformed
from jaxou.process.definition.base import Constructor, Process
from jaxou.process.definition.construction import AXES, checked
from jaxou.process.failures.diagnosis import Explanations
from jaxou.process.observables import (
    dissipation,
    fluctuations,
    methods,
    relaxation,
    stationary,
    transient,
)
from jaxou.process.observables import irreversibility as imbalance
from jaxou.process.observables.methods import EitherBy, FullBy, Method, PlainBy
from jaxou.process.observables.thermodynamics import currents, information, large_deviations
from jaxou.process.paths import sampling
from jaxou.process.paths.likelihood import log_likelihood


class OUProcess(Process):
    """The Ornstein-Uhlenbeck process dx = −B x dt + √(2D) dW.

    Args:
        B: the friction matrix, of shape (..., N, N). A stationary state needs eigenvalues with
            positive real parts.
        D: the diffusion matrix, of shape (..., N, N), symmetric and positive semi-definite.
        parity: +1 for each variable that time reversal keeps and −1 for each that it flips, such
            as a velocity or a current. It enters the entropy production and `is_reversible`.
        conserved: conservation laws L, of shape (..., k, N), or (N,) for one. Each row l has
            l B = 0 and l D = 0. The stationary state is then that on the subspace L x = 0.

    A number for B or D stands for that multiple of the identity. DataFrames, Series and DataArrays
    are matched by their labels, and results follow the order of B's rows.

    Leading axes are a batch and broadcast. It has a `len`, and is indexed and iterated like an
    array. A process is an immutable pytree, so it passes through `jit`, `vmap` and `grad`. States
    (x, x0, S0) broadcast with the batch, and the axes of times and frequencies follow it.

    Whatever needs a solve takes `method`: "auto" uses the model's structure, and "kronecker",
    "schur" or "doubling" forces that dense solver. Costs are O(N³) unless the model says less.

    One concrete process with no answer raises `SolveError`. In a batch or under a JAX
    transformation that item is NaN instead. With `full_output=True` an observable returns a
    `Solution` with each item's status, and neither raises nor warns.
    """

    _constructor = Constructor(AXES)

    def __init__(
        self,
        B: ArrayLike,
        D: ArrayLike,
        parity: ArrayLike | None = None,
        *,
        conserved: ArrayLike | None = None,
    ) -> None:
        optional = {"parity": parity, "conserved": conserved}
        given = {"B": B, "D": D} | {name: x for name, x in optional.items() if x is not None}
        N, arrays, labels = checked(given)
        self._set(N, **arrays)
        vars(self).update(_labels=labels)

    covariance: Method[methods.Stationary] = stationary.covariance
    spin_strengths: Method[methods.Stationary] = stationary.spin_strengths
    log_density: Method[methods.AtState] = stationary.log_density

    irreversibility: Method[methods.Stationary] = imbalance.irreversibility
    onsager: Method[methods.Stationary] = imbalance.onsager
    mobility: Method[methods.Stationary] = imbalance.mobility
    current: Method[methods.AtState] = imbalance.current
    fdr: Method[methods.Stationary] = imbalance.fdr
    typical_fdr: Method[methods.Stationary] = imbalance.typical_fdr
    hermitian_form: Method[methods.Stationary] = imbalance.hermitian_form
    asymmetry_index: Method[methods.Stationary] = imbalance.asymmetry_index
    fdr_spectrum: Method[methods.Stationary] = imbalance.fdr_spectrum
    is_reversible: Method[methods.WithTolerance] = imbalance.is_reversible

    entropy_production: Method[methods.Stationary] = dissipation.entropy_production
    entropy_production_shares: Method[methods.Stationary] = dissipation.entropy_production_shares
    entropy_production_density: Method[methods.AtFrequency] = dissipation.entropy_production_density
    entropy_production_at: Method[methods.Transient] = transient.entropy_production_at

    spectrum: Method[methods.OfFriction] = relaxation.spectrum
    spectral_gap: Method[methods.OfFriction] = relaxation.spectral_gap
    green: Method[methods.AtTime] = relaxation.green
    mean_at: Method[methods.Mean] = relaxation.mean_at
    covariance_at: Method[methods.Covariance] = relaxation.covariance_at
    correlation_at: Method[methods.Correlation] = relaxation.correlation_at
    response: Method[methods.Response] = relaxation.response
    response_at: Method[methods.AtTwoTimes] = relaxation.response_at

    correlation: Method[methods.AtLag] = fluctuations.correlation
    relaxation_time: Method[methods.Stationary] = fluctuations.relaxation_time
    spectral_density: Method[methods.AtFrequency] = fluctuations.spectral_density

    current_mean: Method[methods.OfCurrent] = currents.current_mean
    current_variance: Method[methods.OfCurrent] = currents.current_variance
    uncertainty_bound: Method[methods.OfCurrent] = currents.uncertainty_bound
    most_precise_current: Method[methods.Stationary] = currents.most_precise_current
    generating_function: Method[methods.AtTilt] = large_deviations.generating_function
    rate_function: Method[methods.AtRate] = large_deviations.rate_function

    mutual_information: Method[methods.OfPart] = information.mutual_information
    information_flow: Method[methods.OfPart] = information.information_flow
    transfer_entropy: Method[methods.OfPart] = information.transfer_entropy
    observed_entropy_production: Method[methods.OfSeen] = information.observed_entropy_production

    log_likelihood = log_likelihood

    def _repr_html_(self) -> str:
        return summary.as_html(self)

    def status(self, *, method: MethodName = "auto") -> Array:
        """A `Status` code per item: OK (0) where the stationary state exists. Never raises."""
        check = stationary.require_stationary_state
        solution = check.observe(jax.lax.stop_gradient(self), method, full_output=True)
        assert isinstance(solution, Solution)
        return solution.status

    def transform(self, M: ArrayLike) -> "OUProcess":
        """The process of y = M x, with friction M B M⁻¹ and diffusion M D Mᵀ.

        M, of shape (..., N, N), must be invertible and must not mix even and odd variables. Φ,
        X_typ, the asymmetry index and the spectra do not change. If round-off in the new B and D
        would change the process by more than 1e-4, one M is refused, and in a batch or under `jit`
        that item is NaN.
        """
        (B, D, parity, L), labels = transformed(self, M)
        return OUProcess(B, D, parity, conserved=L)._labelled(labels)

    @overload
    def sample(
        self,
        key: Array,
        times: ArrayLike,
        x0: ArrayLike | None = ...,
        *,
        paths: int | None = ...,
        **options: Unpack[PlainBy],
    ) -> Array: ...
    @overload
    def sample(
        self,
        key: Array,
        times: ArrayLike,
        x0: ArrayLike | None = ...,
        *,
        paths: int | None = ...,
        **options: Unpack[FullBy],
    ) -> Solution: ...
    @overload
    def sample(
        self,
        key: Array,
        times: ArrayLike,
        x0: ArrayLike | None = ...,
        *,
        paths: int | None = ...,
        **options: Unpack[EitherBy],
    ) -> Array | Solution: ...
    def sample(
        self,
        key: Array,
        times: ArrayLike,
        x0: ArrayLike | None = None,
        *,
        paths: int | None = None,
        method: MethodName = "auto",
        full_output: bool = False,
    ) -> Array | Solution:
        """One exact trajectory per item at increasing times, of shape (..., len(times), N).

        It is stationary, or starts from x0 at time 0. There is no discretisation error at any
        spacing. With `paths`, each item gets that many independent trajectories, and the shape is
        (..., paths, len(times), N).
        """
        check_choice("method", method, METHODS)
        solution = sampling.sample(self, key, times, x0, paths, method)
        return deliver(solution, full_output, Explanations(self, ["x0", "times"]), method=method)
