"""Many temperature profiles on one `BathSystem`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxou import BathSystem, OUProcess, Status, extremal_profile, sweep
from jaxou.models.baths import flows, objectives

import oracles
import thermal
from oracles import assert_close


def chain(N):
    return 2 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1)


def test_no_profile_gets_a_matrix_of_its_own():
    def observe(T):
        p = BathSystem(chain(8), np.eye(8), T)
        return p.heat_currents(), p.entropy_production()

    # One array has an entry for each pair of baths, but the compiler never stores it.
    compiled = jax.jit(observe).lower(np.ones((10_000, 8))).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 10_000 * 8 * 8 * 8


def test_the_batch_still_has_every_parameter_in_its_shape():
    T = np.arange(1.0, 11).reshape(5, 2)
    p = BathSystem([[chain(2)], [2 * chain(2)]], np.eye(2), T)
    for batch in (p, pickle.loads(pickle.dumps(p))):
        assert {x.shape[:2] for x in jax.tree.leaves(batch)} == {(2, 5)}
    assert (p.T.shape, p.coupling.shape, p[1, 3].T.tolist()) == ((2, 5, 2), (2, 5, 2, 2), [7, 8])
    assert_close(p.heat_currents(), np.tile([[[0.25, -0.25]]], (2, 5, 1)) * [[[1]], [[2]]], 1e-15)


@pytest.mark.slow
def test_every_kind_of_system_against_a_dense_solve_for_each(rng):
    """Masses, a magnetic field, two baths on one mass, and a Φ that is infinite."""
    K, C, _, J, parity = thermal.masses(chain(2), [1, 2], np.array([0.3, 0.5]), [1, 1])
    field, T = np.kron([[0, 0], [0, 1]], [[0, 1], [-1, 0]]), rng.uniform(1, 5, (6, 2))
    T[-1, 0] = 0
    for system in [
        (C, J, parity),
        (C, J + field, parity),
        (C[[0, 0]], J, parity),
        (C, J, parity**2),
    ]:
        p, (own, reversible, _) = BathSystem(K, system[0], T, *system[1:]), system
        dense = OUProcess((own.T @ own + reversible) @ K, own.T * T[:, None] @ own, system[2])
        np.testing.assert_allclose(p.entropy_production(), dense.entropy_production(), 1e-11, 1e-25)
        assert_close(p.covariance(), dense.covariance(), 1e-13)
        assert_close(p.heat_currents(), [thermal.heat(K, own, x, reversible) for x in T], 1e-13)


@pytest.mark.slow
def test_a_weak_link_between_two_strongly_linked_pairs_also_in_tiles(monkeypatch):
    monkeypatch.setattr(flows, "TILE", 40)
    K = np.kron(np.eye(2), chain(2)) - 1e-9 * np.eye(4)[::-1]
    T = np.array([[1, 1, x, x] for x in 1 + np.geomspace(1e-12, 1e3, 6)])
    p, exact = BathSystem(K, np.eye(4), T), [thermal.heat_mp(K, np.eye(4), x) for x in T]
    np.testing.assert_allclose(p.heat_currents(), [x[0] for x in exact], rtol=1e-12)
    np.testing.assert_allclose(p.entropy_production(), [x[1] for x in exact], rtol=1e-12)


@pytest.mark.slow
def test_a_failed_profile_leaves_the_gradient_of_the_shared_matrices():
    T = np.array([[10, 1], [1, np.nan], [1, -1], [4, 0], [10, 1]])

    def total(scale):
        value, status, _ = BathSystem(scale * chain(2), np.eye(2), T).entropy_production(
            full_output=True
        )
        return jnp.where(jnp.isfinite(value), value, 0).sum(), (value, status)

    slope, (value, status) = jax.grad(total, has_aux=True)(1.0)
    assert status.tolist() == [0, Status.NOT_FINITE, Status.NOT_POSITIVE, 0, 0]
    assert (value[3], slope) == (np.inf, pytest.approx(4.05))


@pytest.mark.slow
def test_a_sweep_superposes_in_large_chunks(monkeypatch, rng):
    batches, of = [], flows.Conductances.of
    monkeypatch.setattr(flows.Conductances, "of", lambda *x: batches.append(x[1].T.shape) or of(*x))
    T = rng.uniform(1, 2, (1500, 3))
    grid = {"stiffness": chain(3), "coupling": np.eye(3), "T": T}
    ds = sweep(BathSystem, grid, observables="heat_currents", gradients="T")
    assert (1500, 3) in batches
    conductances = np.array([thermal.heat(chain(3), np.eye(3), x) for x in np.eye(3)]).T
    assert_close(ds.heat_currents, T @ conductances.T, 1e-13)
    assert_close(ds.d_heat_currents_d_T[-1], conductances, 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize(("baths", "goal"), [(3, "min"), (3, "max"), (4, "max")])
def test_a_search_proves_its_optimum(rng, baths, goal):
    K, C, _, _ = thermal.random_system(rng, 3, baths)

    def phi(T):
        return oracles.stationary(C.T @ C @ K, C.T * T @ C)[2]

    T0 = np.linspace(1, 5, baths)
    best = extremal_profile(lambda T: BathSystem(K, C, T), T0, goal, [0, -1], (1, 5), starts=4)
    assert best.is_global
    assert best.value == pytest.approx(phi(best.T), rel=1e-10)
    others = [phi(np.r_[1, inner, 5]) for inner in rng.uniform(1, 5, (100, baths - 2))]
    assert best.value <= min(others) if goal == "min" else best.value >= max(others)


@pytest.mark.slow
def test_a_search_in_other_units_claims_no_proof():
    best = extremal_profile(
        lambda T: BathSystem(chain(3), np.eye(3), 1e-23 * T), [1, 1, 4], pinned=[0, 2]
    )
    assert_close(best.T, [1, 2, 4], 1e-9)
    assert not best.is_global


@pytest.mark.slow
@pytest.mark.parametrize(
    ("twist", "link", "by_modes"), [(0, 1, True), (0.1, 1, True), (0, 1e-7, False)]
)
def test_many_baths_go_by_the_normal_modes_unless_a_link_is_weak(rng, twist, link, by_modes):
    springs = chain(34) + twist * np.eye(34, k=1) * (np.arange(34) == 3)
    springs[16, 17] = springs[17, 16] = -link
    K, C, T, J, parity = thermal.masses(springs, 1, 0.8, rng.uniform(1, 3, 34))
    fast = BathSystem(K, C, T, J, parity)._for_search("entropy_production")
    assert (fast.function is objectives._by_one_product) == by_modes
    with jax.numpy_rank_promotion("allow"):
        value = fast.function(fast.data, T[None])[0]
    assert value == pytest.approx((thermal.heat(K, C, T, J) / T).sum(), rel=1e-10)
