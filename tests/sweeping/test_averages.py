"""Means over some dimensions: their values, their failures, their memory and their resuming."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray

from jaxou import OUProcess, RCNetwork, SolveWarning, SpinChain, Status, profiles, sweep
from jaxou.sweeping.execution.averages import RunningMeans
from jaxou.sweeping.plan.chunks import Plan

import oracles

PHI = "entropy_production"


def rotor(g, w):
    """S = I/g and Φ = 2w²/g."""
    return OUProcess(jnp.array([[g, w], [-w, g]]), 1)


def assert_mean(ds, name, draws, axis, rtol=1e-12):
    count = np.isfinite(draws).sum(axis)
    error = np.nanstd(draws, axis, ddof=1) / np.sqrt(count)
    np.testing.assert_allclose(ds[name], np.nanmean(draws, axis), rtol=rtol)
    np.testing.assert_allclose(ds[f"{name}_error"], error, rtol=rtol)


def test_failed_draws_are_counted_and_left_out(rng):
    g, w = np.append(rng.uniform(1, 2, 297), [-1, -2, -3]), np.array([1.0, 2, 3])
    options = {"observables": [PHI, "spin_strengths"], "gradients": "w", "memory": "30 kB"}
    with pytest.warns(SolveWarning, match="9 of 900 draws .* biases the mean.* UNSTABLE") as caught:
        ds = sweep(rotor, {"g": g, "w": w}, average="g", **options)
    assert [warning.filename for warning in caught] == [__file__]
    good = np.where(g > 0, g, np.nan)[:, None]
    assert_mean(ds, PHI, 2 * w**2 / good, 0)
    assert_mean(ds, "d_entropy_production_d_w", 4 * w / good, 0)
    assert_mean(ds, "spin_strengths", np.ones((3, 2)) / good[..., None], 0)
    assert ds.sizes == {"w": 3, "row": 2}
    for name in (PHI, "spin_strengths", "d_entropy_production_d_w"):
        assert ds[f"{name}_count"].values.tolist() == [297] * 3
        assert ds[f"{name}_failed"].values.tolist() == [3] * 3
    assert (ds.status == Status.UNSTABLE).all()


def test_a_mean_needs_one_good_draw_and_its_error_two():
    grid = {"shift": [-5.0, -1.5, 0], "g": [1.0, 2]}
    with pytest.warns(SolveWarning, match="3 of 6 draws"):
        ds = sweep(lambda shift, g: rotor(g + shift, 1.0), grid, average="g")
    np.testing.assert_allclose(ds[PHI], [np.nan, 4, 1.5])
    np.testing.assert_allclose(ds.entropy_production_error, [np.nan, np.nan, 0.5])


def test_merging_neither_cancels_nor_overflows(rng):
    w = rng.integers(0, 2**10, 1000) / 2**10
    wanted = {
        "offset": lambda p: 2.0**30 + p.B[0, 1],
        "tiny": lambda p: 2.0**-700 * p.B[0, 1],
        "huge": lambda p: 2.0**700 * p.B[0, 1],
        "constant": lambda p: 0.1,
        "complex": lambda p: jax.lax.complex(p.B[0, 1], p.B[0, 1]),
    }
    ds = sweep(rotor, {"g": 1.0, "w": w}, observables=wanted, average="w", memory="50 kB")
    error = w.std(ddof=1) / np.sqrt(1000)
    found = [ds[f"{name}_error"].item() for name in wanted]
    np.testing.assert_allclose(found, error * np.array([1, 2.0**-700, 2.0**700, 0, 2**0.5]), 1e-7)
    assert ds.complex.item() == pytest.approx(w.mean() * (1 + 1j), 1e-14)


def test_an_infinite_draw_makes_the_mean_infinite():
    def noisy(d):
        return OUProcess(jnp.array([[1.0, 1], [-1, 1]]), jnp.diag(jnp.array([1.0, d])))

    ds = sweep(noisy, {"d": [0.0, 1, 2]}, average="d", memory=1)
    assert (ds[PHI].item(), ds.entropy_production_count.item()) == (np.inf, 3)


@pytest.mark.parametrize("method", ["auto", "doubling"])
def test_several_dimensions_with_the_size_among_them(method):
    N, K, V = np.array([3, 2, 4]), np.array([0.1, 0.3]), np.array([0.5, 1, 2])
    ds = sweep(SpinChain, {"K": K, "N": N, "V": V}, average=["V", "N"], method=method, memory=2000)
    draws = np.array([[oracles.chain_phi(n, k, V) for n in N] for k in K])
    assert_mean(ds, PHI, draws, (1, 2), 1e-11)
    assert [*ds.coords] == ["K"]


def test_the_seeds_of_a_profile_and_the_rows_of_a_table():
    T = np.array([profiles.disorder(2, 0.5, seed)(3) for seed in range(5)])
    draws = np.array([oracles.stationary(*oracles.network_matrices("RC", x))[2] for x in T])
    family = {"N": 3, "T": profiles.disorder(2, 0.5, seed=range(5))}
    assert_mean(sweep(RCNetwork, family, average="seed"), PHI, draws, 0, 1e-10)
    assert_mean(sweep(RCNetwork, {"T": T}, average="T"), PHI, draws, 0, 1e-10)
    assert_mean(sweep(RCNetwork, points={"T": T}, average="point"), PHI, draws, 0, 1e-10)


def counting(seed):
    return rotor(1.0, 1.0 * seed.astype(float))


def test_memory_does_not_grow_with_the_draws():
    tracemalloc.start()
    try:
        plan = Plan(counting, {"seed": range(10**12)}, PHI, (), "auto", 10**9, "seed")
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()
    assert plan.extents == {"seed": 2**14}
    n = 70_001
    ds = sweep(counting, {"seed": range(2 * n, 0, -2)}, average="seed")
    assert ds[PHI].item() == pytest.approx(8 * (n + 1) * (2 * n + 1) / 6, 1e-14)


@pytest.mark.parametrize("damaged", [False, True])
def test_an_average_resumes_within_one_mean(tmp_path, monkeypatch, damaged):
    path, grid = tmp_path / "mean.zarr", {"g": [1.0, 2], "w": np.linspace(1, 2, 100)}
    computed, compute, add = [], Plan.compute, RunningMeans.add

    def run(memory="8 kB", **options):
        return sweep(rotor, grid, memory=memory, **{"average": "w"} | options)

    def interrupted(means, chunk, partial):
        results = add(means, chunk, partial)
        if (
            any(first and merged >= 3 for first, (merged, _) in means._open.items())
            and 0 not in means._open
        ):
            raise KeyboardInterrupt
        return results

    monkeypatch.setattr(Plan, "compute", lambda *x: computed.append(x[1]) or compute(*x))
    monkeypatch.setattr("jaxou.base.limits.cores", lambda: 1)
    expected, parts = run(), len(computed) // 2
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(RunningMeans, "add", interrupted)
        run(store=path)
    assert xarray.open_zarr(path).status.values.tolist() == [Status.OK, Status.NOT_RUN]
    (checkpoint,) = path.glob(".jaxou-average-*")
    if damaged:
        checkpoint.write_bytes(checkpoint.read_bytes()[:-99])
    computed.clear()
    xarray.testing.assert_equal(run(store=path, memory="1 GB"), expected)
    assert len(computed) == parts if damaged else 0 < len(computed) <= parts - 3
    assert not checkpoint.exists()
    with pytest.raises(ValueError, match=r"average = \['w'\] there, and \['g'\] here"):
        run(store=path, average="g")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"average": "ww"}, "Did you mean 'w'"),
        ({"average": "g"}, "g has only one value"),
        ({"average": True}, "average must be a list of names"),
        ({"average": "w", "observables": {"a": PHI, "a_error": PHI}}, "cannot be called a_error"),
    ],
)
def test_wrong_averages_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sweep(rotor, {"g": 1.0, "w": [1.0, 2]}, **options)
