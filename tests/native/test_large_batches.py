"""What the portable code does only for a batch that fills a GPU, with its limits made small."""

from functools import partial

import jax
import numpy as np
import pytest

from jaxou.linalg.equations import doubling, units
from jaxou.linalg.equations import portable as solver
from jaxou.linalg.equations.primitive import solve
from jaxou.linalg.options import EquationOptions
from jaxou.models.networks import entropy as network
from jaxou.models.spins import chain_entropy as chain
from jaxou.models.spins import chain_quadrature as quadrature
from jaxou.stationary import currents
from jaxou.stationary import primitive as stationary
from jaxou.stationary.options import Quantity, StationaryRequest
from jaxou.transforms import tiling
from jaxou.transforms.promotion import standard_promotion

import systems
from oracles import entrywise_error, gaussian, positive, stable

pytestmark = pytest.mark.slow


def run(portable, *operands, options):
    twin = jax.jit(partial(standard_promotion(portable), options=options))
    return [np.asarray(x) for x in twin(*operands)]


def gather_three_at_a_time(monkeypatch, *modules):
    for module in modules:
        monkeypatch.setattr(module, "share", lambda *_, **__: 3)


@pytest.mark.parametrize("N", [3, 7, 12])  # one for each layout
def test_tiles_with_slow_items_among_ordinary_ones(rng, monkeypatch, N):
    gather_three_at_a_time(monkeypatch, doubling, solver, units)
    monkeypatch.setattr(solver, "_TILE", 20 * 8 * N**2)
    B, D = stable(rng, N, (53,)), positive(rng, N, (53,))
    B[::4], D[::4] = systems.draw(systems.thermal, rng, N, 14)
    B[1::4] += (1e-3 - np.linalg.eigvals(B[1::4]).real.min(axis=1))[:, None, None] * np.eye(N)
    scales = 10 ** rng.uniform(-9, 9, (13, N, 1))
    B[2::4], D[2::4] = scales * B[2::4] / scales.mT, scales * scales.mT * D[2::4]
    B[3], B[51, 0, 0] = -B[3], np.nan
    options = EquationOptions("doubling", stable=True, covariance=True)
    native, (value, status, _) = (
        solve(B, None, D, options),
        run(solver.solve_batch, B, D, options=options),
    )
    np.testing.assert_array_equal(status, native.status)
    assert (status == 0).sum() >= 49
    assert entrywise_error(value, np.asarray(native.value))[status == 0].max() < 1e-9


def test_only_the_items_near_equilibrium_are_corrected(rng, monkeypatch):
    gather_three_at_a_time(monkeypatch, currents)
    solved, advance = [], currents._advance

    def counted(allowed, first, p, direct, c):
        jax.debug.callback(lambda first: solved.append(bool(first)), first)
        return advance(allowed, first, p, direct, c)

    monkeypatch.setattr(currents, "_advance", counted)
    B, D = stable(rng, 3, (30,)), positive(rng, 3, (30,))
    B[::15] = D[::15] @ positive(rng, 3, (2,)) + 1e-11 * gaussian(rng, (2, 3, 3))
    request = StationaryRequest("doubling", Quantity.ENTROPY, False)
    phi, status, _ = run(stationary.portable.compute, B, D, options=request)
    jax.effects_barrier()
    assert not status.any()
    np.testing.assert_allclose(phi, stationary._kernel(B, D, options=request)[0], rtol=1e-9)
    assert solved.count(True) == 10
    assert 1 <= solved.count(False) <= 3


@pytest.mark.parametrize(("order", "sizes"), [(0, [40]), (1, [2, 3, 17, 40]), (0, range(1, 41))])
def test_a_chain_in_tiles_and_narrow_passes(rng, monkeypatch, order, sizes):
    monkeypatch.setattr(quadrature, "_FILLS_A_GPU", 5)
    monkeypatch.setattr(chain, "_TILE", 30 * 3**order * len(sizes))
    K, V = rng.uniform(0.05, 0.5, 83), rng.uniform(-1.5, 1.5, 83)
    V[::20], K[7], V[7] = 60, 0.9, 0  # resonances that need fine rules, and an unstable chain
    operands, options = (K, V, np.int32(sizes)), chain._Quadrature(order, 2**12, 0, 40)
    value, status, _ = run(chain._portable, *operands, options=options)
    expected, expected_status, _ = map(np.asarray, chain._kernel(*operands, options=options))
    np.testing.assert_array_equal(status, expected_status)
    assert np.flatnonzero(status.any(axis=1)).tolist() == [7]
    np.testing.assert_allclose(value.mT[status == 0], expected.mT[status == 0], rtol=1e-9)


def test_networks_in_tiles(rng, monkeypatch):
    monkeypatch.setattr(network, "_TILE", 4 * 20)
    operands = rng.uniform(1, 10, (11, 20)), np.ones(11), np.ones(11), np.int32(19), np.int32(-1)
    found = run(network._portable, *operands, options=(True,))
    for x, expected in zip(found, network._kernel(*operands, options=(True,)), strict=True):
        np.testing.assert_allclose(x, expected, rtol=1e-10)


@pytest.mark.parametrize("count", [0, 1, 7, 8, 9, 23])
def test_tiles_and_gathers_reach_every_item_that_is_wanted(rng, count):
    x, wanted = rng.normal(size=(count, 2)), rng.random(count) < 0.6

    @jax.jit
    def both(x):
        return tiling.map_tiles(lambda x: 2 * x, 4, x), tiling.redo(
            lambda i: 2 * x[i], 4, wanted, x
        )

    tiled, redone = both(x)
    np.testing.assert_array_equal(tiled, 2 * x)
    np.testing.assert_array_equal(redone, np.where(wanted[:, None], 2 * x, x))
