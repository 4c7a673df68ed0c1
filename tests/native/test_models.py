"""The models' kernels beside their portable twins, and beside exact values where those are slow."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import jax
import mpmath
import numpy as np
import pytest

from jaxou import Status
from jaxou.models.networks import entropy as network
from jaxou.models.spins import chain_entropy as chain
from jaxou.transforms.promotion import standard_promotion

import oracles

TYPES = [np.float64, np.float32]


def native(module, *operands, options):
    return [np.asarray(x) for x in module._kernel(*operands, options=options)]


def portable(module, *operands, options):
    twin = jax.jit(standard_promotion(module._portable), static_argnames="options")
    return [np.asarray(x) for x in twin(*operands, options=options)]


def assert_items_are_independent(rng, run, *operands):
    def bits(arrays, items):
        # The sign of a NaN means nothing.
        return [np.where(np.isnan(x), np.nan, x)[items].tobytes() for x in arrays]

    whole, order = run(*operands), rng.permutation(len(operands[0]))
    assert bits(run(*(x[order] for x in operands)), ...) == bits(whole, order)
    for k in order[:20]:
        assert bits(run(*(x[k] for x in operands)), ...) == bits(whole, k), k


def couplings(dtype):
    """Both signs, one-way and unstable chains, a resonance for the dense solver, and bad input."""
    grid = itertools.product([-0.55, 0, 1e-9, 0.2, 0.5, 0.8], [0, 1e-3, -0.5, 1, -1, 1.5, -10])
    return np.array([(0.4, 3e3), (np.nan, 0), (0.1, np.inf), *grid], dtype).T


@pytest.mark.parametrize(
    ("order", "dtype"),
    [
        (0, np.float64),
        (1, np.float64),
        *(pytest.param(*x, marks=pytest.mark.slow) for x in [(2, np.float64), (1, np.float32)]),
    ],
)
def test_the_chain_s_twins(order, dtype):
    operands = *couplings(dtype), np.int32([1, 2, 5, 6, 13])
    options = chain._Quadrature(order, 1024, 6, 13)
    (value, status, residual), twin = (
        f(chain, *operands, options=options) for f in (native, portable)
    )
    np.testing.assert_array_equal(status, twin[1])
    assert status[0].tolist() == [0, 0, 0, 0, Status.NOT_CONVERGED]
    assert {*status[1:].flat} == {Status.OK, Status.NOT_FINITE, Status.UNSTABLE}
    ours, theirs = (x.mT[status == 0] for x in (value, twin[0]))
    eps = np.finfo(dtype).eps
    # A resonance at ω ≈ KV has a width of 1, so rounding a node moves the integrand by eps KV.
    sharpness = abs(operands[0] * operands[1])[np.nonzero(status == 0)[0]]
    tolerance = (eps**0.75 + 4 * eps * sharpness) * abs(theirs).max(axis=1)
    assert (abs(ours - theirs).max(axis=1) <= tolerance).all()
    assert residual[status == 0].max() <= eps ** (2 / 3)


@pytest.mark.parametrize("N", [2, 3, 4])
@pytest.mark.parametrize("nodes", [1024, 0])
def test_the_chain_s_derivatives_by_quadrature_and_by_the_dense_solver(N, nodes):
    points = np.array([[0.3, 0.6], [-0.2, -1.7], [0.5, 1.0], [0.45, -1.0], [0.4, 1e-6]])

    def exact(point, order):
        steps = itertools.product([(0, 0), (1, 0), (0, 1)], repeat=order)
        orders = [[sum(step[i] for step in path) for i in (0, 1)] for path in steps]
        with mpmath.workdps(40):
            return [
                float(mpmath.diff(lambda *x: oracles.chain_phi(N, *x), [*point], n)) for n in orders
            ]

    for order in range(3):
        options = chain._Quadrature(order, nodes, N, N)
        value, status, _ = native(chain, *points.T, np.int32([N]), options=options)
        assert not status.any()
        np.testing.assert_allclose(value[..., 0], [exact(x, order) for x in points], rtol=1e-12)


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("order", [0, 1, 2])
def test_a_chain_s_bits_do_not_depend_on_its_neighbours(rng, order, dtype):
    def run(K, V):
        return native(
            chain, K, V, np.int32([2, 7, 40]), options=chain._Quadrature(order, 1024, 40, 40)
        )

    assert_items_are_independent(rng, run, *couplings(dtype))


def circuits(rng, N, dtype, count=37):
    """Mild, extreme, nearly uniform and uniform profiles, ties for the coldest, and bad input."""
    T, (R, element) = rng.uniform(1, 10, (count, N + 1)), rng.uniform(1, 2, (2, count))
    T[0], T[1], T[2], T[3] = 0.1, 1 + 1e-4 * T[1], 1e12 ** rng.uniform(size=N + 1), T[3] // 3 + 1
    T[4, 1], T[5, 0], R[6], element[7], element[8] = np.nan, 0, -1, np.inf, 0
    status = np.zeros(count, np.int8)
    status[[4, 7]], status[[5, 6, 8]] = Status.NOT_FINITE, Status.NOT_POSITIVE
    return [x.astype(dtype) for x in (T, R, element)], status


@pytest.mark.parametrize(
    ("gradient", "dtype"),
    [
        (True, np.float64),
        *(
            pytest.param(*x, marks=pytest.mark.slow)
            for x in [(False, np.float64), (True, np.float32)]
        ),
    ],
)
def test_the_network_s_twins_at_every_size_up_to_the_padding(rng, gradient, dtype):
    (T, *elements), expected = circuits(rng, 18, dtype)
    twin = jax.jit(standard_promotion(network._portable), static_argnames="options")
    good, tolerance = expected == 0, 500 * np.finfo(dtype).eps
    for n, power in itertools.product(range(1, 19), [1, -1]):
        padded = np.where(np.arange(19) <= n, T, np.nan)
        operands = padded, *elements, np.int32(n), np.int32(power)
        ours = native(network, *operands, options=(gradient,))
        theirs = [np.asarray(x) for x in twin(*operands, options=(gradient,))]
        assert ours[1].tolist() == theirs[1].tolist() == expected.tolist()
        assert np.isnan(ours[0][~good]).all()
        np.testing.assert_allclose(ours[0], theirs[0], rtol=tolerance)
        if gradient:
            by_log, reference = ((T * x[2])[good] for x in (ours, theirs))
            scale = abs(reference).max(axis=1, keepdims=True)
            assert (abs(by_log - reference) <= tolerance * scale).all(), (n, power)


@pytest.mark.parametrize(("kind", "power"), [("RL", 1), ("RC", -1)])
@pytest.mark.parametrize("ratio", [1 + 1e-10, 1e12])
def test_the_network_s_gradient_against_mpmath(kind, power, ratio):
    T = 300 * ratio ** np.array([[0, 1, 1, 1], [1, 0, 1, 0], [1, 0.3, 0, 0.8]])
    operands = T, np.ones(3), np.ones(3), np.int32(3), np.int32(power)
    by_log = T * native(network, *operands, options=(True,))[2]

    def slope(profile, site, step=1e-25):
        def phi(sign):
            moved = [x * (1 + sign * mpmath.mpf(step) * (m == site)) for m, x in enumerate(profile)]
            incidence = mpmath.matrix((np.eye(3, 4) - np.eye(3, 4, k=1)).tolist())
            B, D = incidence * incidence.T, incidence * mpmath.diag(moved) * incidence.T
            B, D = (B, D) if kind == "RL" else (B**-1, B**-1 * D * B**-1)
            Q = B * oracles._covariance_mp(B, D) - D
            return sum((B.T * D**-1 * Q)[m, m] for m in range(3))

        with mpmath.workdps(90):
            return float((phi(1) - phi(-1)) / (2 * step))

    for result, profile in zip(by_log, T.tolist(), strict=True):
        oracles.assert_close(result, np.array([slope(profile, m) for m in range(4)]), 1e-12)


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("N", [1, 2, 7, 8, 30])
def test_a_network_s_bits_do_not_depend_on_its_place_or_its_neighbours(rng, N, dtype):
    def run(*operands):
        return native(network, *operands, np.int32(N), np.int32(1), options=(True,))

    assert_items_are_independent(rng, run, *circuits(rng, N, dtype)[0])


def test_calls_that_compete_for_the_cores_give_the_same_bits(rng):
    K, V = rng.uniform(0.05, 0.45, (2, 3000))

    def run(count):
        return native(
            chain, K[:count], V[:count], np.int32([100]), options=chain._Quadrature(0, 1024, 0, 100)
        )[0]

    whole, counts = run(3000), [3000, 40, 500] * 10
    with ThreadPoolExecutor(4) as pool:
        for count, result in zip(counts, pool.map(run, counts), strict=True):
            np.testing.assert_array_equal(result, whole[:count])


def test_what_items_share_passes_through_a_mapped_branch():
    def phi(K, n):
        T = jax.numpy.array([10.0, 1, 1, 10])
        circuit = network.entropy_production(T, K, K, n, 1).value
        return chain.entropy_production(n[None], K, K, 3, 3).value[0] + circuit

    K = np.array([0.2, 0.4])
    branch = jax.vmap(lambda K: jax.lax.cond(K > 0.3, phi, lambda K, _: K, K, np.int32(3)))
    np.testing.assert_allclose(branch(K), [0.2, oracles.chain_phi(3, 0.4, 0.4) + 2.025], rtol=1e-14)
