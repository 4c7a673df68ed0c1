"""What a question costs the first time, at N = 7, in a process that has only imported jaxou."""

import contextlib
import io
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxou
from benchmarks.cases import FIRST_CALLS
from benchmarks.ratios import Row, stable_batch
from benchmarks.timing import once
from jaxou.process.observables.declaration import OBSERVABLES

_REFERENCE = """
import time
start = time.perf_counter()
import jax
jax.jit(lambda x: x + 1)(1.0).block_until_ready()
print(time.perf_counter() - start)
"""


def _seconds_of(*arguments: str) -> float:
    return float(subprocess.check_output([sys.executable, *arguments]))


def measure(name: str) -> Row:
    """The best of two new processes, beside the limit for this machine."""
    if name == "the slowest other observable":
        general = [key for key in OBSERVABLES if hasattr(jaxou.OUProcess, key)]
        others = [key for key in general if key not in ("entropy_production", "covariance")]
        times = {key: _seconds_of("-m", __name__, key) for key in others}
        asked = max(times, key=times.__getitem__)
        note = f"{asked}; median {np.median([*times.values()]):.2g} s; "
    else:
        asked, note = name, ""
    runs = [(_seconds_of("-m", __name__, asked), _seconds_of("-c", _REFERENCE)) for _ in range(2)]
    seconds, reference = np.min(runs, axis=0)
    note += f"limit {FIRST_CALLS[name] * reference / 0.6:.2g} s, as JAX starts in {reference:.2g} s"
    return {"value": seconds, "unit": "s", "note": note}


def _matrices(N: int) -> tuple[np.ndarray, np.ndarray]:
    (B,), (D,) = stable_batch(N, 1)
    return B, D


def _phi(B: np.ndarray, D: np.ndarray) -> jax.Array:
    return jaxou.OUProcess(B, D).entropy_production()


def _refusal(B: np.ndarray, D: np.ndarray) -> None:
    with contextlib.suppress(jaxou.SolveError):
        raise AssertionError(_phi(-B, D))


def _observable(name: str, B: np.ndarray, D: np.ndarray) -> jax.Array:
    examples = {"t": np.linspace(1, 5, 50), "s": 1, "x": np.ones(7), "x0": np.ones(7)}
    examples |= {"k": -0.25, "j": 1.0, "part": [0], "observed": [0, 1]}
    arguments = {key: examples.get(key, examples["t"]) for key in OBSERVABLES[name].required}
    return getattr(jaxou.OUProcess(B, np.diag(np.diag(D))), name)(**arguments)


def _analyze(B: np.ndarray, D: np.ndarray) -> None:
    from jaxou.cli import app

    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        paths = [str(Path(folder, name)) for name in ("B.csv", "D.csv")]
        for path, matrix in zip(paths, (B, D), strict=True):
            np.savetxt(path, matrix, delimiter=",")
        if app(["analyze", *paths], standalone_mode=False):
            raise AssertionError("jaxou analyze failed")


def _call(name: str) -> Callable[[], object]:
    B, D = _matrices(7)
    sizes, T = [_matrices(N) for N in range(3, 13)], np.linspace(1, 10, 15)
    calls: dict[str, Callable[[], object]] = {
        "Φ": partial(_phi, B, D),
        "chain Φ": lambda: jaxou.SpinChain(7, 0.4, 0.5).entropy_production(),
        "network Φ": lambda: jaxou.RLNetwork(T[:8]).entropy_production(),
        "the error for an unstable B": partial(_refusal, B, D),
        "sample": lambda: jaxou.OUProcess(B, D).sample(jax.random.key(0), np.arange(1000.0)),
        "jit(grad(Φ))": partial(jax.jit(jax.grad(_phi, (0, 1))), B, D),
        "hessian(Φ)": partial(jax.hessian(_phi), B, D),
        "Φ in a loop over ten sizes": lambda: [_phi(*pair) for pair in sizes],
        "the README's extremal_profile": partial(
            jaxou.extremal_profile, jaxou.RLNetwork, T, "min", pinned=[0, -1]
        ),
        "jaxou analyze": partial(_analyze, B, D),
    }
    return calls.get(name, partial(_observable, name, B, D))


if __name__ == "__main__":
    print(once(_call(sys.argv[1]))[0])
