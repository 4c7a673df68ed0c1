"""Which variables of a process the columns of a recording show."""

from typing import Any

import numpy as np
import scipy.linalg

from jaxou.base.arguments import as_numeric
from jaxou.base.labels import Axis, Labels, align
from jaxou.fitting.samples import Samples
from jaxou.process.observables.selections import for_call
from jaxou.recordings.recording import Recording


def observed_matrix(observed: Any, N: int, labels: Labels | None, names: tuple[str, ...]) -> Any:
    """Check `observed`, and return the matrix that takes the N variables to the columns `names`."""
    if isinstance(observed, set | frozenset):
        raise TypeError("observed must be a list in the order of the columns, and a set has none")
    if getattr(observed, "ndim", None) == 2:
        known = {"k": Axis("the columns of x", names)}
        known |= {"n": Axis("the variables", labels)} if labels else {}
        observed = align({"observed": observed}, {"observed": "kn"}, known)[0]["observed"]
    picked = for_call("observed", observed, N, labels)
    M = np.asarray(as_numeric("observed", picked, real=True))
    if M.ndim == 2 and picked is not observed:  # positions, of which the first may be repeated
        M = np.eye(N)[[*dict.fromkeys(M[:, 0].tolist())]]
    if M.shape != (len(names), N) or not np.isfinite(M).all():
        raise ValueError(
            f"observed needs a variable, or a row of {N} finite numbers, for each of the "
            f"{len(names)} columns of x, but has {len(M)}"
        )
    rows = M / np.maximum(abs(M).max(axis=1, keepdims=True), 1e-300)
    if np.linalg.matrix_rank(rows / np.maximum(abs(rows).max(axis=0), 1e-300)) < len(M):
        raise ValueError("the rows of observed must be independent; leave out a column of x")
    for name, row in zip(names, M != 0, strict=True):
        own = [*map(str, labels if isinstance(labels, tuple) else ())]
        if name in own and row.sum() == 1 and not row[own.index(name)]:
            raise ValueError(
                f"observed takes the column {name} for the variable {own[row.argmax()]}; list the "
                "variables in the order of the columns"
            )
    return M.astype(float)


def variable_names(
    recording: Recording, M: np.ndarray | None, labels: Labels | None
) -> tuple[str, ...]:
    """Name each variable by its label, or else by the column that it is, or else as hidden."""
    if M is None:
        return recording.names
    if isinstance(labels, tuple):
        return tuple(map(str, labels))
    pairs = zip(recording.names, M, strict=True)
    shown = {row.argmax(): name for name, row in pairs if row.max() == abs(row).sum() == 1}
    return tuple(shown.get(n, f"hidden{n}") for n in range(M.shape[1]))


class View:
    """The units of a process's variables in a fit, and the coordinates in which it is filtered."""

    def __init__(self, samples: Samples, M: np.ndarray | None, spreads: Any = None) -> None:
        """`spreads` are guesses for the standard deviations, of which only the ratios count."""
        self.M, scale = M, samples.scale
        self.T = None
        """The map from the scaled variables to the scaled columns and, below them, hidden ones."""
        if M is not None:
            weights = abs(M / samples.scale[:, None]).max(axis=0)
            seen = weights > 0
            spreads = (
                np.where(spreads > 0, spreads, 1) if spreads is not None else np.ones(len(seen))
            )
            scale = spreads / np.exp(np.log((weights * spreads)[seen]).mean())
            scale[seen] = 1 / weights[seen]
            rows = M * scale / samples.scale[:, None]
            hidden = scipy.linalg.qr(rows, mode="r", pivoting=True)[1][len(M) :]
            self.T = np.vstack([rows, np.eye(len(scale))[hidden]])
        self.unit_of_B = np.outer(scale, 1 / scale) / samples.step
        self.unit_of_D = np.outer(scale, scale) / samples.step
