"""Every observable of a general process from its definition, in mpmath. No jaxou in here."""

import mpmath
import numpy as np

from oracles import _covariance_mp

DIGITS = 110
STEP = mpmath.mpf(2) ** -100


def matrix(a):
    return mpmath.matrix(np.asarray(a).tolist())


def _trace(m):
    return sum(m[i, i] for i in range(m.rows))


def _even(B, parity):
    kept = np.outer(parity, parity) > 0 if parity is not None else 1
    return matrix(np.array(B.tolist()) * kept)


def _per_noise(D):
    """D⁺, if D is definite but for rows of zeros."""
    return (D + mpmath.diag([D[i, i] == 0 for i in range(D.rows)])) ** -1


def entropy_production(B, D, parity):
    S = _covariance_mp(B, D)
    J = _even(B, parity) * S - D
    return _trace(_per_noise(D) * J * S**-1 * J.T)


def derivatives(function, B, D, dB, dD):
    """The first and second derivative of a function of B and D along a straight line."""
    with mpmath.workdps(DIGITS):
        below, at, above = (
            function(matrix(B) + t * matrix(dB), matrix(D) + t * matrix(dD))
            for t in (-STEP, 0, STEP)
        )
        return float((above - below) / (2 * STEP)), float((above + below - 2 * at) / STEP**2)


def observables(B, D, parity, t, s, omega, x):
    """The values by name, at these times, this frequency and this state."""
    N, x, even = B.rows, matrix(x), _even(B, parity)
    one, S, per_noise = mpmath.eye(N), _covariance_mp(B, D), _per_noise(D)
    rates, modes = mpmath.eig(B)
    back = modes**-1

    def green(t):
        return (modes * mpmath.diag([mpmath.exp(-r * t) for r in rates]) * back).apply(mpmath.re)

    def grown(t):
        return S - green(t) * S * green(t).T

    def spectral_density(B):
        G = (B + 1j * omega * one) ** -1
        return G * 2 * D * G.H

    Q, X, mobility = B * S - D, (B * S) ** -1 * D, D * S**-1 - B
    log_density = -((x.T * S**-1 * x)[0] + mpmath.log(mpmath.det(2 * mpmath.pi * S))) / 2
    J, early, drift = even * S - D, even * grown(t) - D, even * green(t) * x
    shares = per_noise * J * S**-1 * J.T
    values = {
        "covariance": S,
        "spin_strengths": [S[i, i] for i in range(N)],
        "log_density": log_density,
        "irreversibility": Q,
        "onsager": B * S,
        "mobility": mobility,
        "current": list(mobility * x * mpmath.exp(log_density)),
        "fdr": X,
        "typical_fdr": _trace(X) / N,
        "entropy_production": _trace(shares),
        "entropy_production_shares": [shares[i, i] for i in range(N)],
        "entropy_production_at": _trace(per_noise * early * grown(t) ** -1 * early.T)
        + (drift.T * per_noise * drift)[0],
        "spectrum": sorted(rates, key=lambda z: (mpmath.mpf(mpmath.nstr(z.real, 20)), z.imag)),
        "spectral_gap": min(z.real for z in rates),
        "green": green(t),
        "mean_at": list(green(t) * x),
        "covariance_at": grown(t),
        "correlation_at": green(t - s) * grown(s),
        "response": green(t),
        "response_at": green(t - s),
        "correlation": green(t) * S,
        "relaxation_time": 2 * _trace(S**-1 * _covariance_mp(B, S / 2)) / N,
        "spectral_density": spectral_density(B),
    }
    # The limit of a little noise on every variable, which the quotient needs.
    noisy = (B + 1j * omega * one) ** -1
    C = noisy * (D + one * mpmath.mpf(10) ** -45 * (per_noise * D != one)) * noisy.H
    E = one if parity is None else mpmath.diag(list(parity))
    values["entropy_production_density"] = (_trace(C * (E * C.T * E) ** -1).real - N) / 2
    if parity is None:
        sizes, axes = mpmath.eigsy(D)
        root = axes * mpmath.diag([z**-0.5 for z in sizes]) * axes.T
        H = -1j * root * Q * root
        spectrum = list(mpmath.eighe((H + H.H) / 2, eigvals_only=True))
        values["hermitian_form"], values["asymmetry_index"] = H, spectrum[-1]
        values["fdr_spectrum"] = [1 / (1 + 1j * z) for z in spectrum]
    return {k: np.array(v.tolist() if hasattr(v, "rows") else v) for k, v in values.items()}


def values_and_slopes(B, D, dB, dD, parity, **arguments):
    """For each observable, its value and its derivative along (dB, dD)."""
    with mpmath.workdps(DIGITS):
        at, above = (
            observables(matrix(B) + t * matrix(dB), matrix(D) + t * matrix(dD), parity, **arguments)
            for t in (0, STEP)
        )
        return {k: np.array([at[k], (above[k] - at[k]) / STEP]).astype(complex) for k in at}
