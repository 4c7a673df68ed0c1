"""Plain functions and a subclass's methods as observables."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray

from jaxou import OUProcess, SolveWarning, SpinChain, Status, sweep

import oracles

GRID = {"g": [-1.0, 1, 2], "w": 3.0}


def rotor(g, w):
    """S = I/g and Φ = 2w²/g."""
    return OUProcess(jnp.array([[g, w], [-w, g]]), 1)


def total(p):
    return jnp.trace(p.covariance())


class Rotor(OUProcess):
    def __init__(self, g, w):
        super().__init__(jnp.array([[g, w], [-w, g]]), 1)

    def memory(self, t):
        return self.green(t)[0, 0]

    @property
    def damping(self):
        return self.B[0, 0]


@jax.jit
def noise():
    return np.random.default_rng().normal()


def test_numbers_arrays_and_complex_values_have_gradients_and_statuses():
    wanted = {
        "total": jax.jit(total),
        "phi": "entropy_production",
        "three": lambda p: jnp.arange(3.0) * p.entropy_production(),
        "rate": lambda p: jax.lax.complex(p.B[0, 0], p.B[0, 1] * p.B[0, 0]),
    }
    with pytest.warns(SolveWarning, match="1 of 3 .* UNSTABLE"):
        ds = sweep(rotor, GRID, observables=wanted, gradients="g")
    assert ds.status.values.tolist() == [Status.UNSTABLE, 0, 0]
    np.testing.assert_allclose(ds.total, [np.nan, 2, 1])
    np.testing.assert_allclose(ds.d_total_d_g, [np.nan, -2, -0.5])
    np.testing.assert_allclose(ds.phi, [np.nan, 18, 9])
    assert ds.d_three_d_g.dims == ("g", "three_axis0")
    np.testing.assert_allclose(ds.d_three_d_g.sel(g=2), [0, -4.5, -9])
    np.testing.assert_allclose(ds.d_rate_d_g, [1 + 3j] * 3)


def test_functions_are_named_and_take_arguments_from_the_grid():
    def entry(p, n, scale):
        return scale * p.B[0, n]

    wanted = [total, lambda p: p.N, lambda p: p.B[0, 0] > 1, partial(entry, scale=2)]
    ds = sweep(rotor, {"g": 2.0, "w": 3.0, "n": [0, 1]}, observables=wanted)
    assert [*ds] == ["total", "observable", "observable_2", "entry", "status"]
    np.testing.assert_allclose(ds.to_dataarray()[:4], [[1, 1], [2, 2], [1, 1], [4, 6]])


def test_a_tuple_is_an_array_and_an_argument_may_be_a_key():
    keys = jax.random.split(jax.random.key(0), 3)
    wanted = {"pair": lambda p, key: (jax.random.normal(key), p.N)}
    ds = sweep(rotor, {"g": 1.0, "w": 3.0, "key": keys}, observables=wanted)
    np.testing.assert_allclose(ds.pair, [[jax.random.normal(key), 2] for key in keys], rtol=1e-14)
    with pytest.raises(TypeError, match="K must hold numbers"):
        sweep(SpinChain, {"N": 3, "K": keys, "V": 0.5})


def test_a_store_notices_a_changed_power_that_no_probed_value_shows(tmp_path):
    def run(power):
        wanted = {"f": lambda p: jnp.where(p.B[0, 0] > 5, p.B[0, 0] ** power, 0)}
        sweep(rotor, {"g": [1.0, 2], "w": 3.0}, observables=wanted, store=tmp_path / "a.zarr")

    run(2)
    with pytest.raises(ValueError, match="an observable has changed, f"):
        run(3)


def test_an_array_may_grow_with_the_size():
    ds = sweep(
        SpinChain, {"N": [3, 2], "K": 0.3, "V": 0.5}, observables=lambda p: p.covariance()[0]
    )
    for N in (2, 3):
        S = oracles.stationary(oracles.spin_friction(N, 0.3, 0.5, ring=False), np.eye(N))[0]
        np.testing.assert_allclose(ds.observable.sel(N=N), [*S[0], np.nan][:3])


@pytest.mark.parametrize("model", [Rotor, lambda g, w: Rotor(g, w)])
def test_the_methods_and_properties_of_a_subclass(model):
    t = np.array([0.5, 1])
    ds = sweep(
        model, {"g": 2.0, "w": 3.0, "t": t}, observables=["memory", "damping"], gradients="g"
    )
    np.testing.assert_allclose(ds.d_memory_d_g, -t * np.exp(-2 * t) * np.cos(3 * t), rtol=1e-12)
    np.testing.assert_allclose(ds.damping, 2)
    with pytest.raises(ValueError, match="Did you mean 'memory'"):
        sweep(model, GRID, observables="memroy")


def test_a_store_notices_a_changed_function(tmp_path):
    def run(limit, column=0, name="covariance"):
        wanted = {"f": lambda p: jnp.minimum(p.B[0, column], limit), "other": name}
        return sweep(
            rotor, {"g": [1.0, 2], "w": 3.0}, observables=wanted, store=tmp_path / "a.zarr"
        )

    xarray.testing.assert_identical(run(5.0).load(), run(5.0))
    for change, message in [
        ((5.0, 1), "an observable has changed"),
        ((6.0,), "an observable has changed, f"),  # which no probed value shows
        ((5.0, 0, "onsager"), "'other': 'covariance'"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(*change)


@pytest.mark.parametrize(
    ("wanted", "message"),
    [
        (lambda p: float(p.entropy_production()), "use jax.numpy"),
        (lambda p: "much", "the result of observable must be a number"),
        (lambda: 1, "must take a process"),
        (lambda p, t: t, "needs t in the grid"),
        (lambda p: np.random.default_rng().normal() * p.B, "draws random numbers"),
        (jax.jit(lambda p: noise() * p.B), "draws random numbers"),
        ([total, {"total": "covariance"}], "two are called total"),
        ({"../up": total}, "cannot be called '../up'"),
        ({"status": total}, "cannot be called status"),
        ({"g": total}, "cannot be called 'g'"),
        ({"a": 3}, "must be a name or a function"),
    ],
)
def test_wrong_observables_are_named(wanted, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sweep(rotor, GRID, observables=wanted)
