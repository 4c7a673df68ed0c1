"""The left null space of a matrix, in NumPy, with simple coefficients for an error message."""

from fractions import Fraction

import numpy as np

from jaxou.linalg.options import round_off


def left_null_space(matrix: np.ndarray) -> np.ndarray:
    """Rows l with l · matrix = 0 to round-off, in any units, in reduced echelon form."""
    eps, tolerance = np.finfo(matrix.dtype).eps, round_off(matrix.dtype)
    matrix = matrix.astype(float)
    scaled, units = equilibrated(matrix)
    vectors, values, _ = np.linalg.svd(scaled, full_matrices=False)
    basis = vectors[:, values <= 16 * len(matrix) * eps * values[0]].T

    def holds(row: np.ndarray) -> bool:
        return bool((abs(row @ matrix) <= tolerance * abs(row) @ abs(matrix)).all())

    found = []
    for row in _echelon(basis, eps**0.5) * units:
        row = row / row[np.flatnonzero(row)[0]]
        simple = np.array([float(Fraction(x).limit_denominator(100)) for x in row])
        candidates = (np.where(abs(simple - row) <= 1e-4 * abs(row), simple, row), row)
        found += [*filter(holds, candidates)][:1]
    return np.reshape(found, (-1, len(matrix)))


def equilibrated(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Scale a matrix so that its rows and columns have size 1. Also return each row's factor.

    A least-squares fit to the logarithms takes the units out, and Ruiz's iteration does the rest.
    """
    links, logs = (matrix != 0) * 1.0, np.log(np.where(matrix != 0, abs(matrix), 1))
    shares = links / np.maximum(links.sum(axis=0), 1)
    laplacian = np.diag(links.sum(axis=1)) - shares @ links.T
    fit = np.linalg.lstsq(laplacian, logs.sum(axis=1) - shares @ logs.sum(axis=0))[0]
    units = np.exp(-fit)
    matrix = units[:, None] * matrix * np.exp((shares * (fit[:, None] - logs)).sum(axis=0))
    for _ in range(12):
        sizes = (abs(matrix).max(axis, initial=0) for axis in (1, 0))
        rows, columns = (np.where(x > 0, x, 1) ** -0.5 for x in sizes)
        matrix, units = rows[:, None] * matrix * columns, units * rows
    return matrix, units


def _echelon(basis: np.ndarray, noise: float) -> np.ndarray:
    """The reduced echelon form of orthonormal rows, with pivots as far to the left as is safe."""
    rows = basis.copy()
    for k in range(len(rows)):
        size = abs(rows[k:]).max(axis=0)
        column = np.argmax(size > 1e-3 * size.max())
        best = k + int(np.argmax(abs(rows[k:, column])))
        rows[[k, best]] = rows[[best, k]]
        pivot = rows[k] / rows[k, column]
        rows -= rows[:, column, None] * pivot
        rows[k] = pivot
    return np.where(abs(rows) > noise * abs(rows).max(axis=1, keepdims=True, initial=0), rows, 0)
