"""Information between a part and the rest, and the entropy production that a part shows."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.integrate
from fluctuations import Exact

from jaxou import OUProcess, SolveError, SpinChain, sweep

import oracles
import systems

TWO = OUProcess([[2, -1], [-1, 2]], np.diag([10, 1]))
ROTOR = OUProcess([[1, 2], [-2, 1]], np.eye(2))
B3, D3 = np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 2]]), np.diag([10.0, 1, 4])
NAMED = OUProcess(pd.DataFrame(B3, [*"abc"], [*"abc"]), D3)
PARITY = [1, 1, -1, -1]


def close(actual, expected, rtol=1e-9):
    np.testing.assert_allclose(actual, np.array(expected, float), rtol=rtol, equal_nan=False)


@pytest.mark.parametrize(
    ("process", "expected"),
    [
        (TWO, [0.256241999469, 0.821576763485, 0.870828693387, 2.025]),
        (ROTOR, [0, 0, (np.sqrt(5) - 1) / 2, 8]),
        (NAMED, [0.448311522050, 1.019475540561, 1.121320343560, 1.777156774758]),
    ],
)
def test_known_values(process, expected):
    values = [process.mutual_information([1]), process.information_flow([1])]
    values += [process.transfer_entropy([1]), process.observed_entropy_production([0, 1])]
    np.testing.assert_allclose(values, expected, rtol=1e-11, atol=1e-25)


def test_the_second_law_for_a_part(rng):
    B, D = oracles.stable(rng, 4, (6,)), np.eye(4) * rng.uniform(1, 5, (6, 4, 1))
    process, part = OUProcess(B, D), [0, 2]
    Q = np.array([oracles.stationary(*pair)[1] for pair in zip(B, D, strict=True)])
    to_baths = (B * np.linalg.solve(D, Q))[:, part].sum(axis=(1, 2))
    flow = process.information_flow(part)
    close(to_baths - np.asarray(flow), process.entropy_production_shares()[:, part].sum(axis=1))
    assert (flow < to_baths).all()
    assert (flow < process.transfer_entropy(part)).all()
    close(process.information_flow([1, 3]), -flow)


def test_the_observed_entropy_production_grows_to_phi(rng):
    B, D = oracles.stable(rng, 4), oracles.positive(rng, 4)
    process = OUProcess(B, D)
    subsets = [frozenset(c) for n in range(1, 5) for c in itertools.combinations(range(4), n)]
    seen = {subset: process.observed_entropy_production(subset) for subset in subsets}
    assert all(seen[a] < seen[b] for a in subsets for b in subsets if a < b)
    assert not any(seen[subset] for subset in subsets[:4])
    close(seen[subsets[-1]], oracles.stationary(B, D)[2])

    def integrand(omega):
        G = M @ np.linalg.inv(B + 1j * omega * np.eye(4))
        C = G @ D @ G.conj().T
        return np.trace(np.linalg.solve(C.T, C - C.T)).real / (2 * np.pi)

    M = rng.normal(size=(2, 4))
    twice = np.vstack([M, 3 * M[0] - M[1], 0 * M[0]])  # which shows no more than M does
    expected = scipy.integrate.quad(integrand, 0, np.inf, epsabs=0, epsrel=1e-11)[0]
    close(process.observed_entropy_production(twice), expected)


def test_positions_or_velocities_alone_show_all_that_masses_produce():
    B, D = systems.resonators(3, 0.3, (1, 4))
    process = OUProcess(B, D, PARITY)
    for observed in [0, 1], [2, 3], [0, 3], [0, 1, 2, 3]:
        close(process.observed_entropy_production(observed), process.entropy_production())
    assert process.observed_entropy_production([0, 2]) == 0
    assert process.transfer_entropy([2, 3]) == 0
    close(process.transfer_entropy([2]), Exact(B, D).transfer_entropy([0, 2]))
    with pytest.raises(SolveError, match="put a position and its velocity on the same side"):
        process.transfer_entropy([0])
    with pytest.raises(SolveError, match="parity= marks the velocity as odd"):
        OUProcess(B, D).observed_entropy_production([0, 1])
    assert OUProcess(B, D).observed_entropy_production(range(4)) == np.inf


def test_a_rest_that_would_be_unstable_alone():
    B, D = np.array([[3.0, 2], [-2, -1]]), np.diag([1.0, 0])
    close(OUProcess(B, D).transfer_entropy([0]), 1)


def test_shared_noise_is_refused_with_the_reason():
    process = OUProcess(ROTOR.B, [[1, 0.5], [0.5, 1]])
    for call in process.information_flow, process.transfer_entropy:
        with pytest.raises(SolveError, match="the part and the rest share noise"):
            call([0])


def test_with_a_conserved_sum():
    # The second and the third variable are ± the second of the two beads.
    lift = np.array([[1, 0], [0, 1], [0, -1]])
    B, D = lift @ np.asarray(TWO.B) @ np.linalg.pinv(lift), lift @ np.asarray(TWO.D) @ lift.T
    process = OUProcess(B, D, conserved=[0, 1, 1])
    close(process.mutual_information([[1, 2], [1]]), [0.256241999469, np.inf])
    close(process.information_flow([1, 2]), 0.821576763485)
    close(process.transfer_entropy([1, 2]), 0.870828693387)
    close(process.observed_entropy_production([0, 2]), 2.025)
    with pytest.raises(SolveError, match="or a conserved quantity"):
        process.information_flow([1])


def test_a_part_by_labels_positions_or_truth_values():
    mask = pd.Series([True, False, False], [*"bca"])
    for part in "b", ["b"], 1, [-2], np.array([1]), [False, True, False], mask, {"a", "c"}:
        close(NAMED.mutual_information(part), 0.448311522050)
    close(jax.jit(OUProcess.mutual_information)(NAMED, [1]), 0.448311522050)
    M = pd.DataFrame([[0, 1.0, 0], [0, 0, 1]], columns=[*"cab"])
    close(NAMED.observed_entropy_production(M), 1.777156774758)


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (["a", "bb"], "has the unknown label 'bb'. Did you mean 'b'"),
        (["a", 0], "has the variable 'a' more than once"),
        ([2, -1], "has the variable 'c' more than once"),
        ([], "has no members"),
        ([3], "has 3, but the positions of 3 variables are the integers 0 to 2"),
        ([0.5], "has 0.5, but the positions"),
        ([True, False], "has 2 truth values for 3 variables"),
    ],
)
def test_a_wrong_part_is_named(part, message):
    with pytest.raises(ValueError, match=f"part {message}"):
        NAMED.transfer_entropy(part)
    with pytest.raises(ValueError, match=f"observed {message}"):
        NAMED.observed_entropy_production(part)


def test_a_matrix_of_the_wrong_width_is_named():
    with pytest.raises(ValueError, match=r"observed must be .* \(\.\.\., k, 3\)"):
        NAMED.observed_entropy_production([[0], [1]])


@pytest.mark.slow
def test_a_sweep_over_sizes_and_parts():
    parts, names = [[0], [0, -1]], ["mutual_information", "information_flow", "transfer_entropy"]
    grid = {"N": [3, 4], "K": 0.4, "V": 0.5, "part": parts, "observed": [0, -1], "k": -0.25}
    others = ["observed_entropy_production", "generating_function", "current_variance"]
    ds = sweep(SpinChain, grid, observables=names + others)
    for N in 3, 4:
        exact, found = Exact(oracles.spin_friction(N, 0.4, 0.5, False), np.eye(N)), ds.sel(N=N)
        for name in names:
            expected = [float(getattr(exact, name)([n % N for n in part])) for part in parts]
            np.testing.assert_allclose(found[name], expected, rtol=1e-9, atol=1e-15)
        close(found[others[0]], exact.observed_entropy_production([0, N - 1]))
        close(found[others[1]], exact.generating_function(-0.25))
        close(found[others[2]], exact.current_variance())
