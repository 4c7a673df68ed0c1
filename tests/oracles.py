"""Reference values from SciPy, mpmath and the paper's equations of motion. No jaxou in here."""

import mpmath
import numpy as np
import scipy.linalg

DENSE = ["kronecker", "schur", "doubling"]
METHODS = ["auto", *DENSE]


def gaussian(rng, shape, complex_=False):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if complex_ else 0)


def stable(rng, N, batch=(), complex_=False, gap=0.2):
    """Gaussian matrices, shifted so that the smallest real part of an eigenvalue is `gap`."""
    a = gaussian(rng, (*batch, N, N), complex_) / np.sqrt(N)
    return a + (gap - np.linalg.eigvals(a).real.min(axis=-1))[..., None, None] * np.eye(N)


def positive(rng, N, batch=()):
    root = rng.normal(size=(*batch, N, N))
    return root @ root.mT / N + 0.3 * np.eye(N)


def by_kronecker(a, b, q):
    """The solution of a x + x b = q for a batch, from NumPy."""
    n, m = q.shape[-2:]
    left = np.einsum("...ik,jl->...ijkl", a, np.eye(m))
    right = np.einsum("ik,...lj->...ijkl", np.eye(n), b)
    matrix = (left + right).reshape(*(left + right).shape[:-4], n * m, n * m)
    x = np.linalg.solve(matrix, q.reshape(*q.shape[:-2], n * m, 1))
    return x.reshape(*x.shape[:-2], n, m)


def backward_error(a, b, q, x):
    def norm(m):
        return np.linalg.norm(m, axis=(-2, -1))

    x = np.asarray(x)
    return norm(a @ x + x @ b - q) / ((norm(a) + norm(b)) * norm(x) + norm(q))


def assert_close(actual, expected, tolerance):
    """Compare in the maximum norm of the whole array. NaN never passes."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    assert abs(actual - expected).max() <= tolerance * abs(expected).max()


def stationary(B, D):
    """S, Q and Φ from SciPy."""
    S = scipy.linalg.solve_continuous_lyapunov(B, 2 * D)
    Q = B @ S - D
    return S, Q, np.trace(B.T @ np.linalg.solve(D, Q))


def _covariance_mp(B, D):
    pairs = [(i, j) for i in range(B.rows) for j in range(i + 1)]
    where = {pair: k for k, (i, j) in enumerate(pairs) for pair in [(i, j), (j, i)]}
    system = mpmath.zeros(len(pairs))
    for row, (i, j) in enumerate(pairs):
        for k in range(B.rows):
            system[row, where[k, j]] += B[i, k]
            system[row, where[i, k]] += B[j, k]
    x = mpmath.lu_solve(system, [2 * D[pair] for pair in pairs])
    return mpmath.matrix([[x[where[i, j]] for j in range(B.rows)] for i in range(B.rows)])


def covariance_mp(B, D):
    """S for exactly these floats, from 120 digits."""
    with mpmath.workdps(120):
        S = _covariance_mp(*(mpmath.matrix(np.asarray(m).tolist()) for m in (B, D)))
        S = np.array(S.tolist(), float)
    return np.where(abs(S) > 1e-100 * abs(S).max(), S, 0)


def entrywise_error(S, exact):
    """The largest error of each item in units of √(S_mm S_nn). A zero variance has to be exact."""
    spread = np.sqrt(abs(np.diagonal(exact, axis1=-2, axis2=-1)))
    scale = np.maximum(spread[..., None] * spread[..., None, :], 1e-300)
    return (abs(np.asarray(S) - exact) / scale).max(axis=(-2, -1))


def stationary_mp(B, D):
    """S, Q and Φ in 60 digits, rounded at the end. Entries may be floats or mpmath numbers."""
    with mpmath.workdps(60):
        B, D = (mpmath.matrix(m.tolist()) for m in (B, D))
        S = _covariance_mp(B, D)
        Q = B * S - D
        product = B.T * D**-1 * Q
        phi = sum(product[i, i] for i in range(B.rows))
        return np.array(S.tolist(), float), np.array(Q.tolist(), float), float(phi)


def spin_friction(N, K, V, ring):
    """B from the equations of motion (eqs. 3.17 and 4.5 of the paper)."""
    B = np.eye(N) + 0 * K * V
    for n in range(N):
        for neighbour, coupling in [(n - 1, K * (1 + V)), (n + 1, K * (1 - V))]:
            if ring or 0 <= neighbour < N:
                B[n, neighbour % N] -= coupling
    return B


def network_matrices(kind, T, R=1.0, X=1.0):
    """B and D of the "RL" or "RC" network, with X for L or C."""
    N = len(T) - 1
    incidence = np.eye(N, N + 1) - np.eye(N, N + 1, k=1)
    laplacian, temperature = incidence @ incidence.T, incidence * T @ incidence.T
    if kind == "RL":
        return R / X * laplacian, R / X**2 * temperature
    inverse = np.linalg.inv(laplacian)
    return inverse / (R * X), inverse @ temperature @ inverse / R


def network_mp(kind, T):
    """S, Q and Φ of a network with unit elements, in 60 digits from the temperatures on."""
    with mpmath.workdps(60):
        N = len(T) - 1
        incidence = mpmath.matrix((np.eye(N, N + 1) - np.eye(N, N + 1, k=1)).tolist())
        B, D = incidence * incidence.T, incidence * mpmath.diag(list(T)) * incidence.T
        return stationary_mp(B, D) if kind == "RL" else stationary_mp(B**-1, B**-1 * D * B**-1)


def derivative(function, x, direction=1.0, step=1e-3):
    """A central difference of sixth order."""
    weights = {1: 3 / 4, 2: -3 / 20, 3: 1 / 60}
    return sum(
        w * (function(x + k * step * direction) - function(x - k * step * direction)) / step
        for k, w in weights.items()
    )


def chain_phi(N, K, V):
    """Φ for N = 2, 3 and 4 (eqs. 4.17, 4.20 and 4.21 of the paper)."""
    c = K**2 * (1 - V**2)
    if N == 2:
        return 2 * K**2 * V**2
    if N == 3:
        return 4 * K**2 * V**2 * (2 + K**2 * V**2) / (2 - c)
    top = 48 - 40 * K**2 + 7 * K**4 + 2 * K**2 * (36 + 5 * K**2) * V**2 + 15 * K**4 * V**4
    return 2 * K**2 * V**2 * top / ((4 - c) * (4 - 5 * c))


def chain_phi_one_way(N, K):
    """Φ at V = 1 (eq. 4.37 of the paper)."""
    with mpmath.workdps(30):
        term, total = mpmath.mpf(K) ** 2, 0
        for j in range(N):
            total += 2 * (N - 1 - j) * term
            term *= mpmath.mpf(K) ** 2 * 2 * (2 * j + 1) / (j + 2)
        return float(total)


def ring_phi(N, K, V):
    """The closed form of eq. 3.32 of the paper, for 0 < K < 1/2."""
    mu = np.arccosh(1 / (2 * K))
    return N * (1 - np.tanh(mu) / np.tanh(N * mu / 2)) * V**2


def definitions(B, D):
    """Each observable without arguments, straight from its definition in the paper."""
    S, Q, phi = stationary(B, D)
    values, vectors = np.linalg.eigh(D)
    inverse_root = vectors / np.sqrt(values) @ vectors.T
    H, X = -1j * inverse_root @ Q @ inverse_root, np.linalg.solve(B @ S, D)
    spectrum = np.sort_complex(np.linalg.eigvals(B))
    integral = scipy.linalg.solve_continuous_lyapunov(B, S)
    return {
        "covariance": S,
        "spin_strengths": np.diag(S),
        "onsager": B @ S,
        "irreversibility": Q,
        "hermitian_form": H,
        "mobility": D @ np.linalg.inv(S) - B,
        "fdr": X,
        "fdr_spectrum": 1 / (1 + 1j * np.linalg.eigvalsh(H)),
        "typical_fdr": np.trace(X) / len(X),
        "asymmetry_index": np.linalg.eigvalsh(H)[-1],
        "entropy_production": phi,
        "relaxation_time": 2 * np.trace(np.linalg.solve(S, integral)) / len(S),
        "spectrum": spectrum,
        "spectral_gap": spectrum[0].real,
    }


def evolution_mp(B, D, t):
    """G(t), and S(t) from S(0) = 0, in 60 digits. B must be stable."""
    with mpmath.workdps(60):
        S = _covariance_mp(*(mpmath.matrix(m.tolist()) for m in (B, D)))
        G = mpmath.expm(-mpmath.matrix(B.tolist()) * t)
        return np.array(G.tolist(), float), np.array((S - G * S * G.T).tolist(), float)


def network_phi(kind, T):
    """Φ for a batch of profiles, from NumPy, in the eigenbasis of the symmetric B."""
    T = np.asarray(T, float)
    incidence = np.eye(T.shape[-1] - 1, T.shape[-1]) - np.eye(T.shape[-1] - 1, T.shape[-1], k=1)
    values, vectors = np.linalg.eigh(incidence @ incidence.T)
    rates = values if kind == "RL" else 1 / values
    noise = vectors.T @ incidence * (1 if kind == "RL" else rates[:, None])
    D = noise * T[..., None, :] @ noise.T
    Q = D * (rates[:, None] - rates) / (rates[:, None] + rates)
    return np.diagonal(np.linalg.solve(D, Q), axis1=-2, axis2=-1) @ rates


def dissipation_mp(B, D, parity):
    """Φ and its shares for exactly these floats, if D's zero rows carry no current."""
    with mpmath.workdps(120):
        even = mpmath.matrix((B * (np.outer(parity, parity) > 0)).tolist())
        filled = mpmath.matrix((D + np.diag(np.diag(D) == 0)).tolist())
        S = _covariance_mp(*(mpmath.matrix(m.tolist()) for m in (B, D)))
        J = even * S - mpmath.matrix(D.tolist())
        product = filled**-1 * J * S**-1 * J.T
        shares = [product[i, i] for i in range(len(B))]
        return float(sum(shares)), np.array(shares, float)
