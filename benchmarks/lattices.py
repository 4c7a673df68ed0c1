"""The time and the memory of Φ for a square lattice with two components, beside NumPy's.

Run it as `python -m benchmarks.lattices`. Each row has a new process, and its memory is the peak of
that process, the imports included. The NumPy scripts check nothing, and use half of the zone.
"""

import argparse
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np

import jaxou
from benchmarks.timing import peak_megabytes

Stencil = dict[tuple[int, int], np.ndarray]
ONE = np.eye(2)


def diffusing(block: Any, on_site: Any) -> Stencil:
    """The stencil of on_site − block ∇²."""
    hopping = dict.fromkeys([(1, 0), (-1, 0), (0, 1), (0, -1)], -np.array(block, float))
    return hopping | {(0, 0): 4 * np.array(block) + on_site}


MODELS: dict[str, tuple[Stencil, Stencil, list[int] | None]] = {
    "non-reciprocal": (diffusing([[1, 0.5], [-0.5, 1]], ONE), {(0, 0): np.diag([1.0, 2])}, None),
    "conserved": (diffusing([[1, 0.5], [-0.5, 1]], 0), diffusing(ONE, 0), None),
    "near equilibrium": (
        diffusing([[1, 0.3], [0.3, 1]], [[1, 1e-12], [0, 1]]),
        {(0, 0): ONE},
        None,
    ),
    "with momenta": (
        diffusing([[0, 0], [1, 0]], [[0, -1], [1, 1]]) | {(1, 0): np.array([[0, 0], [-0.9, 0]])},
        {(0, 0): np.diag([0.0, 1])},
        [1, -1],
    ),
}


def by_wave(stencil: Stencil, L: int) -> np.ndarray:
    """The matrices of half of the wave vectors, of shape (2, 2, L, L/2 + 1)."""
    x, y = np.exp(2j * np.pi * np.fft.fftfreq(L))[:, None], np.exp(2j * np.pi * np.fft.rfftfreq(L))
    return np.tensordot([*stencil.values()], [x**m * y**n for m, n in stencil], (0, 0))


def total(shares: np.ndarray) -> float:
    return float(2 * shares.real.sum() - shares.real[:, [0, -1]].sum())


def kronecker(B_stencil: Stencil, D_stencil: Stencil, L: int) -> float:
    """Solve B S + S Bᴴ = 2D as a batch of linear systems. Then Φ = Σ tr(Bᴴ D⁻¹ (B S − D))."""
    B, D = (np.moveaxis(by_wave(x, L), (0, 1), (2, 3)) for x in (B_stencil, D_stencil))
    operator = np.kron(B, ONE) + np.kron(ONE, B.conj())
    S = np.linalg.solve(operator, 2 * D.reshape(L, -1, 4, 1)).reshape(B.shape)
    return total((B.conj() * np.linalg.solve(D, B @ S - D)).sum(axis=(2, 3)))


def closed_form(B_stencil: Stencil, D_stencil: Stencil, L: int) -> float:
    """The same by the Cayley-Hamilton theorem, which holds for 2 × 2 matrices alone."""

    def times(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return x[:, :1] * y[0] + x[:, 1:] * y[1]

    def determinant(x: np.ndarray) -> np.ndarray:
        return x[0, 0] * x[1, 1] - x[0, 1] * x[1, 0]

    def solve(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return times(np.array([[x[1, 1], -x[0, 1]], [-x[1, 0], x[0, 0]]]) / determinant(x), y)

    B, D = by_wave(B_stencil, L), by_wave(D_stencil, L)
    trace, det, BD = B.trace(), determinant(B), times(B, D)
    polynomial = 2 * trace.real * B - 2j * det.imag * ONE[..., None, None]
    S = solve(polynomial, 2 * (BD - BD.swapaxes(0, 1).conj() + trace.conj() * D))
    return total((B.conj() * solve(D, times(B, S) - D)).sum(axis=(0, 1)))


def measure(model: str, way: str, L: int, cpu: bool) -> str:
    (B, D, parity), clock = MODELS[model], time.process_time if cpu else time.perf_counter

    def phi(B: Stencil) -> jax.Array:
        return jaxou.Lattice((L, L), B, D, parity).entropy_production()

    with_gradient = jax.jit(jax.value_and_grad(phi))
    ways: dict[str, Callable[[], Any]] = {
        "jaxou": lambda: phi(B),
        "jaxou, with the gradient": lambda: jax.block_until_ready(with_gradient(B))[0],
        "NumPy, linear systems": lambda: kronecker(B, D, L),
        "NumPy, closed form": lambda: closed_form(B, D, L),
    }
    times = []
    for _ in range(4):
        start = clock()
        value = float(ways[way]())
        times.append(clock() - start)
    return f"{value:.10g} | {times[0]:.2f} s | {min(times[1:]):.2f} s | {peak_megabytes():,.0f} MB"


ROWS = [
    *(("non-reciprocal", way) for way in ("jaxou", "jaxou, with the gradient")),
    *(("non-reciprocal", f"NumPy, {way}") for way in ("linear systems", "closed form")),
    ("near equilibrium", "jaxou"),
    ("near equilibrium", "NumPy, closed form"),
    ("conserved", "jaxou"),
    ("with momenta", "jaxou"),
]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.lattices", description=__doc__)
    parser.add_argument("--cpu", action="store_true", help="count CPU time, on a busy machine")
    parser.add_argument("--length", type=int, default=1024, help="an even number of sites per side")
    options = parser.parse_args()
    print("| model | computed by | Φ | first call | later | memory |")
    print("|---" * 6 + "|")
    for model, way in ROWS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            cells = pool.submit(measure, model, way, options.length, options.cpu).result()
        print(f"| {model} | {way} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
