"""Currents and information from mpmath, by other routes than the package's. No jaxou in here."""

import mpmath
import numpy as np
import scipy.linalg

import oracles

DIGITS = 160
precise = mpmath.workdps(DIGITS)


def _array(m):
    return np.array([[mpmath.mpf(x) for x in row] for row in np.asarray(m).tolist()])


def _inverse(m):
    return np.array((mpmath.matrix(m.tolist()) ** -1).tolist())


def _det(m):
    return mpmath.det(mpmath.matrix(m.tolist()))


def _eigenvalues(m):
    units = scipy.linalg.matrix_balance(abs(m).astype(float), permute=False)[1].diagonal()
    m = m * units / units[:, None]
    return mpmath.eig(mpmath.matrix(m.tolist()), right=False) if len(m) > 1 else [m[0, 0]]


def _trace_of_solution(F, G, H):
    """tr(G X) for Fᵀ X + X F + X G X = H, from the Hamiltonian's eigenvalues, or −∞."""
    values = _eigenvalues(np.block([[F, G], [H, -F.T]]))
    if any(abs(z.real) < 1e-80 * abs(z) for z in values):
        return -mpmath.inf
    return sum(abs(z.real) for z in values) / 2 - F.trace()


class Exact:
    """A process with exactly these entries, which may be floats or mpmath's numbers."""

    @precise
    def __init__(self, B, D, parity=None):
        self.B, self.D = _array(B), _array(D)
        self.parity = np.ones(len(B), int) if parity is None else np.asarray(parity, int)
        matrices = (mpmath.matrix(m.tolist()) for m in (self.B, self.D))
        self.S = np.array(oracles._covariance_mp(*matrices).tolist())

    @precise
    def generating_function(self, k, weights=None):
        """From the tilted generator. The entropy is the logarithm of a ratio of path weights."""
        B, D, k = self.B, self.D, mpmath.mpf(k)
        if weights is None:
            drift, quiet = B * (np.outer(self.parity, self.parity) > 0), np.diag(D.diagonal() == 0)
            W = -(_inverse(D + quiet.astype(int)) - quiet.astype(int)) @ drift
        else:
            drift, W = B, _array(weights)
        H = k * (W.T @ drift + drift.T @ W) - 2 * k**2 * W.T @ D @ W
        return k * (W @ D).trace() - _trace_of_solution(B - 2 * k * D @ W, 2 * D, H) / 2

    @precise
    def slopes(self, k, weights=None, step=1e-35):
        """λ, λ′ and λ″ at k."""
        k, step = mpmath.mpf(k), mpmath.mpf(step)
        low, middle, high = (self.generating_function(k + n * step, weights) for n in (-1, 0, 1))
        return middle, (high - low) / (2 * step), (high - 2 * middle + low) / step**2

    def current_mean(self, weights=None):
        return self.slopes(0, weights)[1]

    def current_variance(self, weights=None):
        return self.slopes(0, weights)[2]

    @precise
    def point_of_rate_function(self, k, weights=None):
        """The float j nearest to λ′(k), and I(j)."""
        value, slope, curvature = self.slopes(k, weights)
        j = float(slope)
        return j, mpmath.mpf(k) * j - value + (j - slope) ** 2 / (2 * curvature)

    def _rest(self, part):
        return [n for n in range(len(self.B)) if n not in part]

    @precise
    def mutual_information(self, part):
        own, other = (_det(self.S[np.ix_(n, n)]) for n in (part, self._rest(part)))
        return mpmath.log(own * other / _det(self.S)) / 2

    @precise
    def information_flow(self, part):
        return (self.B - self.D @ _inverse(self.S))[part, part].sum()

    @precise
    def transfer_entropy(self, part):
        rest = self._rest(part)
        noisy = [n for n in part if self.D[n, n]]
        drive, hidden = self.B[np.ix_(noisy, rest)], np.ix_(rest, rest)
        G = drive.T @ _inverse(2 * self.D[np.ix_(noisy, noisy)]) @ drive
        return _trace_of_solution(self.B[hidden].T, G, 2 * self.D[hidden]) / 2

    @precise
    def observed_entropy_production(self, observed):
        """The integral over frequency, as a sum of residues in s = iω. Poles must be simple."""
        one = np.eye(len(self.B), dtype=int)
        M = _array(observed if np.ndim(observed) == 2 else one[observed])

        def density(s, M):
            return M @ _inverse(self.B + s * one) @ self.D @ _inverse(self.B.T - s * one) @ M.T

        def integrand(s):
            return (_inverse(density(s, M * self.parity).T) @ density(s, M)).trace() - len(M)

        def numerator(s):
            poles = _det(self.B + s * one) * _det(self.B - s * one)
            return _det(density(s, M * self.parity)) * poles

        # That is a polynomial in s², whose roots are the other poles of the integrand.
        rate = abs(_det(self.B)) ** (mpmath.mpf(1) / len(one))
        points = [rate * mpmath.expj(n + 1) for n in range(len(one))]
        powers = np.array([[(s / rate) ** (2 * n) for n in range(len(one))] for s in points])
        terms = [*(_inverse(powers) @ [numerator(s) for s in points])]
        while abs(terms[-1]) < 1e-110 * max(map(abs, terms)):
            terms.pop()
        poles = [*_eigenvalues(self.B)]
        if len(terms) > 1:
            companion = np.eye(len(terms) - 1, k=-1, dtype=int).astype(object)
            companion[:, -1] = [-x / terms[-1] for x in terms[:-1]]
            roots = [rate * mpmath.sqrt(z) for z in _eigenvalues(companion)]
            poles += [z for z in roots if all(abs(z / x - 1) > 1e-70 for x in poles)]
        tiny = mpmath.mpf(10) ** -45
        return -sum(z * tiny * integrand(z * (1 + tiny)) for z in poles).real / 2
