"""Users' models that draw random numbers, take keys or text, or change their size."""

import itertools
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray

from jaxou import OUProcess, SpinRing, sweep

import oracles

UNSEEDED = "cannot be reproduced.*default_rng\\(seed\\)"


def rotor(w):
    """Φ = 2w²."""
    return OUProcess(jnp.array([[1.0, w], [-w, 1.0]]), 1)


def sources():
    modern, legacy = np.random.default_rng(0), np.random.RandomState(0)
    normal, counter = modern.normal, itertools.count(1)
    return {
        "global": lambda: np.random.randn(),  # noqa: NPY002
        "closure": lambda: modern.normal(),
        "legacy": lambda: legacy.randn(),
        "method": lambda: normal(),
        "python": lambda: random.random(),
        "fresh": lambda: np.random.default_rng().normal(),
        "jit": jax.jit(lambda: modern.normal()),
        "iterator": lambda: float(next(counter)),
    }


@pytest.mark.parametrize("source", sources())
def test_each_point_gets_its_own_draw(source):
    draw = sources()[source]
    with pytest.warns(UserWarning, match=UNSEEDED) as caught:
        ds = sweep(lambda size, seed: rotor(size * draw()), {"size": [0.0, 1], "seed": range(4)})
    assert caught[0].filename == __file__
    assert len({*ds.entropy_production.sel(size=1).values}) == 4


@pytest.mark.parametrize("fresh", [False, True])
def test_a_single_coin_is_noticed(fresh):
    kept = np.random.default_rng(0)

    def model(seed):
        return rotor(float((np.random.default_rng() if fresh else kept).random() < 0.5))

    with pytest.warns(UserWarning, match=UNSEEDED):
        ds = sweep(model, {"seed": range(40)})
    np.testing.assert_allclose(np.unique(ds.entropy_production), [0, 2], atol=1e-14)


def test_a_seeded_numpy_model_is_reproducible_and_has_gradients():
    def model(size, seed):
        np.random.seed(seed)  # noqa: NPY002
        return rotor(size[0] * np.random.randn() + size[1])  # noqa: NPY002

    ds = sweep(model, {"size": [[2.0, 1]], "seed": range(3)}, gradients="size").squeeze()
    z = np.array([np.random.RandomState(seed).randn() for seed in range(3)])
    np.testing.assert_allclose(ds.entropy_production, 2 * (2 * z + 1) ** 2, rtol=1e-13)
    np.testing.assert_allclose(ds.d_entropy_production_d_size.T, 4 * (2 * z + 1) * [z, z**0], 1e-13)


@pytest.mark.filterwarnings("ignore:the model draws")
def test_a_resumed_script_does_not_repeat_its_draws(tmp_path):
    path = tmp_path / "a.zarr"

    def run(size=1):
        generator = np.random.default_rng(0)
        model = lambda seed: rotor(size * generator.normal())  # noqa: E731
        return sweep(model, {"seed": range(4)}, store=path, memory=1).entropy_production.values

    before = run()
    (path / "status/c/3").unlink()
    after = run()
    assert after[:3].tolist() == before[:3].tolist()
    assert after[3] not in before
    with pytest.raises(ValueError, match="builds other processes"):
        run(size=2)
    fresh = {"model": lambda seed: rotor(np.random.default_rng().normal()), "grid": {"seed": [0]}}
    sweep(**fresh, store=tmp_path / "b.zarr")
    with pytest.raises(ValueError, match="no seed, so it cannot be recognised"):
        sweep(**fresh, store=tmp_path / "b.zarr")


@pytest.mark.parametrize("form", ["typed", "plain", "list", "points", "numpy"])
def test_keys_as_an_axis(form, tmp_path):
    keys = jax.random.split((jax.random.PRNGKey if form == "plain" else jax.random.key)(0), 3)
    convert = float if form == "numpy" else jnp.asarray
    where = "points" if form == "points" else "grid"

    def run(keys):
        given = {where: {"key": [*keys] if form == "list" else keys}, "store": tmp_path / "a.zarr"}
        return sweep(lambda key: rotor(convert(jax.random.normal(key))), **given)

    ds = run(keys)
    assert ds.sizes == {"point" if form == "points" else "key": 3}
    np.testing.assert_allclose(ds.entropy_production, 2 * jax.vmap(jax.random.normal)(keys) ** 2)
    with pytest.raises(ValueError, match="some values of key differ"):
        run(keys[::-1])


def test_seeds_of_64_bits():
    seeds = np.array([1, 2**63 + 5], np.uint64)
    ds = sweep(lambda seed: rotor(np.random.default_rng(seed).normal()), {"seed": seeds})
    w = np.array([np.random.default_rng(seed).normal() for seed in seeds])
    np.testing.assert_allclose(ds.entropy_production, 2 * w**2, rtol=1e-13)


def test_a_key_that_the_model_keeps_is_refused():
    keys = [jax.random.key(0)]

    def model(seed):
        keys[0], own = jax.random.split(keys[0])
        return rotor(jax.random.normal(own))

    with pytest.raises(TypeError, match="Make the key a parameter"):
        sweep(model, {"seed": range(3)})


def test_text_as_an_axis_a_fixed_value_and_a_column(tmp_path):
    def model(kind, unit, w):
        return rotor({"weak": 1.0, "stärk": 2.0}[kind] * len(unit) * w)

    grid = {"kind": ["weak", "stärk"], "unit": "Hz", "w": [1.0, 2]}
    ds = sweep(model, grid, gradients="w")
    np.testing.assert_allclose(ds.d_entropy_production_d_w.sel(kind="stärk"), [64, 128])
    for _ in range(2):
        stored = sweep(model, grid, gradients="w", store=tmp_path / "a.zarr")
    xarray.testing.assert_equal(stored, ds)
    table = {"kind": ["weak", "stärk", "weak"], "w": [1.0, 1, 3]}
    listed = sweep(model, {"unit": "s"}, points=table)
    np.testing.assert_allclose(listed.entropy_production, [2, 8, 18])
    assert listed.kind.values.tolist() == table["kind"]


def test_any_integers_may_set_the_size(compilations):
    def model(Lx, Ly, V, seed):
        return SpinRing(Lx * Ly, 0.3, V + 0.0 * jax.random.normal(jax.random.key(seed)))

    grid = {"V": [1.0, 2], "Lx": [3, 2], "seed": range(20), "Ly": 2}
    wanted = ["entropy_production", "spin_strengths"]
    ds = sweep(model, grid, observables=wanted, gradients="V", average="seed")
    assert compilations.count("jit(evaluate)") + compilations.count("jit(<unknown>)") == 2
    expected = oracles.ring_phi(2 * ds.Lx.values, 0.3, ds.V.values[:, None])
    np.testing.assert_allclose(ds.entropy_production, expected, rtol=1e-12)
    np.testing.assert_allclose(ds.d_entropy_production_d_V.T, 2 * expected.T / [1, 2], rtol=1e-12)
    assert ds.spin_strengths.notnull().sum("row").values.tolist() == [[6, 4]] * 2


def test_a_numpy_model_with_listed_sizes_and_seeds():
    def model(shape, seed):
        return SpinRing(int(np.prod(shape)), 0.3, np.random.default_rng(seed).normal())

    table = {"shape": [(2, 2), (3, 1), (2, 2), (2, 2)], "seed": [5, 6, 7, 8]}
    V = np.array([np.random.default_rng(seed).normal() for seed in table["seed"]])
    expected = oracles.ring_phi(np.array([4, 3, 4, 4]), 0.3, V)
    np.testing.assert_allclose(sweep(model, points=table).entropy_production, expected, rtol=1e-12)
