"""The reasons to refuse a recording, and those to warn about a fit. Time is counted in steps."""

from collections.abc import Iterator

import numpy as np

from jaxou.base.status import SolveError, Status
from jaxou.fitting.likelihood.transitions import StateSpace
from jaxou.fitting.samples import Samples
from jaxou.fitting.uncertainty.residuals import Verdict

_DEPENDENT = 1e-10
"""The least variance of a combination of columns, relative to theirs."""
_RANDOM_WALK, _UNDAMPED = (5, 30), (1, 12)
"""How many relaxation times a random walk and an undamped cycle seem to last in a record.

Each pair is a typical number and the largest plausible one.
"""
_FAST = 2
"""A mode with a higher rate per step than this has almost died out by the next sample."""
_ALARM = 1e-3
MANY = 10
"""From this many variables on, it takes long to find out that free matrices have no maximum."""

_UNCONFINED = (
    "Remove a trend or a transient, record for longer, or fit the velocities of what moves freely"
)
_INERTIA = (
    "For a position with its velocity, or other variables with no noise of their own, pass model= "
    "with that D and a parity"
)


def columns(samples: Samples, weights: np.ndarray) -> str:
    """Name, for a message, the columns that have a large weight in a mode or a true flag."""
    weights = abs(weights[: samples.N].astype(complex))  # any others are hidden
    names = [
        name for name, x in zip(samples.names, weights, strict=True) if x >= 0.3 * weights.max()
    ]
    more = f" and {len(names) - 8} more" * (len(names) > 9)
    return f"column{'s' * (len(names) > 1)} {', '.join(names[:8] if more else names)}{more}"


def check_columns(samples: Samples, parameters: int) -> None:
    """Refuse too few samples, and columns that are constant, collinear or drifting."""
    N = samples.N
    needed = max(10, 3 * parameters // N)
    if (few := samples.counts < needed).any():
        raise SolveError(
            f"too few samples: {samples.counts.min()} of the {columns(samples, few)}, and "
            f"{parameters} parameters need at least {needed}. Record more, or fit fewer columns",
            Status.SINGULAR,
        )
    if not samples.duration:
        raise SolveError(
            "too few samples: no run has two, so nothing shows the dynamics", Status.SINGULAR
        )
    if samples.constant.any():
        raise SolveError(
            f"the recording is constant in the {columns(samples, samples.constant)}; "
            "fit only what fluctuates",
            Status.SINGULAR,
        )
    n = samples.products[0, 0]
    if n >= 2 * N + 2:
        if (frozen := samples.products.diagonal()[-N:] == 0).any():
            raise SolveError(
                f"the recording is constant within each run in the {columns(samples, frozen)}; "
                "fit only what fluctuates",
                Status.SINGULAR,
            )
        mean = samples.products[0, 1 : N + 1] / n
        variances, directions = np.linalg.eigh(
            samples.products[1 : N + 1, 1 : N + 1] / n - np.outer(mean, mean)
        )
        if (flat := variances < _DEPENDENT).any():
            involved = (abs(directions[:, flat]) > 1e-3).any(axis=1)
            raise SolveError(
                f"the {columns(samples, involved)} are collinear: a combination of them is "
                "constant, as with a copy, a total or a subtracted average. Leave one out",
                Status.SINGULAR,
            )
    # A few samples may line up by chance.
    if (drifting := samples.trend > 0.5 + 5 / samples.counts).any():
        raise SolveError(
            f"the series is not stationary: a steady drift makes up {samples.trend.max():.0%} of "
            f"the variance of the {columns(samples, drifting)}. {_UNCONFINED}",
            Status.UNSTABLE,
        )


def check_length(samples: Samples) -> None:
    """Refuse at once what a long climb toward many free parameters would end by refusing."""
    if samples.N >= MANY and (few := samples.counts < 10 * samples.N).any():
        raise SolveError(
            f"too few samples: {samples.counts.min()} of the {columns(samples, few)}. With noise, "
            f"uneven times or many gaps, {samples.N} variables need at least {10 * samples.N}. "
            "Record more, or fit fewer columns",
            Status.SINGULAR,
        )


def check_overlap(samples: Samples) -> None:
    """Refuse two columns that are never read at nearby times, since their coupling is unknown."""
    together = np.zeros((samples.N, samples.N))
    for rows, _ in samples.blocks():
        seen = np.logical_or.reduceat(~np.isnan(rows), np.arange(0, len(rows), 4)).astype(float)
        together += seen.T @ seen
    if together.min() < 3:
        apart = np.isin(range(samples.N), divmod(together.argmin(), samples.N))
        raise SolveError(
            f"too few samples have the {columns(samples, apart)} together, so their coupling is "
            "unknown. Fit them separately",
            Status.SINGULAR,
        )


def check_noise(samples: Samples, W: np.ndarray, moves: np.ndarray) -> None:
    """Refuse a direction with no noise.

    W is the covariance of the regression's residuals, and `moves` the variances of the increments.
    """
    sizes = np.sqrt(np.maximum(moves, 1e-300))
    variances, directions = np.linalg.eigh(W / np.outer(sizes, sizes))
    if variances[0] < _DEPENDENT:
        raise SolveError(
            f"D is not positive: each sample predicts the next exactly in the "
            f"{columns(samples, directions[:, 0])}. Leave out what is computed from other columns, "
            "such as differences and delayed copies, and what has no noise",
            Status.NOT_POSITIVE,
        )


def check_logarithm(samples: Samples, factors: np.ndarray, modes: np.ndarray) -> None:
    """Refuse a G = exp(−B dt) with no real logarithm, given its eigenvalues and eigenvectors."""
    if (flipping := (factors.imag == 0) & (factors.real <= 0)).any():
        k = np.argmin(np.where(flipping, factors.real, np.inf))
        raise SolveError(
            f"the sampling is too slow for the {columns(samples, modes[:, k])}: a mode there has "
            f"a correlation of {factors[k].real:.2g} from one sample to the next, so the "
            "transition matrix has no real logarithm. Sample faster or for longer, or fit fewer "
            "columns. If the readings are noisy, try measurement_noise=True",
            Status.ILL_CONDITIONED,
        )


def check_stationary(samples: Samples, rates: np.ndarray, modes: np.ndarray) -> None:
    """Refuse a mode that does not relax in the record, given B's eigenvalues and eigenvectors."""
    spans, turning = _spans(samples, rates)
    margins = spans / np.where(turning, _UNDAMPED[0], _RANDOM_WALK[0])
    if margins[k := margins.argmin()] < 1:
        how = "is an undamped cycle" if turning[k] else "relaxes no more than a random walk"
        failing = abs(modes[:, margins < 1])
        involved = (failing / failing.max(axis=0)).max(axis=1)
        raise SolveError(
            "the series is not stationary, or too short to show that it is: a mode in the "
            f"{columns(samples, involved)} {'grows' if spans[k] < -5 else how}. {_UNCONFINED}",
            Status.UNSTABLE,
        )


def _spans(samples: Samples, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many of each mode's relaxation times the record lasts, and whether the mode turns."""
    return rates.real * samples.duration, abs(rates.imag) * samples.duration > _RANDOM_WALK[1]


def check_diffusion(samples: Samples, D: np.ndarray) -> None:
    variances, directions = np.linalg.eigh(D)
    if variances[0] <= 0:
        raise SolveError(
            f"the fitted D is not positive in the {columns(samples, directions[:, 0])}, so no "
            "Ornstein-Uhlenbeck process has these correlations. The signal may be smoothed or "
            f"filtered, sampled too slowly, or too short for {samples.N} variables. {_INERTIA}",
            Status.NOT_POSITIVE,
        )


def check_memory(samples: Samples, point: StateSpace) -> None:
    """Refuse a mode that is white noise, which may be why the likelihood has no proper maximum."""
    rates, modes = np.linalg.eig(point.B)
    white = point.S.diagonal()[: samples.N] < 0.05 * point.noise
    if white.any() or rates.real.max() > 2 * _FAST:
        where = columns(samples, white if white.any() else modes[:, rates.real.argmax()])
        raise SolveError(
            f"the sampling is too slow for the {where}: a mode there is forgotten from one sample "
            "to the next, so nothing limits its rate. Sample faster, or fit fewer columns. With "
            "model=, try another start",
            Status.ILL_CONDITIONED,
        )


def _listed(names: list[str]) -> str:
    return ", ".join(names[:8]) + f" and {len(names) - 8} more" * (len(names) > 8)


def check_maximum(undetermined: list[str], converged: bool) -> None:
    if undetermined:
        raise SolveError(
            f"the recording does not determine {_listed(undetermined)}: other values "
            "are just as likely. Fit fewer parameters, record more, or try another start",
            Status.SINGULAR,
        )
    if not converged:
        raise SolveError(
            "the likelihood has no maximum that could be reached. It may rise toward a D that is "
            "not positive, or toward a process that is not stationary. Fit fewer parameters, or "
            "with model=, try another start",
            Status.NOT_CONVERGED,
        )


def warnings_about_parameters(names: list[str], verb: str, is_phi_known: bool) -> Iterator[str]:
    outcome = "" if is_phi_known else ", so it sets no limits on Φ"
    yield (
        f"the recording {verb} {_listed(names)}{outcome}. Other values are as likely as those "
        "given. Fix what is known in the model, observe more variables, or try another start"
    )


def warnings_about_runs(samples: Samples, verdict: Verdict) -> Iterator[str]:
    if verdict.agreement < _ALARM:
        yield (
            f"the {len(samples.recording.runs):,} runs do not follow one process "
            f"(agreement_p_value {_size(verdict.agreement)}). Their means, B or D differ, so the "
            "pooled Φ and its interval may hold for none of them. Fit them one by one, with "
            "jaxou.fit_each"
        )


def _size(p_value: float) -> str:
    return f"= {p_value:.1g}" if p_value else "< 1e-300"


def warnings_about_infinity(phi: float) -> Iterator[str]:
    if phi == np.inf:
        yield (
            "Φ is infinite, because the model moves a variable that has no noise. If another is "
            "its velocity, give the process a parity"
        )


def warnings_about_modes(samples: Samples, B: np.ndarray) -> Iterator[str]:
    """Warn of a mode that is too fast for the sampling, or too slow for the record."""
    rates, modes = np.linalg.eig(B)
    fast = np.argmax(abs(rates))
    if abs(rates[fast]) > _FAST:
        verb = "relaxes" if rates[fast].real > abs(rates[fast].imag) else "turns"
        yield (
            f"a mode in the {columns(samples, modes[:, fast])} {verb} within one step, in a time "
            f"of {samples.step / abs(rates[fast]):.3g}. Its rate and its part of Φ are poorly "
            "known; sample faster"
        )
    spans, turning = _spans(samples, rates)
    slow = np.argmin(spans / np.where(turning, _UNDAMPED[1], _RANDOM_WALK[1]))
    if spans[slow] < (_UNDAMPED if turning[slow] else _RANDOM_WALK)[1]:
        yield (
            f"a mode in the {columns(samples, modes[:, slow])} hardly relaxes within the record, "
            f"which lasts {spans[slow]:.2g} of its relaxation times. If the series is stationary "
            "at all, the errors may be too small; record for longer"
        )


def warnings_about_refits(samples: Samples, D: np.ndarray, failed: float) -> Iterator[str]:
    """Warn if this share of the simulated recordings could not be fitted, or refuse if most."""
    if failed > 0.05:
        where = columns(samples, np.linalg.eigh(D)[1][:, 0])
        text = (
            f"{failed:.0%} of simulated recordings like this one have no real logarithm or no "
            f"positive D, so Φ is poorly determined. D is smallest in the {where}. Record more, "
            f"sample faster, or fit fewer columns. {_INERTIA}"
        )
        if failed > 0.9:
            raise SolveError(f"too few samples: {text}", Status.SINGULAR)
        yield text


def warnings_about_residuals(
    samples: Samples, verdict: Verdict, restriction: str | None, has_noise: bool
) -> Iterator[str]:
    """Warn if the residuals are not Gaussian, or not white noise."""
    if (tails := verdict.kurtosis - 3 > np.maximum(1, 8 * np.sqrt(24 / samples.counts))).any():
        yield (
            f"the residuals of the {columns(samples, tails)} are not Gaussian (kurtosis "
            f"{verdict.kurtosis.max():.3g}, not 3), so the errors may be too small. Set outliers "
            "to NaN, and if the strength of the noise changes, fit each stationary part by itself"
        )
    if not verdict.p_value < _ALARM:
        return
    where = f" of the {columns(samples, verdict.culprits)}" if verdict.culprits.any() else ""
    remedies = [f"compare with a fit without {restriction}"] * bool(restriction)
    if not has_noise and -verdict.next_step.min() > verdict.next_step.max():
        remedies.append("try measurement_noise=True, since the residuals alternate in sign")
    remedies += [
        "add the variables that are hidden, such as velocities, with model= and observed=",
        "remove trends and cycles",
        "keep only every few samples of a signal that was smoothed",
    ]
    yield (
        f"the model does not describe the data: the residuals{where} are not its white noise "
        f"(markov_p_value {_size(verdict.p_value)}). Φ and its errors hold only for the model. "
        f"You could {'; '.join(remedies[:-1])}; or {remedies[-1]}"
    )
