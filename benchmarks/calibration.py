"""How often `jaxou.fit` is right, on paths that NumPy and SciPy simulate.

Run it as `python -m benchmarks.calibration`. It prints a Markdown table, and fails if a row misses
a target.
"""

import argparse
import contextlib
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxou
from jaxou.fitting.estimate import Fitter, fitting
from jaxou.recordings.recording import Recording, as_recording

COVERAGE, FALSE_ALARMS, BIAS = 0.90, 0.08, 1 / 3
STATES = ("at", "near", "far")
KINDS = ("even", "runs", "uneven", "missing", "noisy", "model", "hidden", "mask")
CHAINS = KINDS[-3:]


class Case(NamedTuple):
    N: int
    dt: float
    """In units of the fastest relaxation time."""
    state: str
    """At, near or far from equilibrium."""
    kind: str = "even"
    samples: int = 4000


class Truth(NamedTuple):
    B: np.ndarray
    D: np.ndarray
    S: np.ndarray
    phi: float


class Outcome(NamedTuple):
    phi: float
    uncorrected: float
    corrected: float
    bias: float
    """In units of the spread of the corrected Φ."""
    coverage: float
    alarms: float
    """The share with p < 0.05."""
    markov_alarms: float
    agreement_alarms: float
    """The share whose runs are said to disagree at 5%, or NaN if each has one run."""
    errors: float
    """The root mean square error of the entries of B and D, in units of their standard errors."""
    refused: int

    @property
    def passes(self) -> bool:
        honest = self.phi > 0 or self.alarms <= FALSE_ALARMS
        return self.coverage >= COVERAGE and abs(self.bias) < BIAS and honest


def beads(own: jax.Array, spring: jax.Array, T: jax.Array) -> jaxou.OUProcess:
    """A chain of beads at the temperatures T, each in a trap and tied to its neighbours."""
    links = np.diff(np.eye(len(T)), axis=0)
    return jaxou.OUProcess(own * np.eye(len(T)) + spring * (links.T @ links), jnp.diag(T))


def _chain(case: Case) -> Truth:
    """The beads with rates up to about 1, and every other one hotter by 30% or 300%.

    A hidden bead is the last. It is hot and has a weak trap, so that its neighbour feels it.
    """
    own, spring, hot = (0.08, 0.25, case.N - 1) if case.kind == "hidden" else (0.25, 0.2, 1)
    links = np.diff(np.eye(case.N), axis=0)
    B = own * np.eye(case.N) + spring * links.T @ links
    excess = {"at": 0, "near": 0.3, "far": 3}[case.state]
    D = np.diag(1 + excess * (np.arange(case.N) % 2.0 == hot % 2))
    S = scipy.linalg.solve_continuous_lyapunov(B, 2 * D)
    return Truth(B, D, S, np.trace(B @ np.linalg.solve(D, B @ S - D)) if excess else 0.0)


def system(case: Case) -> Truth:
    """B = (D + Q) S⁻¹ in random coordinates, with rates from 1/4 to 1 at equilibrium.

    Near equilibrium Φ is 4 √(N (N − 1))/duration, at the edge of what can be detected. Far from
    it, Q is as large as D.
    """
    if case.kind in CHAINS:
        return _chain(case)
    N, rng = case.N, np.random.default_rng(case.N)
    D, Q = np.diag(np.geomspace(0.25, 1, N)), rng.standard_normal((N, N))
    Q = (Q - Q.T) / np.linalg.norm(Q - Q.T, 2)
    unit = np.trace(Q.T @ np.linalg.solve(D, Q))
    faint = 4 * np.sqrt(N * (N - 1)) / (case.samples * case.dt)
    strength = {"at": 0, "near": np.sqrt(faint / unit), "far": 1}[case.state]
    B = D + strength * Q
    fastest = np.linalg.eigvals(B).real.max()
    M = np.eye(N) + rng.standard_normal((N, N)) / (2 * np.sqrt(N))
    B, D = M @ B @ np.linalg.inv(M) / fastest, M @ D @ M.T / fastest
    return Truth(B, D, M @ M.T, strength**2 * unit / fastest)


def paths(
    B: np.ndarray, S: np.ndarray, steps: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Exact and stationary, of shape (count, len(steps) + 1, N)."""
    distinct, which = np.unique(steps, return_inverse=True)
    G = scipy.linalg.expm(-B * distinct[:, None, None])
    roots = np.linalg.cholesky(S - G @ S @ G.mT)
    x = rng.standard_normal((len(steps) + 1, count, len(B)))
    x[0] = x[0] @ np.linalg.cholesky(S).T
    for t, k in enumerate(which):
        x[t + 1] = x[t] @ G[k].T + x[t + 1] @ roots[k].T
    return x.swapaxes(0, 1)


def _recording(case: Case, x: np.ndarray, steps: np.ndarray, rng: np.random.Generator) -> Recording:
    if case.kind == "uneven":
        return as_recording(x, times=np.r_[0, steps.cumsum()])
    if case.kind == "missing":
        x = np.where(rng.random(x.shape) < 0.3, np.nan, x)
    if case.kind == "noisy":
        x = x + 0.3 * x.std(axis=0) * rng.standard_normal(x.shape)
    return as_recording(x[:, :-1] if case.kind == "hidden" else x, case.dt)


def _options(case: Case, truth: Truth) -> dict:
    """The options of `jaxou.fit`. The model's start is the same at and far from equilibrium."""
    model = {"model": beads, "start": {"own": 0.4, "spring": 0.3, "T": np.full(case.N, 2.0)}}
    return {
        "noisy": {"measurement_noise": True},
        "model": model,
        "hidden": model | {"observed": range(case.N - 1)},
        "mask": {"mask": truth.B != 0},
    }.get(case.kind, {})


def calibrate(case: Case, recordings: int, seed: int = 0) -> Outcome:
    """A recording that is refused, or gets no interval, counts as one whose interval missed."""
    truth = system(case)
    name = [case.N, round(100 * case.dt), STATES.index(case.state), KINDS.index(case.kind)]
    rng, runs = np.random.default_rng([seed, *name]), 100 if case.kind == "runs" else 1
    steps = np.full(case.samples // runs - 1, case.dt)
    if case.kind == "uneven":
        steps *= rng.uniform(0.1, 1.9, len(steps))
    fits, fitter = [], None
    for x in paths(truth.B, truth.S, steps, recordings * runs, rng).reshape(
        recordings, runs, -1, case.N
    ):
        # This is what `jaxou.fit` does, but a model is compiled only once.
        seed = int(rng.integers(2**31))
        recording = _recording(case, 10 + (x if runs > 1 else x[0]), steps, rng)
        fitter = fitter or Fitter(recording, **_options(case, truth))
        fitter.seed = seed
        with contextlib.suppress(ValueError), fitting() as progress:
            fits.append(fitter.fit(recording, progress))
    fits = [fit for fit in fits if np.isfinite(fit.entropy_production)]
    phi = np.array([fit.entropy_production for fit in fits])
    misses = np.array([[fit.process.B, fit.process.D] for fit in fits]) - np.array(truth[:2])
    stated = np.array([[fit.B_error, fit.D_error] for fit in fits])
    scores = misses[stated > 0] / stated[stated > 0]
    agreements = [fit.agreement_p_value < 0.05 if runs > 1 else np.nan for fit in fits]
    return Outcome(
        truth.phi,
        float(np.mean([fit.process.entropy_production() for fit in fits])),
        phi.mean(),
        (phi.mean() - truth.phi) / phi.std(ddof=1),
        sum(fit.interval[0] <= truth.phi <= fit.interval[1] for fit in fits) / recordings,
        float(np.mean([fit.p_value < 0.05 for fit in fits])),
        float(np.mean([fit.markov_p_value < 0.05 for fit in fits])),
        float(np.mean(agreements)),
        float(np.sqrt(np.mean(np.square(scores)))),
        recordings - len(fits),
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("--N", type=int, nargs="+", default=[2, 5, 20])
    parser.add_argument("--dt", type=float, nargs="+", default=[0.05, 0.3, 1.0])
    parser.add_argument("--state", nargs="+", choices=STATES, default=STATES)
    parser.add_argument("--kind", nargs="+", choices=KINDS, default=KINDS[:1])
    parser.add_argument("--samples", type=int, default=4000)
    parser.add_argument("--recordings", type=int, default=200, help="for each row")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print(
        "| sampling | N | dt | equilibrium | true Φ | uncorrected | corrected | bias/spread "
        "| covered | p < 0.05 | Markov p < 0.05 | runs differ | error/stated | refused |\n"
        + "|---" * 14
        + "|"
    )
    missed = 0
    for kind, *rest in itertools.product(options.kind, options.N, options.dt, options.state):
        case = Case(*rest, kind, options.samples)
        x = calibrate(case, options.recordings, options.seed)
        cells = [kind, case.N, f"{case.dt:g}", case.state, *(f"{phi:.3g}" for phi in x[:3])]
        cells += [
            f"{x.bias:+.2f}",
            *(f"{share:.1%}".replace("nan%", "") for share in x[4:8]),
            f"{x.errors:.2f}",
        ]
        print(f"| {' | '.join(map(str, cells))} | {x.refused} |", flush=True)
        missed += not x.passes
    if missed:
        raise SystemExit(f"{missed} rows miss a target")


if __name__ == "__main__":
    main()
