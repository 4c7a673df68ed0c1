"""The processes among which a fit chooses: free matrices, or those of a user's model.

Each maps a vector of parameters to B and D, with their slopes, in the units of its `View`.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxou.base.arguments import as_numeric
from jaxou.base.labels import Axis, Labels, align
from jaxou.base.status import SolveError, Status
from jaxou.fitting.observation import View
from jaxou.process.core import OUProcess


class Linearised(NamedTuple):
    """B and D, and their derivatives with a first axis over the parameters."""

    B: np.ndarray
    D: np.ndarray
    dB: np.ndarray
    dD: np.ndarray


class Family(Protocol):
    """A set of processes with the parameters theta, which have a first guess and names."""

    view: View
    start: np.ndarray
    labels: list[str]

    def matrices(self, theta: np.ndarray) -> Linearised | None:
        """B and D with their derivatives, or None if these parameters give no valid process."""

    def process(self, theta: np.ndarray) -> OUProcess:
        """The process with these parameters, in the recording's own units."""

    def shaped(self, theta: np.ndarray) -> Any:
        """The parameters in the form of the user's `start`, or None for free matrices."""


def as_mask(mask: Any, labels: Labels | None) -> np.ndarray:
    """Check `mask`, and put its rows and columns in the order of these labels."""
    known = {"n": Axis("the columns of x", labels)} if labels else None
    free = np.asarray(as_numeric("mask", align({"mask": mask}, {"mask": "nn"}, known)[0]["mask"]))
    if free.ndim != 2 or len(free) != free.shape[1] or not np.isin(free, (0, 1)).all():
        raise ValueError(
            "mask must be a square matrix with True or 1 where B is free, and False or 0 where it "
            f"is 0, not {' '.join(str(free).split()):.60}"
        )
    return free.astype(bool)


class FreeMatrices:
    """The family with a free symmetric D, which may be indefinite here, and a B free in a mask."""

    def __init__(
        self, view: View, names: tuple[str, ...], mask: np.ndarray, B: np.ndarray, D: np.ndarray
    ) -> None:
        """B and D are guesses for the process of the recording's columns alone."""
        N, self.view = len(names), view
        (m, n), (i, j) = np.nonzero(mask), np.triu_indices(N)
        B, D = _stable_start(view, mask, B, D)
        self.start = np.concatenate([B[m, n], D[i, j]])
        self.labels = [f"B[{names[a]}, {names[b]}]" for a, b in zip(m, n, strict=True)]
        self.labels += [f"D[{names[a]}, {names[b]}]" for a, b in zip(i, j, strict=True)]
        self._dB, self._dD = np.zeros((2, len(self.start), N, N))
        k = len(m) + np.arange(len(i))
        self._dB[np.arange(len(m)), m, n] = self._dD[k, i, j] = self._dD[k, j, i] = 1

    def matrices(self, theta: np.ndarray) -> Linearised:
        B, D = (np.tensordot(theta, slopes, 1) for slopes in (self._dB, self._dD))
        return Linearised(B, D, self._dB, self._dD)

    def process(self, theta: np.ndarray) -> OUProcess:
        B, D, *_ = self.matrices(theta)
        return OUProcess(B * self.view.unit_of_B, D * self.view.unit_of_D)

    def shaped(self, theta: np.ndarray) -> None:
        return None


def _stable_start(
    view: View, mask: np.ndarray, B: np.ndarray, D: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit the guesses to the mask. If that makes B unstable, try random couplings instead."""
    N, rate, rng = len(mask), np.trace(B) / len(B), np.random.default_rng(0)
    if view.T is not None:
        # A hidden variable that started uncoupled would stay so, since the slopes vanish there.
        size, known = len(B), (B, D)
        B, D = rate * (np.eye(N) - rng.uniform(0.3, 0.6, (N, N)) / N), rate * np.eye(N)
        B[:size, :size], D[:size, :size] = known
        back = np.linalg.inv(view.T)
        B, D = back @ B @ view.T, back @ D @ back.T
    for _ in range(1000):
        if np.linalg.eigvals(B * mask).real.min() > 1e-9 * rate:
            return B * mask, D
        turns = rng.standard_normal((N, N))
        B = rate * (np.eye(N) + (turns - turns.T) / 2)
    raise ValueError("no stable B was found with this mask. Free the entries on its diagonal")


class UserFunction:
    """A user's model with its slopes: `model(**start)` for a mapping, or else `model(start)`."""

    def __init__(self, model: Callable[..., OUProcess], start: Any) -> None:
        self._model, self._is_named = model, isinstance(start, Mapping)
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
        self.linearised = jax.jit(jax.jacfwd(self._evaluated, has_aux=True))
        try:
            self.linearised(self.start)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                "fit differentiates the model, so write it with jax.numpy, and with jnp.where "
                "instead of if. Set sizes and whatever else is known with functools.partial"
            ) from error
        try:
            self.first = self.built(jnp.asarray(self.start))
            self.spreads = np.sqrt(abs(np.asarray(self.first.covariance()).diagonal()))
        except SolveError as error:
            raise SolveError(f"the model fails at start: {error}", error.status) from None

    def _split(self, theta: Any) -> dict[str, Any]:
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes.values()])
        bounds = zip(self._shapes.items(), [0, *ends], ends, strict=False)
        return {name: theta[a:b].reshape(shape) for (name, shape), a, b in bounds}

    def built(self, theta: Array) -> OUProcess:
        parts = self._split(theta)
        process = self._model(**parts) if self._is_named else self._model(parts["start"])
        if not isinstance(process, OUProcess):
            raise TypeError(f"model must return an OUProcess, not a {type(process).__name__}")
        if process.batch_shape:
            raise ValueError(
                f"model must return one process, but its B has shape {process.B.shape}"
            )
        if process.conserved is not None:
            raise ValueError(
                "a model with conserved= cannot be fitted. Leave one variable of each law out of "
                "x, and give the model of the others"
            )
        return process

    def _evaluated(self, theta: Array) -> tuple[Any, Any]:
        process = self.built(theta)
        return (process.B, process.D), (process.B, process.D, process.status())

    def shaped(self, theta: np.ndarray) -> Any:
        parts = {k: x if x.ndim else float(x) for k, x in self._split(theta).items()}
        return parts if self._is_named else parts["start"]


class ModelFamily:
    """The family of a user's function, in the units of one recording."""

    def __init__(self, view: View, function: UserFunction) -> None:
        self.view, self._function = view, function
        self.start, self.labels = function.start, function.labels

    def matrices(self, theta: np.ndarray) -> Linearised | None:
        slopes, (B, D, status) = jax.tree.map(np.asarray, self._function.linearised(theta))
        if status != Status.OK:
            return None
        dB, dD = (np.moveaxis(x, -1, 0) for x in slopes)
        of_B, of_D = self.view.unit_of_B, self.view.unit_of_D
        return Linearised(B / of_B, (D + D.T) / (2 * of_D), dB / of_B, (dD + dD.mT) / (2 * of_D))

    def process(self, theta: np.ndarray) -> OUProcess:
        return self._function.built(jnp.asarray(theta))

    def shaped(self, theta: np.ndarray) -> Any:
        return self._function.shaped(theta)
