"""The processes among which a fit chooses: all of them, or those of a user's model.

Each maps a vector of parameters to B and D, with their slopes, in the units of `Samples`.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxou.base.arguments import as_numeric
from jaxou.base.status import SolveError, Status
from jaxou.fitting.samples import Samples
from jaxou.process.core import OUProcess


class Linearised(NamedTuple):
    """B and D, and their derivatives with a first axis over the parameters."""

    B: np.ndarray
    D: np.ndarray
    dB: np.ndarray
    dD: np.ndarray


class Family(Protocol):
    """A set of processes with the parameters theta, which have a first guess and names."""

    start: np.ndarray
    labels: list[str]

    def matrices(self, theta: np.ndarray) -> Linearised | None:
        """B and D with their derivatives, or None if these parameters give no valid process."""

    def process(self, theta: np.ndarray) -> OUProcess:
        """The process with these parameters, in the recording's own units."""

    def shaped(self, theta: np.ndarray) -> Any:
        """The parameters in the form of the user's `start`, or None for free matrices."""


class FreeMatrices:
    """The family with every entry of B and of a symmetric D free. D may be indefinite here."""

    def __init__(self, samples: Samples, B: np.ndarray, D: np.ndarray) -> None:
        N, names, self._samples = samples.N, samples.names, samples
        i, j = np.triu_indices(N)
        self.start = np.concatenate([B.ravel(), D[i, j]])
        self.labels = [f"B[{row}, {column}]" for row in names for column in names]
        self.labels += [f"D[{names[m]}, {names[n]}]" for m, n in zip(i, j, strict=True)]
        self._dB = np.eye(len(self.start), N * N).reshape(-1, N, N)
        self._dD, k = np.zeros_like(self._dB), N * N + np.arange(len(i))
        self._dD[k, i, j] = self._dD[k, j, i] = 1

    def matrices(self, theta: np.ndarray) -> Linearised:
        B, D = (np.tensordot(theta, slopes, 1) for slopes in (self._dB, self._dD))
        return Linearised(B, D, self._dB, self._dD)

    def process(self, theta: np.ndarray) -> OUProcess:
        B, D, *_ = self.matrices(theta)
        return OUProcess(B * self._samples.unit_of_B, D * self._samples.unit_of_D)

    def shaped(self, theta: np.ndarray) -> None:
        return None


class ModelFamily:
    """The family of a user's function: `model(**start)` for a mapping, or else `model(start)`."""

    def __init__(self, samples: Samples, model: Callable[..., OUProcess], start: Any) -> None:
        self._samples, self._model, self._is_named = samples, model, isinstance(start, Mapping)
        given = start if self._is_named else {"start": start}
        arrays = {k: np.asarray(as_numeric(k, x, real=True), float) for k, x in given.items()}
        self._shapes = {name: x.shape for name, x in arrays.items()}
        self.labels = [
            k + str([*i]) * bool(i) for k, x in arrays.items() for i in np.ndindex(x.shape)
        ]
        self.start = np.concatenate([[], *(x.ravel() for x in arrays.values())])
        if not (self.start.size and np.isfinite(self.start).all()):
            raise ValueError(
                f"start must hold a finite guess for each parameter, not {start!r:.60}"
            )
        self._linearised = jax.jit(jax.jacfwd(self._evaluated, has_aux=True))
        try:
            self._linearised(self.start)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                "fit differentiates the model, so write it with jax.numpy, and with jnp.where "
                "instead of if. Set sizes and whatever else is known with functools.partial"
            ) from error
        try:
            self.process(self.start).covariance()
        except SolveError as error:
            raise SolveError(f"the model fails at start: {error}", error.status) from None

    def _split(self, theta: Any) -> dict[str, Any]:
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes.values()])
        bounds = zip(self._shapes.items(), [0, *ends], ends, strict=False)
        return {name: theta[a:b].reshape(shape) for (name, shape), a, b in bounds}

    def _built(self, theta: Array) -> OUProcess:
        parts = self._split(theta)
        process = self._model(**parts) if self._is_named else self._model(parts["start"])
        if not isinstance(process, OUProcess):
            raise TypeError(f"model must return an OUProcess, not a {type(process).__name__}")
        if process.batch_shape or process.N != self._samples.N:
            raise ValueError(
                f"model must return one process of {self._samples.N} variables, as x has, but its "
                f"B has shape {process.B.shape}"
            )
        if process.conserved is not None:
            raise ValueError(
                "a model with conserved= cannot be fitted. Leave one variable of each law out of "
                "x, and give the model of the others"
            )
        own, wanted = self._samples.recording.labels, process._labels
        if isinstance(own, tuple) and isinstance(wanted, tuple) and own != (*map(str, wanted),):
            raise ValueError(
                f"the model has the variables {[*wanted]}, but x has the columns {[*own]}; give "
                "both the same labels in the same order"
            )
        return process

    def _evaluated(self, theta: Array) -> tuple[Any, Any]:
        process = self._built(theta)
        return (process.B, process.D), (process.B, process.D, process.status())

    def matrices(self, theta: np.ndarray) -> Linearised | None:
        slopes, (B, D, status) = jax.tree.map(np.asarray, self._linearised(theta))
        if status != Status.OK:
            return None
        dB, dD = (np.moveaxis(x, -1, 0) for x in slopes)
        of_B, of_D = self._samples.unit_of_B, self._samples.unit_of_D
        return Linearised(B / of_B, (D + D.T) / (2 * of_D), dB / of_B, (dD + dD.mT) / (2 * of_D))

    def process(self, theta: np.ndarray) -> OUProcess:
        return self._built(jnp.asarray(theta))

    def shaped(self, theta: np.ndarray) -> Any:
        parts = {k: x if x.ndim else float(x) for k, x in self._split(theta).items()}
        return parts if self._is_named else parts["start"]
