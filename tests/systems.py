"""Seeded families of (B, D) on which solvers lose digits. No jaxou in here."""

import numpy as np
import scipy.linalg


def _symmetric(m):
    return (m + m.T) / 2


def thermal(rng, N):
    """Oscillators and relaxing variables, each in its own bath, with damping from 1e-13 to 1e3."""
    blocks, noise = [], []
    while (left := N - len(noise)) > 0:
        damping, T = 10 ** rng.uniform(-13, 3), 10 ** rng.uniform(-2, 2)
        oscillates = left > 1 and rng.random() < 0.6
        blocks.append([[0, -1], [10 ** rng.uniform(-1, 1), damping]] if oscillates else [[damping]])
        noise += [0] * oscillates + [damping * T]
    mixing = rng.normal(size=(N, N)) * 10 ** rng.uniform(-12, -1) * (rng.random() < 0.5)
    B = scipy.linalg.block_diag(*blocks)
    stiffness = scipy.linalg.block_diag(
        *(np.diag([b[-1][0], 1]) if len(b) > 1 else 1 for b in blocks)
    )
    return B + (mixing - mixing.T) @ stiffness, np.diag(noise)


def rotated(rng, N):
    B, D = thermal(rng, N)
    U = np.linalg.qr(rng.normal(size=(N, N)))[0]
    return U @ B @ U.T, _symmetric(U @ D @ U.T)


def in_any_units(rng, N):
    B, D = thermal(rng, N)
    units = 10 ** rng.uniform(-15, 15, N)
    return B * units[:, None] / units, D * np.outer(units, units)


def cascade(rng, N):
    """Noise enters at one variable, and reaches those after it through weak links."""
    links = 10 ** rng.uniform(-8, 0, N - 1)
    B = np.diag(10 ** rng.uniform(-2, 2, N)) - np.diag(links, -1)
    B -= np.diag(links * 10 ** rng.uniform(-6, -3) * (rng.random() < 0.5), 1)
    order = rng.permutation(N)
    return B[order][:, order], np.diag(np.arange(N) == rng.integers(2))[order][:, order] * 1.0


def overdamped(rng, N):
    """N/2 coupled masses whose slowest and fastest rates are up to 1e18 apart. Velocities last."""
    n = N // 2
    root, friction = rng.normal(size=(n, n)), 10 ** rng.uniform(rng.uniform(0, 9), 9, n)
    stiffness = root @ root.T + np.eye(n)
    B = np.block([[np.zeros((n, n)), -np.eye(n)], [stiffness, np.diag(friction)]])
    return B, np.diag([*np.zeros(n), *(friction * rng.uniform(1, 2, n))])


def separated_rates(rng, N):
    """Variables that all act on each other, with mobilities from 1e-9 to 1e9."""
    mobility, forces = 10 ** rng.uniform(-9, 9, N), rng.normal(size=(N, N))
    B = mobility[:, None] * (forces @ forces.T + np.eye(N) + forces - forces.T)
    return B, np.diag(mobility * rng.uniform(1, 2, N))


def closed_network(rng, N):
    """First-order reactions that conserve the sum, so B is singular but for rounding."""
    rates = 10 ** (rng.uniform(-1, 1, (N, N)) * rng.choice([0.5, 3])) * (1 - np.eye(N))
    rates *= (rng.random((N, N)) < 0.5) | np.roll(np.eye(N, dtype=bool), 1, axis=0)
    if rng.random() < 0.2:
        rates = np.ceil(rates)
    flux = rates * rng.uniform(1, 10, N)
    flux += flux.T
    return np.diag(rates.sum(axis=0)) - rates, (np.diag(flux.sum(axis=0)) - flux) / 2


def leaky_network(rng, N):
    """The same with a slow exchange with the outside, at one species."""
    B, D = closed_network(rng, N)
    leak = B[0, 0] * 10 ** rng.uniform(-13, -3)
    B[0, 0] += leak
    D[0, 0] += leak
    return B, D


def draw(family, rng, N, count):
    return tuple(map(np.array, zip(*(family(rng, N) for _ in range(count)), strict=True)))


def resonators(quality, coupling, T, squares=(1, 1.69)):
    """Two unit masses on springs, each damped by 1/quality in its own bath. Parity (+, +, −, −)."""
    stiffness = np.diag(squares) + coupling * np.array([[1, -1], [-1, 1]])
    B = np.block([[np.zeros((2, 2)), -np.eye(2)], [stiffness, np.eye(2) / quality]])
    return B, np.diag([0, 0, *T]) / quality


def masses(rng, N):
    """N/2 masses in SI units, near equilibrium, with quality factors up to 1e10. Momenta last."""
    n = N // 2
    springs = 10 ** rng.uniform(-9, 6) * rng.uniform(size=(n, n))
    stiffness = np.diag(1 + (springs + springs.T).sum(axis=1)) - (springs + springs.T)
    mass, friction = 1e-15 * rng.uniform(1, 3, n), 1e-9 * 10 ** rng.uniform(-7, 1)
    friction *= rng.uniform(1, 3, n)
    T = 4e-21 * (1 + 10 ** rng.uniform(-10, 0) * rng.uniform(size=n))
    B = np.block(
        [[np.zeros((n, n)), -np.diag(1 / mass)], [stiffness / 1e3, np.diag(friction / mass)]]
    )
    return B, np.diag([*np.zeros(n), *(friction * T)])


def uneven_noise(rng, N):
    """Near equilibrium, with a D whose eigenvalues span up to ten decades."""
    basis, root = np.linalg.qr(rng.normal(size=(N, N)))[0], rng.normal(size=(N, N))
    D = _symmetric(basis * 10 ** rng.uniform(-rng.uniform(0, 10), 0, N) @ basis.T)
    return D @ (root @ root.T / N + np.eye(N) + 10 ** rng.uniform(-10, -2) * root), D


def rotors(rng, N):
    """Coupled resonances with quality factors up to 1e8, and noise on every variable."""
    turning, damping = rng.normal(size=(N, N)), 10 ** rng.uniform(-8, -5) * rng.uniform(1, 3, N)
    return turning - turning.T + np.diag(damping), np.diag(damping * rng.uniform(1, 3, N))


def lopsided(rng, N):
    """Far from normal: each variable drives the next a hundred times, and is hardly driven back."""
    B = np.diag(rng.uniform(1, 2, N)) + np.diag(100 * rng.uniform(0.5, 1, N - 1), -1)
    return B + 1e-4 * np.diag(rng.normal(size=N - 1), 1), np.diag(rng.uniform(1, 2, N))


def nearly_reversible(rng, N):
    root, T = rng.normal(size=(N, N)), 1 + 10 ** rng.uniform(-10, -6) * rng.uniform(size=N)
    return _symmetric(root @ root.T) / N + np.eye(N), np.diag(T)


def in_two_baths(rng, N):
    """Two masses with a quality factor up to 1e8, near equilibrium or not. Velocities last."""
    quality, distance = 10 ** rng.uniform(0, 8), 10 ** rng.uniform(-10, 0)
    B, D = resonators(quality, rng.uniform(0.1, 1), [1, 1 + distance])
    B[3, 3], D[3, 3] = 2 * B[3, 3], 2 * D[3, 3]
    return B, D
