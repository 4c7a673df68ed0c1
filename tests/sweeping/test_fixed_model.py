"""Sweeps over the arguments of observables alone, in which the model builds a single process."""

import functools

import numpy as np
import pytest

from jaxou import OUProcess, sweep

B, D = np.diag([1.0, 2]), np.eye(2)


@pytest.mark.parametrize("model", [functools.partial(OUProcess, B, D), lambda: OUProcess(B, D)])
def test_an_observable_without_the_swept_argument_is_repeated(model):
    t = np.array([1.0, 2, 3])
    found = sweep(model, {"t": t}, observables=["green", "spin_strengths"], gradients="t")
    np.testing.assert_allclose(found.green.sel(row=2, column=2), np.exp(-2 * t), rtol=1e-12)
    np.testing.assert_allclose(found.spin_strengths, [[1, 0.5]] * 3, rtol=1e-12)


def test_float32_subtracts_two_times_before_it_rounds_them():
    def beads(k):
        return OUProcess(k * np.float32([[2, -1], [-1, 2]]), np.float32(np.diag([10, 1])))

    grid = {"k": np.float32([1]), "t": [1e7 + 0.3], "s": 1e7}
    found = sweep(beads, grid, observables="response_at").response_at.sel(row=1, column=1)
    np.testing.assert_allclose(found, [[(np.exp(-0.3) + np.exp(-0.9)) / 2]], rtol=1e-5)
