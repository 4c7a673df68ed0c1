"""The Riccati solver and its portable twin, against SciPy."""

import jax
import numpy as np
import pytest
import scipy.linalg

from jaxou import Status
from jaxou.linalg.riccati import Riccati, solve_riccati
from jaxou.transforms.promotion import program

import oracles


@pytest.mark.parametrize("portable", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_stabilising_solution_or_that_there_is_none(rng, portable):
    F, G, H = oracles.stable(rng, 3, (9,)), *oracles.positive(rng, 3, (2, 9))
    H[4] *= -100
    C, zero = np.zeros((2, 9, 3, 3))

    @jax.jit
    @program()
    def solve(F, G, H):
        return tuple(solve_riccati(Riccati(F, G, H, C), zero, np.ones(3), "auto"))

    X, status, _ = (jax.export.export(solve)(F, G, H).call if portable else solve)(F, G, H)
    assert status.tolist() == [0] * 4 + [Status.UNSTABLE] + [0] * 4
    for n in 0, 3, 5, 8:
        expected = scipy.linalg.solve_continuous_are(-F[n], np.eye(3), H[n], np.linalg.inv(G[n]))
        oracles.assert_close(X[n], expected, 1e-12)
