"""A user's program, for mypy to check and not to run. An ignored line has to be an error."""

from pathlib import Path
from typing import assert_type

import jax
import numpy as np
import optax
import xarray
from jax import Array
from matplotlib.axes import Axes

import jaxou
from jaxou import ExtremalProfile, OUProcess, RLNetwork, Solution, SpinChain


def processes(flag: bool) -> None:
    beads = OUProcess([[2, -1], [-1, 2]], np.diag([10, 1]), parity=(1, 1))
    assert_type(beads.entropy_production(), Array)
    assert_type(beads.covariance(method="schur", full_output=True), Solution)
    assert_type(beads.fdr(full_output=flag), Array | Solution)
    assert_type(beads.green([0.1, 1]), Array)
    assert_type(beads.covariance_at(t=np.arange(3), S0=None, full_output=True), Solution)
    assert_type(beads.is_reversible(), Array)
    assert_type(beads.is_reversible(1e-6), Array)
    assert_type(beads.sample(jax.random.key(0), range(9), x0=0), Array)
    assert_type(SpinChain(8, 0.4, [0, 1]).transform(np.eye(8)).status(), Array)
    assert_type(RLNetwork([1, 2, 4], R=2).T, Array)
    assert_type(beads.log_likelihood(np.eye(2), [0, 1], full_output=flag), Array | Solution)
    jax.grad(RLNetwork.entropy_production)(RLNetwork([1, 2, 4]))

    OUProcess("B.csv", np.eye(2))  # type: ignore[arg-type]
    beads.entropy_production(0.1)  # type: ignore[call-overload]
    beads.entropy_production().status  # type: ignore[attr-defined]  # noqa: B018
    beads.covariance(method="fast")  # type: ignore[call-overload]
    beads.green("1")  # type: ignore[call-overload]
    beads.green(tt=1.0)  # type: ignore[call-overload]
    beads.green(1.0, method="schur")  # type: ignore[call-overload]
    beads.entropy()  # type: ignore[attr-defined]


@jaxou.observable
def total_variance(p: OUProcess) -> Array:
    return p.covariance().trace()


@jaxou.observable(dims=["row"])
def spread(p: OUProcess) -> Array:
    return p.spin_strengths() ** 0.5


@OUProcess.entropy_production.shortcut(SpinChain)
def no_entropy(p: SpinChain) -> Array:
    jaxou.sweep(SpinChain, {"N": 2}, observables=[total_variance, spread, "fdr"])
    return 0 * total_variance(p, method="schur")


def baths_and_batches() -> None:
    beads = jaxou.BathSystem([[2, -1], [-1, 2]], np.eye(2), [[10, 1], [5, 1]])
    assert_type(beads[0].heat_currents(), Array)
    for item in beads:
        assert_type(item, jaxou.BathSystem)
    assert_type(RLNetwork([1, 2]).bath_entropy_production(full_output=True), Solution)
    assert_type(jaxou.OUProcess(1, 1, conserved=[0]).entropy_production_at(1, 0), Array)
    best = jaxou.extremal_profile(RLNetwork, [1, 2, 3], objective=lambda p: p.heat_currents()[0])
    assert_type(best.value, float)

    SpinChain(4, 0.4, 1).heat_currents()  # type: ignore[attr-defined]


def everything_else(flag: bool) -> None:
    a = np.eye(2)
    assert_type(jaxou.solve_lyapunov([[2, -1], [-1, 2]], a), Array)
    assert_type(jaxou.solve_sylvester(a, a, a, full_output=True), Solution)
    assert_type(jaxou.solve_discrete_lyapunov(a, a, full_output=flag), Array | Solution)
    assert_type(jaxou.profiles.disorder(1, [0.1, 0.2], seed=range(9))(8), np.ndarray)
    assert_type(jaxou.theory.ring.entropy_production(8, [0.1, 0.4], 1), np.ndarray)
    grid = {"N": [2, 4], "K": 0.4, "V": np.linspace(0, 1, 5)}
    table = assert_type(jaxou.sweep(SpinChain, grid, store=Path("a.zarr")), xarray.Dataset)
    jaxou.sweep(SpinChain, points=[{"N": 2, "K": 0.1, "V": 1}])
    jaxou.sweep(SpinChain, {"N": 2}, points={"K": [0.1], "V": [1]})
    assert_type(jaxou.plot.sweep(table, at={"N": 4}), Axes)
    best = jaxou.extremal_profile(RLNetwork, [1, 2, 3], "max", {0: 1}, (None, [9, None, 9]))
    assert_type(best, ExtremalProfile)
    assert_type(best.active["lower"], list[int])
    assert_type(best.plot(jaxou.plot.profile(best)), Axes)
    jaxou.extremal_profile(RLNetwork, a[0], pinned=np.array([0]), bounds=a, optimizer=optax.adam(1))
    jaxou.extremal_profile(RLNetwork, a[0], bounds=[(1, 10), (1, None)])
    assert_type(jaxou.extremal_sweep(RLNetwork, {"T": jaxou.profiles.uniform()}), xarray.Dataset)

    jaxou.solve_lyapunov("a", a)  # type: ignore[call-overload]
    jaxou.profiles.linear(["1"], 2)  # type: ignore[list-item]
    jaxou.theory.chain.amplitude("8", 0.4)  # type: ignore[arg-type]
    jaxou.extremal_profile(RLNetwork, [1, 2], "least")  # type: ignore[arg-type]
    jaxou.sweep(SpinChain, grid, client="localhost")  # type: ignore[arg-type]
    jaxou.sweep(SpinChain, points=3)  # type: ignore[arg-type]
    jaxou.plot.profile("T")  # type: ignore[arg-type]
    jaxou.plots.sweep(table)  # type: ignore[attr-defined]
