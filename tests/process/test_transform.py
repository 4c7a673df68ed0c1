"""A change of variables gives the right process, or is refused."""

import jax
import numpy as np
import pytest

from jaxou import OUProcess, Status

from oracles import assert_close, gaussian, stable

B, D = np.array([[2.0, -1], [-1, 2]]), np.diag([10.0, 1])
GAPS = 10.0 ** -np.arange(1, 17)
NEARLY_SINGULAR = np.array([[[1, 1], [1, 1 + e]] for e in GAPS])
SHEARS = np.array([[[1, 0], [1 / e, 1]] for e in GAPS])


@jax.jit
def phi_after(process, M):
    return process.transform(M).entropy_production()


@pytest.mark.parametrize("M", [NEARLY_SINGULAR, SHEARS])
@pytest.mark.parametrize(("hot", "harmless"), [(10, 4), (1 + 1e-7, 1), (1e20, 0)])
def test_phi_is_right_or_refused(M, hot, harmless):
    phi = np.asarray(phi_after(OUProcess(B, np.diag([hot, 1])), M))
    assert np.isfinite(phi[:harmless]).all()
    np.testing.assert_allclose(phi[~np.isnan(phi)], (hot - 1) ** 2 / (4 * hot), rtol=1e-4)


def test_equilibrium_stays_or_is_refused():
    phi = np.asarray(phi_after(OUProcess(B, np.eye(2)), NEARLY_SINGULAR))
    assert np.isfinite(phi[:4]).all()
    assert np.nanmax(phi) < 1e-10


@pytest.mark.parametrize("M", [NEARLY_SINGULAR, SHEARS])
@pytest.mark.parametrize("noise", [D, 0 * D])
def test_a_process_without_phi_keeps_its_rates_or_is_refused(M, noise):
    moved = np.asarray(OUProcess(-B, noise).transform(M).B)
    kept = ~np.isnan(moved).any(axis=(1, 2))
    assert kept[:4].all()
    np.testing.assert_allclose(np.linalg.det(moved[kept]), 3, rtol=1e-4)


@pytest.mark.parametrize("e", [1e-7, 1e-9, 0])
def test_one_such_matrix_is_an_error(e):
    with pytest.raises(ValueError, match="singular or nearly so for this process"):
        OUProcess(B, D).transform([[1, 1], [1, 1 + e]])


def test_only_the_items_that_a_matrix_would_spoil_fail():
    moved = OUProcess(B, [D, np.diag([1e20, 1])]).transform([[1, 1], [1, -1]])
    phi, status, _ = moved.entropy_production(full_output=True)
    assert phi[0] == pytest.approx(2.025, rel=1e-14)
    np.testing.assert_array_equal(status, [Status.OK, Status.NOT_FINITE])


def test_units_do_no_harm():
    units, turn = np.diag([1e-20, 1e5]), np.array([[0.6, 0.8], [-0.8, 0.6]])
    in_si = OUProcess(B, D).transform(units)
    for M in (np.eye(2), units @ turn @ np.linalg.inv(units), turn @ np.linalg.inv(units)):
        assert in_si.transform(M).entropy_production() == pytest.approx(2.025, rel=1e-13)


def test_a_variable_without_noise_survives_a_round_trip():
    turn = np.array([[np.cos(1), np.sin(1)], [-np.sin(1), np.cos(1)]])
    back = OUProcess([[1, 2], [0, 3]], np.diag([1, 0])).transform(turn).transform(turn.T)
    np.testing.assert_allclose(back.D, np.diag([1, 0]), rtol=1e-14)


def test_float32(rng):
    friction, M = stable(rng, 30).astype(np.float32), gaussian(rng, (30, 30)).astype(np.float32)
    process = OUProcess(friction, 1)
    assert_close(process.transform(M).B, M @ friction @ np.linalg.inv(M.astype(float)), 1e-4)
    with pytest.raises(ValueError, match="to float32"):  # the new D would underflow
        process.transform(1e-25 * np.eye(30, dtype=np.float32))
