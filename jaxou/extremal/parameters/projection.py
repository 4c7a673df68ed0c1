"""The nearest point of a polyhedron: bounds on the variables, and constraints made linear."""

from typing import NamedTuple

import numpy as np

from jaxou.extremal.batches import length, take

SOFTNESS = 1e-12
"""Constraints give way by this much for a unit force, so that they may repeat or contradict."""

_ROUNDS = 4


class Polyhedron(NamedTuple):
    """The steps d with `lower ≤ d ≤ upper` and `low ≤ normals @ d ≤ high`, for a batch."""

    lower: np.ndarray
    upper: np.ndarray
    normals: np.ndarray
    low: np.ndarray
    high: np.ndarray


def project(
    target: np.ndarray, within: Polyhedron, softness: np.ndarray | float = SOFTNESS
) -> tuple[np.ndarray, np.ndarray]:
    """The step nearest to the target, and the force μ of each constraint on it.

    The step is `target − μ @ normals`, clipped to the bounds. Newton's method guesses for the whole
    batch which constraints are active, and the rare row where it goes round in circles is solved
    on its own.
    """
    lower, upper, normals, low, high = within
    softness = np.broadcast_to(softness, len(target))[:, None]
    forces, one = np.zeros_like(low), np.eye(low.shape[1])
    for rounds_left in range(_ROUNDS, -1, -1):
        pushed = target - combined(forces, normals)
        step = np.clip(pushed, lower, upper)
        reached = applied(normals, step) - softness * forces
        allowed = np.clip(reached + forces, low, high)
        error = reached - allowed
        (unsolved,) = np.nonzero(~(length(error) <= 1e-10 * (length(step) + length(target))))
        if not (len(unsolved) and rounds_left):
            break
        active = (allowed == low) | (allowed == high)
        loose = normals * ((step == pushed) & (lower < upper))[:, None]
        matrix = np.where(active[..., None], loose @ loose.mT + softness[..., None] * one, one)
        forces[unsolved] += np.linalg.solve(matrix[unsolved], error[unsolved, :, None])[..., 0]
        forces *= active
    for i in unsolved:
        step[i], forces[i] = project_one(target[i], take(within, i), softness[i, 0])
    return step, forces


def project_one(
    target: np.ndarray, within: Polyhedron, softness: float = SOFTNESS
) -> tuple[np.ndarray, np.ndarray]:
    """The same for one row, as Lawson and Hanson's problem of least distance."""
    from scipy.optimize import nnls

    lower, upper, normals, low, high = within
    (m, n), forces = normals.shape, np.zeros_like(low)
    rows = np.block([[np.eye(n), np.zeros((n, m))], [normals, -np.sqrt(softness) * np.eye(m)]])
    here = rows[:, :n] @ target
    missing = np.concatenate([np.r_[lower, low] - here, here - np.r_[upper, high]])
    if (unit := missing.max()) > 0:
        near = missing > -1e8 * unit
        matrix = np.vstack([np.vstack([rows, -rows])[near].T, missing[near] / unit])
        weights = np.zeros_like(missing)
        weights[near], residual = nnls(matrix, np.eye(n + m + 1)[-1], maxiter=30 * near.sum())
        below, above = np.split(weights * unit / max(residual**2, softness**2), 2)
        forces = (above - below)[n:]
    return np.clip(target - forces @ normals, lower, upper), forces


def applied(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each matrix times its vector."""
    return np.einsum("...ij,...j->...i", matrices, vectors)


def combined(weights: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """The weighted sum of the rows of each matrix."""
    return np.einsum("...i,...ij->...j", weights, matrices)
