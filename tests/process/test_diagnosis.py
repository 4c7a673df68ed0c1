"""The message for a process with no stationary state names the cause, and a remedy that works."""

import json
import re

import numpy as np
import pandas
import pytest
import scipy.linalg

from jaxou import CyclicProcess, OUProcess, SolveError, Status
from jaxou.process.failures.diagnosis import Explanations

import systems

I2, EXCHANGE = np.eye(2), np.array([[1.0, -1], [-1, 1]])
ISOMERS = np.array([[2.0, -1], [-2, 1]])


def message(B, D, status=Status.UNSTABLE, **options):
    return Explanations(OUProcess(B, D, **options))[status]


def advised_laws(text):
    return np.array(json.loads(re.search(r"conserved=(\[\[.*\]\])", text)[1]))


def test_a_conserved_quantity_is_named():
    with pytest.raises(SolveError, match=r"x₁ \+ x₂ is conserved.*conserved=\[\[1, 1\]\]") as error:
        OUProcess(ISOMERS, 200 / 3 * EXCHANGE).covariance()
    assert error.value.status == Status.UNSTABLE
    assert "negative" not in str(error.value)
    labelled = pandas.DataFrame(ISOMERS, ["cis", "trans"], ["cis", "trans"])
    assert "cis + trans is conserved" in message(labelled, EXCHANGE)


def test_several_laws_are_named_also_if_some_were_given():
    change = np.array([-1.0, -2, 1])
    B, D = np.outer(change, [-0.3, -0.7, 0.1]), np.outer(change, change)
    for given in (None, [1, 0, 1]):
        assert "x₁ + x₃ and x₂ + 2 x₃ are conserved" in message(B, D, conserved=given)


def test_the_laws_of_stiff_networks_are_found_in_any_units(rng):
    for B, D in zip(*systems.draw(systems.closed_network, rng, 5, 30), strict=True):
        assert advised_laws(message(B, D)).tolist() == [[1] * 5]
        units = 10 ** rng.uniform(-12, 12, (5, 1))
        laws = advised_laws(message(units * B / units.T, units * D * units.T))
        np.testing.assert_allclose(laws, units[0] / units.T, rtol=1e-9)


def test_many_laws_make_a_short_message(rng):
    B, D = (scipy.linalg.block_diag(*[m] * 6) for m in systems.closed_network(rng, 20))
    text = message(B, D)
    assert "x₁ + x₂ + x₃ + … + x₂₀, x₂₁ +" in text
    assert "and 2 more are conserved" in text
    assert "null_space" in text


@pytest.mark.parametrize(
    ("B", "D", "mode"),
    [(EXCHANGE, I2, "x₁ + x₂"), ([[0, -1], [0, 0.5]], np.diag([0, 1]), "x₁ + 2 x₂"), (0, 1, "x₁")],
)
def test_a_free_mode_is_named(B, D, mode):
    text = message(B, D)
    assert f": {mode} has noise and no restoring force, so it diffuses freely" in text
    assert "conserved" not in text


def test_a_model_s_free_mode_is_named():
    text = Explanations(CyclicProcess([2, -1, -1], [1, 0, 0]))[Status.UNSTABLE]
    assert "k = 0, with the index 0, B(k) has a mode with no damping" in text


@pytest.mark.parametrize(
    ("B", "cause", "negate"),
    [
        (-I2, "the eigenvalue −1,", True),
        ([[-1, 2], [-2, -1]], "the eigenvalue −1 ± 2i", True),
        ([[0, 1], [-1, -1e-9]], "whose mode grows", True),
        (np.diag([1, -3]), "the eigenvalue −3,", False),
        ([[0, 1], [-1, 0]], "zero within round-off", False),
        (-ISOMERS, "also has the eigenvalue −3,", False),
    ],
)
def test_the_other_sign_is_advised_only_if_it_helps(B, cause, negate):
    text = message(B, EXCHANGE)
    assert cause in text
    assert ("pass its negative" in text) == negate


def test_the_other_sign_is_advised_on_the_subspace():
    assert "pass its negative" in message(-ISOMERS, EXCHANGE, conserved=[1, 1])


def test_a_broken_law_is_named():
    text = message(ISOMERS, EXCHANGE, Status.NOT_CONSERVED, conserved=[[1, 1], [1, -2]])
    assert text.startswith("x₁ − 2 x₂ is not conserved")
    text = message(ISOMERS, EXCHANGE + np.diag([0, 2e-6]), Status.NOT_CONSERVED, conserved=[1, 1])
    assert "in the column of x₂, l D is 1e-06 of" in text
    assert "conserved holds NaN" in message(I2, I2, Status.NOT_FINITE, conserved=[1, np.nan])
