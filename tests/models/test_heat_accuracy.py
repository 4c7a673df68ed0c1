"""The observables of systems in baths, with two derivatives, against mpmath."""

from functools import partial

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from jaxou import BathSystem, RCNetwork, RLNetwork

import oracles
import thermal
from oracles import assert_close

pytestmark = pytest.mark.slow


def flows(p):
    """The heat, Σ heat/T and Φ, in the order of `thermal.exact`."""
    totals = jnp.stack([p.bath_entropy_production(), p.entropy_production()], axis=-1)
    return jnp.concatenate([p.heat_currents(), totals], axis=-1)


def covariance(p):
    return p.heat_covariance().reshape(*p.batch_shape, -1)


@partial(jax.jit, static_argnums=(0, 1))
def jet(observable, model, system, direction, fixed):
    """The value, the gradient in reverse mode, and its derivative, along a direction."""

    def at(s):
        return observable(
            model(*(x + s * dx for x, dx in zip(system, direction, strict=True)), **fixed)
        )

    return jnp.stack([at(0.0), *jax.jvp(jax.jacrev(at), (0.0,), (1.0,))])


def entries(system, places):
    """A direction along each of these entries, and one along all the temperatures."""
    zeros = [np.zeros(x.shape) for x in system]
    for which, place in places:
        direction = [x.copy() for x in zeros]
        direction[which][place] = system[which][place] or 1
        yield direction
    yield [*zeros[:2], system[2] * np.cos(np.arange(system[2].shape[-1])), *zeros[3:]]


def assert_jets(ours, exact, is_covariance=False):
    """Compare the heat, its two totals, or its covariance, each in norm.

    The derivatives of a covariance may also be off by the round-off of its value.
    """
    for part in np.split(np.arange(exact.shape[1]), [] if is_covariance else [-2, -1]):
        errors, sizes = (abs(x[:, part]).max(axis=1) for x in (np.asarray(ours) - exact, exact))
        floor = (1e-14 if is_covariance else 1e-30) * sizes[0]
        assert (errors <= np.array([1e-11, 1e-8, 1e-5]) * sizes + floor).all()


def overdamped(rng):
    """Nearly reversible, stiff, non-normal and weakly linked systems, with a spare bath."""
    for spread in (1e-10, 1e-6, 1):
        K, C, T, _ = thermal.random_system(rng, 3, 4)
        yield K, C, 1.3 + spread * T
        yield K * np.outer(*[np.geomspace(1, 1e4, 3)] * 2), C, 1.3 + spread * T
    yield K + 1e-9 * np.triu(K, 1), C, np.full(4, 1.3)
    yield np.eye(3) + 30 * np.triu(K, 1), np.eye(4, 3) + C / 1e3, T
    yield K * (1e-7 + np.eye(3)), np.eye(4, 3) + np.eye(4, 3, -3), np.array([1.3, 2, 3, 1.3])


def inertial(rng):
    """Sharp resonances, weak links and heavy damping, near and far from equilibrium."""
    for link, friction in [(0.3, 0.7), (1e-6, 1e-7), (0.3, 1e-10), (0.1, 30)]:
        for spread in (1e-10, 1):
            springs = np.diag(rng.uniform(1, 2, 2)) + link * np.array([[1, -1], [-1, 1]])
            mass, rates = rng.uniform(0.5, 2, (2, 2))
            system = thermal.masses(springs, mass, friction * rates, [1.3, 1.3 + spread])
            yield [np.asarray(x, float) for x in system[:4]]


PARITY = np.repeat([1.0, -1], 2)
PLACES = [(0, (0, 0)), (0, (0, 1)), (0, (-1, -1)), (1, (0, -1))]


@pytest.mark.parametrize("observable", [flows, covariance])
@pytest.mark.parametrize(("family", "parity"), [(overdamped, None), (inertial, PARITY)])
def test_values_gradients_and_hessians(rng, observable, family, parity):
    exact = partial(thermal.exact, parity=parity, covariance=observable is covariance)
    for count, system in enumerate(family(rng)):
        for direction in [*entries(system, PLACES)][count % 2 :: 1 + (observable is covariance)]:
            ours = jet(observable, BathSystem, [*system], direction, {"parity": parity})
            assert_jets(ours, thermal.jet(exact, system, direction), observable is covariance)


def test_superposed_profiles_are_as_accurate(rng):
    T = 1.3 + np.outer([1e-10, 1e-5, 1, 1e6], [0.4, 1])
    for K, C, _, J in [*inertial(rng)][::2]:
        system = [K, C, T, J]
        for direction in entries(system, PLACES):
            ours = jet(flows, BathSystem, system, direction, {"parity": PARITY})
            for i in (0, 3):
                one = [[*x[:2], x[2][i], x[3]] for x in (system, direction)]
                assert_jets(ours[:, i], thermal.jet(partial(thermal.exact, parity=PARITY), *one))


def test_a_spring_constant_near_equilibrium_in_forward_mode(rng):
    K, C, T, _ = thermal.random_system(rng, 3, 3)
    system, spring = [K, C, 1 + 1e-10 * T], np.outer([1.0, -1, 0], [1, -1, 0])
    slope = jax.jacfwd(lambda k: flows(BathSystem(K + k * spring, *system[1:])))(0.0)
    exact = thermal.jet(thermal.exact, system, [spring, 0 * C, 0 * T])[1]
    np.testing.assert_allclose(slope, exact, rtol=1e-11)


def test_the_heat_has_a_slope_where_an_engine_stalls():
    def heat(e):
        return BathSystem(
            jnp.array([[1, 0.4 + e], [0.4 - e, 1]]), np.eye(2), [4, 1]
        ).heat_currents()

    for differentiate in (jax.jacfwd, jax.jacrev):
        assert_close(differentiate(heat)(0.24), [1.6, -0.4], 1e-14)


@pytest.mark.parametrize(("kind", "model"), [("RL", RLNetwork), ("RC", RCNetwork)])
def test_the_networks_by_their_own_formulas(rng, kind, model):
    def exact(T, elements, covariance):
        (R, X), E = elements, mpmath.matrix((np.eye(4, 3) - np.eye(4, 3, -1)).tolist())
        C = E * R**0.5 / X if kind == "RL" else E * (E.T * E) ** -1 / R**0.5
        return thermal.exact(
            mpmath.eye(3) * (X if kind == "RL" else 1 / X), C, T, None, None, covariance
        )

    def build(T, elements):
        return model(T, *elements)

    def both(p):
        return jnp.concatenate([flows(p), covariance(p)])

    for spread in (1e-10, 1e-5, 1e6):
        system = [1.3 + spread ** rng.uniform(0.9, 1, 4) * np.arange(4), np.array([50, 1e-9])]
        for direction in [
            [system[0] * rng.normal(size=4), np.zeros(2)],
            [np.zeros(4), system[1] * [1, 2]],
        ]:
            ours = np.split(np.asarray(jet(both, build, system, direction, {})), [6], axis=1)
            for part, is_covariance in zip(ours, (False, True), strict=True):
                assert_jets(
                    part,
                    thermal.jet(partial(exact, covariance=is_covariance), system, direction),
                    is_covariance,
                )


def test_the_covariance_across_a_stiff_spring(rng):
    K = oracles.positive(rng, 3) + 1e10 * np.outer([1, -1, 0], [1, -1, 0])
    T = rng.uniform(1, 5, 3)
    with mpmath.workdps(100):
        exact = thermal.exact(K, np.eye(3), T, covariance=True).astype(float).reshape(3, 3)
    assert oracles.entrywise_error(BathSystem(K, np.eye(3), T).heat_covariance(), exact) < 1e-12
