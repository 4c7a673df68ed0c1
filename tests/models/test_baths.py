"""`BathSystem`, and the heat of any system in baths."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg

from jaxou import (
    BathSystem,
    OUProcess,
    RCNetwork,
    RLNetwork,
    SolveError,
    SolveWarning,
    Status,
    sweep,
)

import oracles
import thermal
from marks import slow_but
from oracles import assert_close

NETWORKS = {"RL": RLNetwork, "RC": RCNetwork}
both = pytest.mark.parametrize("kind", NETWORKS)
SPRINGS, ONE = np.array([[2.0, -1], [-1, 2]]), np.eye(2)


def assert_heat(p, heat, entropy, rtol=1e-13, method="auto"):
    """Compare each entry relative to its own size."""
    np.testing.assert_allclose(p.heat_currents(method=method), heat, rtol=rtol)
    np.testing.assert_allclose(p.bath_entropy_production(method=method), entropy, rtol=rtol)


@pytest.mark.parametrize(
    ("build", "heat", "entropy", "phi"),
    [
        (lambda: BathSystem(SPRINGS, ONE, [10, 1]), [-2.25, 2.25], 2.025, 2.025),
        (lambda: BathSystem([[1, 0.5], [-0.5, 1]], ONE, [1, 1]), [0.25, 0.25], 0.5, 0.5),
        (lambda: RLNetwork([3, 1]), [-1, 1], 2 / 3, 0),
        (lambda: RLNetwork([1, 2, 4]), [7 / 12, 1 / 3, -11 / 12], 25 / 48, 9 / 56),
        (lambda: RCNetwork([1, 2, 4]), [61 / 108, 1 / 27, -65 / 108], 187 / 432, 3 / 56),
    ],
)
def test_known_values(build, heat, entropy, phi):
    assert_heat(build(), heat, entropy)
    assert build().entropy_production() == pytest.approx(phi, rel=1e-13, abs=0)


@pytest.mark.slow
def test_phi_does_not_reverse_a_magnetic_field_and_the_baths_gain_nothing():
    K, C, T, J, parity = thermal.masses(ONE, 1, 0.5, [1, 1])
    p = BathSystem(K, C, T, J + scipy.linalg.block_diag(0 * ONE, [[0, -1], [1, 0]]), parity)
    assert_close(p.B, [[0, 0, -1, 0], [0, 0, 0, -1], [1, 0, 0.5, -1], [0, 1, 1, 0.5]], 1e-15)
    assert_close(p.D, np.diag([0, 0, 0.5, 0.5]), 1e-15)
    assert_close(p.covariance(), np.eye(4), 1e-14)
    assert p.entropy_production() == pytest.approx(4, rel=1e-13)
    assert_heat(p, [0, 0], 0)


@pytest.mark.parametrize("method", ["auto", "schur"])
@pytest.mark.slow
def test_weak_links_sharp_resonances_and_si_units_against_mpmath(method):
    systems = [
        thermal.masses([[1 + c, -c], [-c, 1.69 + c]], 1, friction, T)
        for c, friction in [(1e-9, 1e-7), (1e-3, 1e-10), (0.3, 1e-12), (1e-6, 1e3)]
        for T in ([1, 2], [300, 300.0003], [1, 1 + 1e-12], [1e-9, 1e3])
    ]
    T = 1.380649e-23 * np.array([300, 300.0003])
    systems.append(thermal.masses([[1e-3, -1e-6], [-1e-6, 2e-3]], 1e-15, 1e-14, T))
    for system in systems:
        assert_heat(BathSystem(*system), *thermal.heat_mp(*system[:4]), 1e-11, method)
    weakest = BathSystem(*systems[0]).bath_entropy_production(method=method)
    assert weakest == pytest.approx(2.1003990758e-25, rel=1e-10, abs=0)


@pytest.mark.parametrize("twist", [0, 1e-7, 0.1])
@pytest.mark.parametrize("spread", [1, 1e-6, 1e-12])
@pytest.mark.slow
def test_dense_systems_near_and_far_from_equilibrium_against_mpmath(rng, twist, spread):
    K, C, T, J = thermal.random_system(rng, 3, 5, twist)
    T = 1 + spread * T
    assert_heat(BathSystem(K, C, T, J), *thermal.heat_mp(K, C, T, J), 1e-12)


@pytest.mark.slow
def test_energy_is_conserved_and_the_baths_gain_at_least_phi(rng):
    for baths in (4, 7):
        K, C = oracles.positive(rng, 4, (200,)), rng.normal(size=(200, baths, 4))
        p = BathSystem(K, C, np.exp(rng.normal(size=(200, baths))))
        heat, ratio = (
            np.asarray(p.heat_currents()),
            p.bath_entropy_production() / p.entropy_production(),
        )
        assert (abs(heat.sum(axis=1)) < 1e-14 * abs(heat).max(axis=1)).all()
        # As many baths as variables hide nothing.
        assert abs(ratio - 1).max() < 1e-6 if baths == 4 else ratio.min() > 1.001


@pytest.mark.slow
def test_a_long_harmonic_chain_carries_the_heat_of_rieder_lebowitz_and_lieb():
    N, friction = 40, 0.7
    springs = 2 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1)
    p = BathSystem(*thermal.masses(springs, 1, friction * np.isin(range(N), [0, N - 1]), [3, 1]))
    nu = 1 / friction**2
    heat = nu * friction * (1 + nu / 2 - nu / 2 * np.sqrt(1 + 4 / nu))
    assert_heat(p, [-heat, heat], heat * 2 / 3, 1e-12)
    assert p.entropy_production() == pytest.approx(heat * 2 / 3, rel=1e-10)


@pytest.mark.slow
def test_derivatives_by_every_parameter(rng):
    system = thermal.random_system(rng, 3, 4, 0.1)
    direction = [rng.normal(size=x.shape) / 10 for x in system]
    direction[3] -= direction[3].T

    def moved(s):
        return [x + s * dx for x, dx in zip(system, direction, strict=True)]

    def reference(s):
        return (thermal.heat(*moved(s)) / moved(s)[2]).sum()

    slope = jax.jacfwd(lambda s: BathSystem(*moved(s)).heat_currents())(0.0)
    assert_close(slope, oracles.derivative(lambda s: thermal.heat(*moved(s)), 0), 1e-9)
    first = jax.grad(lambda s: BathSystem(*moved(s)).bath_entropy_production())
    slope, curvature = jax.jit(lambda s: jax.jvp(first, (s,), (1.0,)))(0.0)
    assert slope == pytest.approx(oracles.derivative(reference, 0), rel=1e-9)
    second = oracles.derivative(lambda s: oracles.derivative(reference, s), 0, step=1e-2)
    assert curvature == pytest.approx(second, rel=1e-7)


@pytest.mark.slow
def test_a_gradient_is_right_near_equilibrium_and_across_a_weak_link():
    def entropy(k, T):
        return BathSystem(jnp.array([[1 + k, -k], [-k, 1 + k]]), ONE, T).bath_entropy_production()

    # It is k² (T₁ − T₀)² / (2 (1 + k) T₀ T₁).
    gradient, T = jax.jit(jax.grad(entropy, (0, 1))), np.array([1, 1 + 1e-6])
    by_k, by_T = gradient(1.0, T)
    assert by_k == pytest.approx(3 / 8 * np.ptp(T) ** 2 / T.prod(), rel=1e-8, abs=0)
    assert_close(by_T, np.ptp(T) * T.sum() / T.prod() / 4 * np.array([-1, 1]) / T, 1e-9)
    assert_close(
        gradient(1e-9, np.array([1.0, 2]))[1], np.array([-6, 3]) / 8e18 / (1 + 1e-9), 1e-12
    )


@pytest.mark.slow
def test_a_failed_item_keeps_to_itself():
    def entropy(scale):
        K = scale * np.array([SPRINGS, -SPRINGS, SPRINGS, SPRINGS])
        T = [[10, 1], [1, 1], [10, -1e-3], [1, np.nan]]
        return BathSystem(K, ONE, T).bath_entropy_production(full_output=True)

    value, status, _ = entropy(1.0)
    assert status.tolist() == [0, Status.UNSTABLE, Status.NOT_POSITIVE, Status.NOT_FINITE]
    assert_close(value[0], 2.025, 1e-14)
    assert jax.grad(lambda s: jnp.nansum(entropy(s).value))(1.0) == pytest.approx(2.025)


@pytest.mark.slow
def test_single_precision():
    p = BathSystem(SPRINGS, ONE, np.float32([1, 1 + 2**-13]))
    p = jax.tree.map(lambda x: x.astype("float32"), p)
    assert p.heat_currents().dtype == np.float32
    assert_heat(p, [2**-15, -(2**-15)], 2**-28 / (1 + 2**-13), 1e-6)


@pytest.mark.slow
def test_items_of_a_batch_keep_their_baths(rng):
    K, C, T, J = thermal.random_system(rng, 2, 3)
    batch = BathSystem([[K], [2 * K]], C, [T, T + 1, T + 2], J, [1, 1])
    assert (len(batch), batch[:, 1:].coupling.shape) == (2, (2, 2, 3, 2))
    last = [*batch[np.array([False, True])][0]][-1]
    assert_close(last.B, (C.T @ C + J) @ (2 * K), 1e-15)
    assert_close(last.D, C.T * (T + 2) @ C, 1e-15)


@pytest.mark.slow
def test_labels_in_another_order_are_aligned():
    K = pd.DataFrame([[2.0, -1], [-1, 3]], ["x", "y"], ["x", "y"])
    C = pd.DataFrame([[0.0, 1], [2, 0]], ["left", "right"], ["y", "x"])
    T = pd.Series({"right": 1.0, "left": 10})
    heat = thermal.heat(K.values, np.diag([1.0, 2]), np.array([10.0, 1]))
    assert_close(BathSystem(K, C, T).heat_currents(), heat, 1e-14)
    ds = sweep(BathSystem, {"stiffness": K, "coupling": C, "T": T})
    assert ds.entropy_production.item() == pytest.approx(heat @ [0.1, 1], rel=1e-13)
    with pytest.raises(ValueError, match="labels disagree"):
        BathSystem(K, C, T.rename({"left": "hot"}))


def test_a_bath_at_zero_temperature_gains_infinite_entropy():
    assert_heat(BathSystem(SPRINGS, ONE, [4, 0]), [-1, 1], np.inf)
    assert_heat(BathSystem(ONE, ONE, [4, 0]), [0, 0], 0)


@pytest.mark.slow
def test_the_other_observables_are_those_of_B_and_D(rng):
    K, C, T, J = thermal.random_system(rng, 2, 3, 0.1)
    p, (S, _, phi) = BathSystem(K, C, T, J), oracles.stationary((C.T @ C + J) @ K, C.T * T @ C)
    assert isinstance(p, OUProcess)
    assert_close(p.covariance(), S, 1e-13)
    assert p.entropy_production() == pytest.approx(phi, rel=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"stiffness": [1, 2]}, "stiffness must be square"),
        ({"stiffness": np.eye(0)}, "at least one variable"),
        ({"coupling": [1, 1]}, r"np.diag\(coupling\)"),
        ({"coupling": np.ones((2, 3)), "T": [1, 2, 3]}, "pass its transpose"),
        ({"coupling": np.ones((0, 2)), "T": []}, "at least one bath"),
        ({"T": 1}, r"T must have shape \(..., 2\), one temperature for each row"),
        ({"reversible": np.eye(3)}, "reversible must have shape"),
        ({"parity": [1, 0]}, "parity must be"),
        ({"parity": [1]}, "parity must have shape"),
    ],
)
def test_wrong_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        BathSystem(**{"stiffness": SPRINGS, "coupling": ONE, "T": [1, 2]} | change)


@pytest.mark.parametrize("observable", slow_but(["heat_currents", "covariance"]))
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"T": [5, 5, -0.1]}, "a temperature is negative"),  # although D is positive
        ({"T": [1, 2, np.inf]}, "NaN or an infinity"),
        ({"reversible": [[0, 1], [1, 0]]}, "must be antisymmetric"),
        ({"stiffness": -SPRINGS}, "no stationary state"),
        ({"stiffness": [[1, -1], [-1, 1]], "T": [1, 1, 1]}, "diffuses freely"),
        ({"coupling": [[1, -1]] * 3}, r"x₁ \+ x₂ is conserved.* leave one variable out"),
        ({"parity": [1, -1]}, "joins an even variable to an odd one"),
    ],
)
def test_a_system_with_no_answer_says_why(observable, change, message):
    arguments = {"stiffness": SPRINGS, "coupling": [[1, 0], [0, 1], [1, 1]], "T": [1, 2, 3]}
    p = BathSystem(**arguments | {"reversible": 0 * ONE, "parity": [1, 1]} | change)
    with pytest.raises(SolveError, match=message):
        getattr(p, observable)()


@both
@pytest.mark.parametrize("method", slow_but(["auto", "doubling"]))
def test_networks_with_any_elements_against_mpmath(rng, kind, method):
    profiles = [rng.uniform(1, 9, 6), 300 + 3e-4 * rng.random(6), 1 + 1e-12 * rng.random(6)]
    profiles += [np.geomspace(1, 1e12, 6), np.array([1, 1, 1e-12, 1, 1, 1])]
    for T, (R, X) in zip(profiles, [(2, 3), (1e4, 1e-12), *[(50, 1e-9)] * 3], strict=True):
        system = *thermal.network(kind, 5, R, X), 1.380649e-23 * T
        p = NETWORKS[kind](system[2], R, X)
        assert_heat(p, *thermal.heat_mp(*system), 1e-11, method)


@both
@pytest.mark.parametrize("N", slow_but([1, 9, 200]))
def test_a_network_conserves_energy_and_its_baths_gain_more_than_phi(rng, kind, N):
    T = np.exp(np.geomspace(1e-7, 3, 60)[:, None] * rng.normal(size=(60, N + 1)))
    p = NETWORKS[kind](T, 2.0, 0.3)
    heat, each = np.asarray(p.heat_currents()), np.arange(60)
    assert (abs(heat.sum(axis=1)) < 1e-13 * abs(heat).max(axis=1)).all()
    assert (heat[each, T.argmax(axis=1)] < 0).all()
    assert (heat[each, T.argmin(axis=1)] > 0).all()
    assert (p.bath_entropy_production() > p.entropy_production()).all()
    assert_close(heat[-1], thermal.heat(*thermal.network(kind, N, 2.0, 0.3), T[-1]), 1e-8)


@pytest.mark.slow
def test_a_network_s_gradient_also_where_a_temperature_is_the_mean():
    def reference(T):
        return (thermal.heat(*thermal.network("RC", 2, 2, 3), T) / T).sum()

    T = np.array([1.0, 2, 3])
    gradient = jax.grad(RCNetwork.bath_entropy_production)(RCNetwork(T, 2, 3))
    assert_close(gradient.T, [oracles.derivative(reference, T, e) for e in np.eye(3)], 1e-9)
    assert_close([gradient.R, gradient.C], -reference(T) / np.array([2, 3]), 1e-13)


def test_a_uniform_network_has_no_heat_at_all_and_a_wrong_one_is_refused():
    assert_heat(RLNetwork([0.1, 0.1, 0.1]), [0, 0, 0], 0)
    with pytest.raises(SolveError, match="not positive"):
        RLNetwork([1, -2, 4]).heat_currents()


@pytest.mark.slow
def test_a_network_s_entropy_is_refused_where_its_digits_are_lost():
    T = np.geomspace(1, [2, 1e30], 301, axis=1).astype("float32")
    with pytest.warns(SolveWarning, match="1 of 2 .* ILL_CONDITIONED"):
        RLNetwork(T).bath_entropy_production()
