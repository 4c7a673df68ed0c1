"""Systems in heat baths, and their heat from its definition. No jaxou in here."""

import mpmath
import numpy as np
import scipy.integrate
import scipy.linalg

import oracles


def heat_mp(K, C, T, J=None):
    """The heat currents and Σ heat/T for exactly these numbers, from 120 digits."""
    with mpmath.workdps(120):
        K, C = (mpmath.matrix(m if isinstance(m, list) else m.tolist()) for m in (K, C))
        J = mpmath.zeros(K.rows) if J is None else mpmath.matrix(np.asarray(J).tolist())
        T = [mpmath.mpf(float(x)) for x in T]
        S = oracles._covariance_mp((C.T * C + J) * K, C.T * mpmath.diag(T) * C)
        absorbed, emitted = C * K * S * K.T * C.T, C * K * C.T
        heat = [absorbed[b, b] - x * emitted[b, b] for b, x in enumerate(T)]
        return np.array(heat, float), float(sum(q / x for q, x in zip(heat, T, strict=True)))


def exact(K, C, T, J=None, parity=None, covariance=False):
    """The heat, Σ heat/T and Φ in one vector, or else the covariance of the heats, in mpmath.

    Entries may be floats or mpmath numbers. D has to be definite where its diagonal is not 0.
    """
    K, C = (mpmath.matrix(m.tolist()) for m in (K, C))
    J, T = mpmath.zeros(K.rows) if J is None else mpmath.matrix(J.tolist()), [*map(mpmath.mpf, T)]
    B, D, U, baths = (C.T * C + J) * K, C.T * mpmath.diag(T) * C, C * K, range(len(T))
    S = oracles._covariance_mp(B, D)
    if covariance:
        r = [2 * C * oracles._covariance_mp(B.T, U[b, :].T * U[b, :] / 2) for b in baths]
        for b in baths:
            r[b][b, :] -= U[b, :]
        pairs = [r[b] * S * r[c].T for b in baths for c in baths]
        return np.array([2 * sum(T[a] * pair[a, a] for a in baths) for pair in pairs])
    heat = [(U * S * U.T)[b, b] - T[b] * (U * C.T)[b, b] for b in baths]
    E = mpmath.eye(K.rows) if parity is None else mpmath.diag(parity.tolist())
    current = (B + E * B * E) / 2 * S - D
    noise = D + mpmath.diag([int(D[n, n] == 0) for n in range(K.rows)])
    square = noise**-1 * current * S**-1 * current.T
    phi = sum(square[n, n] for n in range(K.rows))
    return np.array([*heat, sum(q / x for q, x in zip(heat, T, strict=True)), phi])


def jet(function, system, direction):
    """A function of the arrays in `system` with its first two derivatives along a direction."""
    with mpmath.workdps(150):
        step = mpmath.mpf(10) ** -40
        pairs = [
            (x.astype(object), dx.astype(object)) for x, dx in zip(system, direction, strict=True)
        ]
        low, middle, high = (
            function(*(x + dx * (k * step) for x, dx in pairs)) for k in (-1, 0, 1)
        )
        slope, curvature = (high - low) / (2 * step), (high - 2 * middle + low) / step**2
        return np.array([middle, slope, curvature], float)


def heat_covariance(K, C, T, J=0):
    """The covariance of the heats u ∘ (u − η), with u = C K x, from the spectra of u and η."""
    B, U, noise = (C.T @ C + J) @ K, C @ K, np.diag(np.sqrt(2 * T))

    def density(omega):
        u = U @ np.linalg.solve(B + 1j * omega * np.eye(len(K)), C.T @ noise)
        v = u - noise
        uu, vv, uv = (a @ b.conj().T for a, b in [(u, u), (v, v), (u, v)])
        return (uu * vv.conj() + uv * uv.T).real / np.pi

    return scipy.integrate.quad_vec(density, 0, np.inf, epsrel=1e-12)[0]


def heat(K, C, T, J=0):
    """The heat currents from SciPy."""
    S = scipy.linalg.solve_continuous_lyapunov((C.T @ C + J) @ K, 2 * C.T * T @ C)
    return np.diag(C @ K @ S @ K.T @ C.T) - T * np.diag(C @ K @ C.T)


def network(kind, N, R=1.0, X=1.0):
    """The stiffness and the coupling of the "RL" or "RC" network, with X for L or C."""
    E = np.eye(N + 1, N) - np.eye(N + 1, N, k=-1)
    if kind == "RL":
        return X * np.eye(N), np.sqrt(R) / X * E
    return np.eye(N) / X, E @ np.linalg.inv(E.T @ E) / np.sqrt(R)


def masses(springs, mass, friction, T):
    """The arguments of a `BathSystem` of masses, with a bath wherever there is friction."""
    one = np.eye(len(springs))
    coupling = (one * np.sqrt(friction))[np.flatnonzero(friction * np.ones(len(one)))]
    return (
        scipy.linalg.block_diag(springs, one / mass),
        np.hstack([0 * coupling, coupling]),
        np.asarray(T, float),
        np.kron([[0, -1], [1, 0]], one),
        np.repeat([1, -1], len(one)),
    )


def random_system(rng, N, baths, twist=0.0):
    """K, C, T and J. With a twist, the forces have no potential."""
    skew, J = (m - m.T for m in rng.normal(size=(2, N, N)))
    K = oracles.positive(rng, N) + twist * skew
    return K, rng.normal(size=(baths, N)), rng.uniform(1, 5, baths), J / 2
