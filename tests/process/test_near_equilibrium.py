"""Φ where its terms cancel: sharp resonances, odd variables, and a singular or uneven D."""

from functools import partial

import jax
import mpmath
import numpy as np
import pytest

from jaxou import OUProcess, Status

import exact
import systems
from marks import slow_but
from oracles import METHODS, assert_close, dissipation_mp, gaussian, positive, stable

ODD_MOMENTA = [1, 1, -1, -1]
QUALITIES = 10.0 ** np.arange(2, 11)


@pytest.mark.parametrize("method", slow_but(METHODS, "auto"))
def test_a_sharp_resonance_at_equilibrium_is_reversible(method):
    B, D = (np.array([[[0, -k], [k, 1 / Q]] for Q in QUALITIES]) for k in (1, 0))
    process = OUProcess(B, D, [1, -1])
    assert process.is_reversible(method=method).all()
    assert process.is_reversible(0, method=method).all()
    assert (process.entropy_production(method=method) * QUALITIES < 1e-40).all()


@pytest.mark.parametrize("method", slow_but(METHODS, "auto"))
def test_weakly_coupled_resonances(method):
    process = OUProcess(*systems.resonators(1e7, 1e-9, [1, 2]), ODD_MOMENTA)
    assert process.entropy_production(method=method) == pytest.approx(2.1003990758e-25, 1e-10, 0)


@pytest.mark.parametrize("squares", [(1, 1.69), (1, 1)], ids=["detuned", "in tune"])
@pytest.mark.parametrize(("coupling", "hot"), [(1e-9, 2), (1e-3, 1 + 1e-8), (0.5, 2)])
def test_quality_factors_against_mpmath(squares, coupling, hot):
    drawn = [systems.resonators(Q, coupling, [1, hot], squares) for Q in QUALITIES]
    phi, shares = zip(*(dissipation_mp(B, D, ODD_MOMENTA) for B, D in drawn), strict=True)
    process = OUProcess(*zip(*drawn, strict=True), ODD_MOMENTA)
    np.testing.assert_allclose(process.entropy_production(), phi, rtol=1e-12)
    np.testing.assert_allclose(process.entropy_production_shares(), shares, rtol=1e-9)


def test_reversibility_tells_a_tiny_current_from_none():
    drawn = [systems.resonators(Q, 0.5, [1, hot]) for hot in (1, 1 + 1e-9) for Q in QUALITIES]
    verdict = OUProcess(*zip(*drawn, strict=True), ODD_MOMENTA).is_reversible(1e-13)
    assert verdict.tolist() == [True] * 9 + [False] * 9


def test_matrices_that_commute_exactly_are_at_equilibrium(rng):
    """Their products are rounded differently, so the plain B D − D Bᵀ is all noise."""
    rows = rng.uniform(0, 0.2, (2, 20, 5)) + np.eye(5)[0]
    rows[:, 0] = [[1] + [0.1] * 4, [1] + [0.3] * 4]
    distance = abs(np.subtract.outer(range(5), range(5)))
    B, D = rows[..., np.minimum(distance, 5 - distance)]
    process = OUProcess(B, D)
    assert (abs(process.entropy_production()) < 1e-55).all()
    assert (abs(process.irreversibility()) < 1e-28).all()


def test_masses_in_si_units(rng):
    B, D = systems.draw(systems.masses, rng, 4, 30)
    expected = [dissipation_mp(*pair, ODD_MOMENTA)[0] for pair in zip(B, D, strict=True)]
    np.testing.assert_allclose(OUProcess(B, D, ODD_MOMENTA).entropy_production(), expected, 1e-11)


def test_uneven_noise(rng):
    """The factors of D are exact to eps over its smallest eigenvalue."""
    B, D = systems.draw(systems.uneven_noise, rng, 4, 30)
    expected = [dissipation_mp(*pair, [1] * 4)[0] for pair in zip(B, D, strict=True)]
    error = abs(OUProcess(B, D).entropy_production() / np.array(expected) - 1)
    assert (error < 1e-10 + 1e-15 * np.linalg.cond(D)).all()


@pytest.mark.parametrize("distance", [1e-4, 1e-8, 1e-12])
def test_a_singular_d_is_as_exact_as_a_definite_one(rng, distance):
    """Three noisy variables, and one without noise that feeds them and stays at zero."""
    B, D = np.eye(4), np.zeros((4, 4))
    D[:3, :3] = positive(rng, 3)
    B[:3, :3], B[:3, 3] = D[:3, :3] @ positive(rng, 3) + distance * gaussian(rng, (3, 3)), 1
    expected = dissipation_mp(B[:3, :3], D[:3, :3], [1] * 3)[0]
    assert OUProcess(B, D).entropy_production() == pytest.approx(expected, rel=1e-12, abs=0)


def test_leaky_networks_are_right_or_refused(rng):
    """Their D is singular but for the leak, which round-off may hide."""
    B, D = systems.draw(systems.leaky_network, rng, 4, 60)
    phi, status, _ = map(np.asarray, OUProcess(B, D).entropy_production(full_output=True))
    assert {*status} <= {Status.OK, Status.UNSTABLE, Status.ILL_CONDITIONED}
    assert (status == 0).sum() > 45
    for i in np.flatnonzero(status == 0):
        assert phi[i] == pytest.approx(dissipation_mp(B[i], D[i], [1] * 4)[0], rel=1e-4)


def entries(*triples):
    matrix = np.zeros((4, 4))
    for row, column, value in triples:
        matrix[row, column] = value
    return matrix


def two_masses(distance, quality):
    """B and D, and their changes by a spring to the wall, a temperature, a coupling, a friction."""
    B, D = entries((0, 2, -1), (1, 3, -1)), np.diag([0, 0, 1 / 4, (1 + distance) / 2]) / quality
    B[2:] = [[1.5, -0.5, 1 / 4 / quality, 0], [-0.5, 2, 0, 1 / 2 / quality]]
    spring, friction = np.kron([[0, 0], [1, 0]], [[1, -1], [-1, 1]]), entries((2, 2, 1 / quality))
    dB = [entries((2, 0, 1)), 0 * B, spring, friction]
    return B, D, dB, [0 * B, entries((3, 3, 1 / quality)), 0 * B, friction]


def four_beads(distance, stiffness):
    """The same for overdamped beads, with a mobility in place of the friction."""
    B = np.diag([2, 2.3, 1.9, stiffness]) - 0.7 * (np.eye(4, k=1) + np.eye(4, k=-1))
    D, first = np.diag([1, 1 + distance, 1 - distance / 3, 1]) * 1.7, entries((0, 0, 1))
    dB = [first, 0 * B, np.kron([[1, 0], [0, 0]], [[1, -1], [-1, 1]]), first @ B]
    return B, D, dB, [0 * B, entries((1, 1, 1)), 0 * B, first @ D]


@pytest.mark.slow
@pytest.mark.parametrize(("system", "parity"), [(two_masses, ODD_MOMENTA), (four_beads, None)])
def test_derivatives_near_equilibrium(system, parity):
    distances = np.repeat([1, 1e-3, 1e-5, 2.0**-27, 1e-10], 2)
    drawn = [system(x, size) for x, size in zip(distances, [1, 1e8] * 5, strict=True)]
    B, D, dB, dD = map(np.array, zip(*drawn, strict=True))

    def phi(x):
        moved = (m + (x[None, :, None, None] * dm).sum(axis=1) for m, dm in ((B, dB), (D, dD)))
        return OUProcess(*moved, parity).entropy_production()

    def each(i):
        return [
            exact.derivatives(definition, B[i], D[i], *x) for x in zip(dB[i], dD[i], strict=True)
        ]

    definition, x = partial(exact.entropy_production, parity=parity), np.zeros(4)
    slopes, curvatures = np.moveaxis([each(i) for i in range(len(B))], -1, 0)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(phi))(x), slopes, rtol=1e-9)
    hessian = jax.jit(jax.hessian(phi))(x)
    np.testing.assert_allclose(np.diagonal(hessian, 0, 1, 2), curvatures, rtol=1e-5)
    # Reverse mode rounds the derivative by each entry, before those of one parameter are added.
    error = abs(jax.jit(jax.jacrev(phi))(x) / slopes - 1)
    assert (error[:, :2] < 1e-9).all()
    assert (error[:, 2:] < 1e-9 + 2e-15 / distances[:, None]).all()


@pytest.mark.slow
def test_three_derivatives_near_equilibrium():
    B, D, (dB, *_), _ = two_masses(2.0**-27, 1)
    slope = jax.grad(lambda k: OUProcess(B + k * dB, D, ODD_MOMENTA).entropy_production())
    both = jax.value_and_grad(slope)
    (first, second), (_, third) = jax.jit(lambda k: jax.jvp(both, (k,), (1.0,)))(0.0)
    np.testing.assert_allclose([first, second], [1.21646057e-18, -3.2351276e-18], rtol=2e-8)

    def definition(k):
        return exact.entropy_production(
            exact.matrix(B) + k * exact.matrix(dB), exact.matrix(D), ODD_MOMENTA
        )

    with mpmath.workdps(60):
        assert third == pytest.approx(float(mpmath.diff(definition, 0, 3)), rel=1e-4, abs=0)


@pytest.mark.slow
def test_second_derivatives_with_odd_variables():
    """The closed form of an RLC circuit between two baths."""

    def closed_form(R1, R2, L, T):
        return R1 * R2 * (T - 1) ** 2 / ((R1 + R2) * (L + R1 * R2) * T)

    def phi(x):
        R1, R2, L, T = x
        process = OUProcess([[1 / R1, -1], [1 / L, R2 / L]], [[T / R1, 0], [0, R2 / L**2]], [1, -1])
        return process.entropy_production()

    x = np.array([1.5, 2, 3, 4])
    with mpmath.workdps(30):
        orders = np.eye(4, dtype=int)
        expected = [
            [mpmath.diff(closed_form, x, [*map(int, i + j)]) for i in orders] for j in orders
        ]
    assert_close(jax.jit(jax.hessian(phi))(x), np.array(expected, float), 1e-12)


@pytest.mark.slow
def test_second_derivatives_while_the_null_space_of_d_turns(rng):
    """Φ = 2ε²/k for a rotor beside a variable without noise, in any coordinates."""
    M, turn = stable(rng, 3, gap=1), gaussian(rng, (3, 3))

    def phi(k):
        B = np.array([[0, 0.5, 1], [-0.5, 0, 2], [0, 0, 1]]) + k * np.diag([1.0, 1, 0])
        return OUProcess(B, np.diag([1, 1, 0])).transform(M + (k - 3) * turn).entropy_production()

    assert jax.jit(jax.grad(jax.grad(phi)))(3.0) == pytest.approx(1 / 27, rel=1e-9)
