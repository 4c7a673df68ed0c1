"""Every observable can be swept by name, over padded sizes too."""

import numpy as np
import pytest
import scipy.linalg
import scipy.stats

from jaxou import (
    BathSystem,
    CyclicProcess,
    OUProcess,
    RCNetwork,
    SpinChain,
    SpinRing,
    profiles,
    sweep,
)
from jaxou.process.observables.declaration import OBSERVABLES

import oracles
from oracles import assert_close

SIZES = [3, 6]


def general(N):
    rng = np.random.default_rng(N)
    return oracles.stable(rng, N), np.diag(rng.uniform(1, 3, N))


def rows(N):
    return np.pad([3.0, 1], (0, N - 2)), np.pad([2.0], (0, N - 1))


CASES = {
    "general": (lambda N: OUProcess(*general(N)), {}, general),
    "baths": (
        lambda N: BathSystem(general(N)[0], np.eye(N), np.diag(general(N)[1])),
        {},
        general,
    ),
    "cyclic": (
        lambda N: CyclicProcess(*rows(N)),
        {},
        lambda N: [scipy.linalg.circulant(row).T for row in rows(N)],
    ),
    "chain": (
        SpinChain,
        {"K": 0.4, "V": 0.5},
        lambda N: (oracles.spin_friction(N, 0.4, 0.5, ring=False), np.eye(N)),
    ),
    "network": (
        RCNetwork,
        {"T": profiles.linear(1, 4)},
        lambda N: oracles.network_matrices("RC", np.linspace(1, 4, N + 1)),
    ),
}


def expected_values(B, D):
    values, ones = oracles.definitions(B, D), np.ones(len(B))
    S, Q, G = values["covariance"], values["irreversibility"], scipy.linalg.expm(-B)
    density = scipy.stats.multivariate_normal(cov=S).logpdf(0.3 * ones)
    resolvent = np.linalg.inv(B + 2j * np.diag(ones))
    C = resolvent @ (2 * D) @ resolvent.conj().T
    later, mean = S - G @ G @ S @ G.T @ G.T, 5 * G @ G @ ones
    M = B - D @ np.linalg.inv(later)
    square = M @ later @ M.T + np.outer(B @ mean, B @ mean)
    return values | {
        "entropy_production_at": np.trace(np.linalg.solve(D, square)),
        "is_reversible": 0.0,
        "log_density": density,
        "current": 0.3 * values["mobility"] @ ones * np.exp(density),
        "green": G @ G,
        "mean_at": 5 * G @ G @ ones,
        "covariance_at": S - G @ G @ S @ G.T @ G.T,
        "correlation": G @ S,
        "response": G,
        "correlation_at": G @ (S - G @ S @ G.T),
        "response_at": G,
        "entropy_production_shares": np.diag(Q @ np.linalg.solve(S, Q.T)) / np.diag(D),
        "spectral_density": C,
        "entropy_production_density": (np.trace(C @ np.linalg.inv(C.T)).real - len(B)) / 2,
    }


@pytest.mark.parametrize("kind", CASES)
@pytest.mark.slow
def test_every_observable_over_padded_sizes(kind):
    model, grid, matrices = CASES[kind]
    names = [name for name in OBSERVABLES if name in vars(OUProcess)]
    names = [name for name in names if name in expected_values(*matrices(3))]  # not the currents
    names = [name for name in names if kind != "network" or "shares" not in name]
    arguments = {"t": 2, "s": 1, "tau": 1, "omega": 2, "x": 0.3, "x0": 5}
    ds = sweep(model, {"N": SIZES} | grid | arguments, observables=names)
    for N in SIZES:
        expected = expected_values(*matrices(N))
        for name in names:
            result, padded = ds[name].sel(N=N).values, expected[name]
            if result.ndim:
                padded = np.pad(padded, (0, 6 - N), constant_values=np.nan)
            if name == "spectrum":
                result, padded = (np.sort_complex(np.round(x, 11)) for x in (result, padded))
            np.testing.assert_allclose(result, padded, rtol=1e-9, atol=1e-11, err_msg=name)


def test_times_and_states_are_swept_and_differentiated():
    x0 = np.array([[1.0, 0, 0], [0, 2, 0]])
    grid = {"N": 3, "K": 0.3, "V": 1, "t": [0.5, 2], "x0": x0}
    ds = sweep(SpinRing, grid, observables=["mean_at", "spectral_gap"], gradients=["t", "K"])
    assert ds.mean_at.dims == ("t", "x0_index", "row")
    assert "d_spectral_gap_d_t" not in ds
    B = oracles.spin_friction(3, 0.3, 1, ring=True)
    mean = x0 @ scipy.linalg.expm(-2 * B).T
    assert_close(ds.mean_at.sel(t=2), mean, 1e-14)
    assert_close(ds.d_mean_at_d_t.sel(t=2), -mean @ B.T, 1e-13)
    assert (ds.d_spectral_gap_d_K == -2).all()


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({}, "mean_at needs"),
        ({"t": 1, "x0": [1, 2]}, r"x0 must be a number or have shape \(..., 3"),
    ],
)
def test_wrong_arguments_are_named(grid, message):
    with pytest.raises(ValueError, match=message):
        sweep(SpinRing, {"N": 3, "K": 0.3, "V": 1} | grid, observables="mean_at")
