"""The time and the memory of `jaxou.fit`, beside those of statsmodels' VAR.

Run it as `python -m benchmarks.fitting`. Each row has a new process, and its memory is the peak of
that process, the recording included.
"""

import argparse
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import scipy.signal

import jaxou
from benchmarks.timing import peak_megabytes
from jaxou.fitting import regression
from jaxou.fitting.samples import Samples
from jaxou.recordings.recording import as_recording

DT = 0.2
ROWS = [
    (4_000, 5, "even"),
    (4_000, 20, "even"),
    (10**6, 10, "even"),
    (10**7, 10, "even"),
    (4_000, 5, "uneven"),
    (4_000, 5, "noisy"),
    (10**5, 2, "noisy"),
    (10**4, 10, "uneven"),
    (10**4, 20, "noisy"),
    (10**4, 50, "missing"),
]


def recording(samples: int, N: int, rng: np.random.Generator) -> np.ndarray:
    """Independent modes, mixed in place so that making them needs little memory."""
    x = np.empty((samples, N))
    for column, factor in zip(x.T, np.exp(-DT * np.geomspace(0.25, 1, N)), strict=True):
        column[:] = scipy.signal.lfilter([1], [1, -factor], rng.standard_normal(samples))
    mixing = np.eye(N) + rng.standard_normal((N, N)) / (2 * np.sqrt(N))
    for block in np.array_split(x, 100):
        block[:] = block @ mixing
    return x


def measure(samples: int, N: int, kind: str, cpu: bool) -> list[str]:
    rng, clock = np.random.default_rng(0), time.process_time if cpu else time.perf_counter

    def seconds(
        function: Callable[[], object],
        rounds: int = 1 + 2 * (samples * N**2 < 10**6 or samples == 10**6),
    ) -> str:
        times = []
        for _ in range(rounds):
            start = clock()
            function()
            times.append(clock() - start)
        return f"{min(times):.3g} s"

    x, options = recording(samples, N, rng), {"dt": DT}
    if kind == "uneven":
        options = {"times": DT * (np.arange(samples) + rng.uniform(0, 0.2, samples))}
    if kind == "noisy":
        x += rng.standard_normal(x.shape)
        options["measurement_noise"] = True
    if kind == "missing":
        x[rng.random(x.shape) < 0.02] = np.nan
    cells = [seconds(lambda: jaxou.fit(x, **options), 1), seconds(lambda: jaxou.fit(x, **options))]
    cells.append(f"{peak_megabytes():,.0f} MB")
    if kind != "even":
        return [*cells, "", ""]

    from statsmodels.tsa.vector_ar.var_model import VAR

    cells.append(seconds(lambda: regression.first_guess(Samples(as_recording(x, DT)))))
    return [*cells, seconds(lambda: VAR(x).fit(1))]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fitting", description=__doc__)
    parser.add_argument("--cpu", action="store_true", help="count CPU time, on a busy machine")
    parser.add_argument("--most", type=float, default=1e7, help="leave out rows with more samples")
    options = parser.parse_args()
    print("| samples | N | sampling | first call | later | memory | B and D alone | VAR |")
    print("|---" * 8 + "|")
    for samples, N, kind in ROWS:
        if samples <= options.most:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                cells = pool.submit(measure, samples, N, kind, options.cpu).result()
            print(f"| {samples:,} | {N} | {kind} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
