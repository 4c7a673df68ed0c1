"""Problems with known answers, through a process that only carries the parameters.

The numbered ones are from Hock and Schittkowski, Test Examples for Nonlinear Programming Codes.
"""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxou import OUProcess, SolveWarning, Status, optimize


def carrier(x):
    """A triangular B is stable whatever stands above its diagonal."""
    one = np.eye(len(x) + 1)
    return OUProcess(jnp.asarray(one).at[0, 1:].set(x), one)


def solve(objective, start, zero=(), positive=(), bounds=(None, None), **options):
    def of_process(function):
        return lambda p: function(*p.B[0, 1:])

    constraints = {of_process(f): 0 for f in zero} | {of_process(f): (0, None) for f in positive}
    given = {"bounds": {"x": bounds}, "constraints": constraints}
    return optimize(carrier, {"x": start}, of_process(objective), **given, **options)


def test_71_with_its_multipliers():
    r = solve(
        lambda a, b, c, d: a * d * (a + b + c) + c,
        [1, 5, 5, 1],
        zero=[lambda a, b, c, d: a**2 + b**2 + c**2 + d**2 - 40],
        positive=[lambda a, b, c, d: a * b * c * d - 25],
        bounds=(1, 5),
    )
    a, b, c, d = x = r.parameters["x"]
    assert (r.value, a) == (pytest.approx(17.0140173, abs=1e-7), 1)
    np.testing.assert_allclose(x, [1, 4.7429996, 3.8211500, 1.3794083], atol=1e-6)
    np.testing.assert_allclose([x @ x, x.prod()], [40, 25], 1e-12)
    of_squares, of_product = r.multipliers.values()
    np.testing.assert_allclose(
        (of_squares * 2 * x + of_product * 25 / x)[1:], [a * d, a * d + 1, a * (a + b + c)], 1e-8
    )


PROBLEMS = {
    "19, from an infeasible start into a sliver": (
        -6961.81388,
        lambda a, b: (a - 10) ** 3 + (b - 20) ** 3,
        [20.1, 5.84],
        [],
        [
            lambda a, b: (a - 5) ** 2 + (b - 5) ** 2 - 100,
            lambda a, b: 82.81 - (b - 5) ** 2 - (a - 6) ** 2,
        ],
        ([13, 0], 100),
    ),
    "26, with no curvature at the minimum": (
        0,
        lambda a, b, c: (a - b) ** 2 + (b - c) ** 4,
        [-2.6, 2, 2],
        [lambda a, b, c: (1 + b**2) * a + c**4 - 3],
    ),
    "33, past a saddle": (
        np.sqrt(2) - 6,
        lambda a, b, c: (a - 1) * (a - 2) * (a - 3) + c,
        [0, 0, 3],
        [],
        [lambda a, b, c: c**2 - b**2 - a**2, lambda a, b, c: a**2 + b**2 + c**2 - 4],
        (0, [None, None, 5]),
    ),
    "64, far from its start": (
        6299.842428,
        lambda a, b, c: 5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c,
        [1, 1, 1],
        [],
        [lambda a, b, c: 1 - 4 / a - 32 / b - 120 / c],
        (1e-5, None),
    ),
    "one constraint three times": (
        -2,
        lambda a, b: a + b,
        [0, 0],
        [lambda a, b: a**2 + b**2 - 2, lambda a, b: (a**2 + b**2) ** 2 - 4],
        [lambda a, b: 2 - a**2 - b**2],
    ),
    "a plateau that is reached": (1, lambda a, b: 1 + jnp.maximum(1 - a, 0) ** 2 + b**2, [0, 1]),
    "a start ten decades too high": (
        2,
        lambda a, b: a / b + b / a + jnp.log(b / 1e-10) ** 2,
        [1, 1],
        [],
        [],
        (0, None),
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.slow
def test_the_known_minimum_is_reached(name):
    least, *problem = PROBLEMS[name]
    r = solve(*problem)
    assert r.converged
    assert r.value == pytest.approx(least, rel=1e-9, abs=1e-12)


@pytest.mark.parametrize(
    ("problem", "status", "message"),
    [
        (  # 13, whose minimum is at a cusp
            (
                lambda a, b: (a - 2) ** 2 + b**2,
                [-2, -2],
                [],
                [lambda a, b: (1 - a) ** 3 - b],
                (0, None),
            ),
            Status.NOT_CONVERGED,
            "no multipliers",
        ),
        ((lambda a, b: 1e9 + abs(a - 0.3) + b**2, [1, 1]), Status.NOT_CONVERGED, "kink"),
        ((lambda a, b: jnp.exp(-a) + b**2, [1, 1]), Status.NOT_ATTAINED, r"x\[0\] → ∞"),
        ((lambda a, b: 1 + jnp.exp(-a) + b**2, [0, 1]), Status.NOT_ATTAINED, r"x\[0\] → ∞"),
        ((lambda a, b: a**2 + jnp.tanh(b), [1, 0]), Status.NOT_ATTAINED, r"x\[1\] → −∞"),
        ((lambda a, b: a, [1, 1], [lambda a, b: a + b - 1]), Status.NOT_ATTAINED, "unbounded"),
        (
            (lambda a, b: a, [1, 1], [lambda a, b: a + b - 1, lambda a, b: a + b - 2]),
            Status.INFEASIBLE,
            "cannot be met",
        ),
    ],
)
@pytest.mark.slow
def test_no_optimum_is_claimed_where_its_conditions_fail(problem, status, message):
    with pytest.warns(SolveWarning, match=message):
        r = solve(*problem)
    assert (r.status, r.converged) == (status, False)
    assert np.isnan([*r.multipliers.values()]).all()
