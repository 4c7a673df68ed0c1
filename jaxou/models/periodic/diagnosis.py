"""Name the wave vector at which one concrete lattice has failed."""

from fractions import Fraction

import numpy as np

from jaxou.base.status import Status
from jaxou.process.failures.diagnosis import complex_text

NAMED = Status.NOT_SYMMETRIC, Status.NOT_POSITIVE, Status.UNSTABLE
"""The statuses for which there is a wave vector to name."""


def explain(
    status: Status, shape: tuple[int, ...], k: np.ndarray, B: np.ndarray, D: np.ndarray
) -> str:
    """The message for the worst of the modes k that have this status, from their B(k) and D(k)."""
    if status == Status.NOT_SYMMETRIC:
        where = _wave_vector(k[abs(D - D.conj().swapaxes(1, 2)).max(axis=(1, 2)).argmax()], shape)
        return (
            f"D is not symmetric: D(k) is not Hermitian at {where}. "
            "The stencil needs D[−δ] = D[δ]ᵀ for every offset δ"
        )
    values = np.linalg.eigvals(B) if status == Status.UNSTABLE else np.linalg.eigvalsh(D)
    mode, branch = np.unravel_index(values.real.argmin(), values.shape)
    where, value = _wave_vector(k[mode], shape), values[mode, branch]
    if status == Status.NOT_POSITIVE:
        return (
            f"D is not positive semi-definite: at {where}, D(k) has the eigenvalue "
            f"{complex_text(value)}, which would be a negative variance"
        )
    if value.real < -16 * np.finfo(value.dtype).eps * abs(values[mode]).max():
        fate = f"the eigenvalue {complex_text(value)}, whose mode grows"
    else:
        fate = "a mode with no damping, within round-off, which is not conserved by both B and D"
    return f"B is unstable: at {where}, B(k) has {fate}, so there is no stationary state"


def _wave_vector(k: np.ndarray, shape: tuple[int, ...]) -> str:
    """A text such as "the wave vector k = (−3π/4, 0), with the index (5, 0)"."""

    def angle(index: int, length: int) -> str:
        top, bottom = Fraction(
            2 * index - 2 * length * (2 * index > length), length
        ).as_integer_ratio()
        text = "−" * (top < 0) + f"{abs(top)}" * (abs(top) != 1) + "π" + f"/{bottom}" * (bottom > 1)
        return text if top else "0"

    angles, indices = ", ".join(map(angle, k.tolist(), shape)), ", ".join(map(str, k))
    if len(shape) > 1:
        angles, indices = f"({angles})", f"({indices})"
    return f"the wave vector k = {angles}, with the index {indices}"
