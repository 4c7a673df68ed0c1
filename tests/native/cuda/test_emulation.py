"""Each kind of CUDA kernel, emulated. CI also runs the tests of accuracy on them.

The batches fill no whole number of blocks, and hold slow, unstable and invalid items.
"""

from functools import partial

import jax
import numpy as np
import pytest
import scipy.linalg

import jaxou
from jaxou.native.cuda.trial import difference

from interpreter import run
from marks import slow_but
from oracles import assert_close, gaussian, stable

COUNT = 11


def matrices(rng, N, dtype=np.float64):
    B, root = stable(rng, N, (COUNT,)), gaussian(rng, (COUNT, N, N))
    D = root @ root.mT / N + np.eye(N)
    units = np.geomspace(1, 1e4, N)
    B[0, 0, 0], B[1] = np.nan, -B[1]
    B[2] = stable(rng, N, gap=np.finfo(dtype).eps ** 0.4)
    B[3], D[3] = B[3] * units[:, None] / units, D[3] * units[:, None] * units
    B[4] = np.eye(N) + 8 * (np.eye(N)[::-1] * np.sign(np.arange(N) - (N - 1) / 2))  # it pivots
    D[5, -1, -1] = -1
    return B.astype(dtype), D.astype(dtype)


def observe(model, name="entropy_production"):
    return lambda *x: getattr(model(*x), name)(full_output=True)[:2]


def with_gradient(function):
    def both(*x):
        value, pull, status = jax.vjp(function, *x, has_aux=True)
        return value, status, *pull(jax.numpy.ones_like(value))

    return both


def dense(function, N, dtype=np.float64):
    return lambda rng: (function, matrices(rng, N, dtype))


def sylvester(rows, columns):
    def make(rng):
        a, b = matrices(rng, rows)[0], stable(rng, columns, (COUNT,))
        return solving(jaxou.solve_sylvester), (a, b, gaussian(rng, (COUNT, rows, columns)))

    return make


def solving(solve):
    return lambda *x: solve(*x, full_output=True)[:2]


def discrete(N):
    def make(rng):
        a, q = gaussian(rng, (2, COUNT, N, N))
        radii = np.resize([0.3, 0.99, 1.5, 1 - 1e-7], COUNT)
        a *= (radii / abs(np.linalg.eigvals(a)).max(axis=1))[:, None, None]
        return solving(jaxou.solve_discrete_lyapunov), (a, q)

    return make


def with_parity(B, D):
    return jaxou.OUProcess(B, D * np.eye(4)[None], parity=[1, 1, -1, -1])


def chains(function, dtype=np.float64):
    def make(rng):
        K, V = rng.uniform(0.05, 0.45, COUNT), rng.uniform(-1.5, 1.5, COUNT)
        K[0], K[1], V[1], V[2] = np.nan, 3, 0, 3e3 if dtype == np.float64 else 1
        return function, (K.astype(dtype), V.astype(dtype))

    return make


def all_sizes(K, V):
    return jaxou.SpinChain(40, K, V)._entropy_production_by_size(range(2, 41))[:2]


def curvature(K, V):
    phi = observe(partial(jaxou.SpinChain, 6))
    return *phi(K, V), jax.vmap(jax.hessian(lambda *x: phi(*x)[0], (0, 1)))(K, V)


def networks(function, N, dtype=np.float64):
    def make(rng):
        T = rng.uniform(1, 10, (COUNT, N + 1))
        T[0, -1], T[1, 0], T[2], T[3, N // 2] = np.inf, 0, 3, 1e-2
        return function, (T.astype(dtype),)

    return make


LYAPUNOV, PHI = solving(jaxou.solve_lyapunov), observe(jaxou.OUProcess)
CHAIN, RL, RC = map(observe, [partial(jaxou.SpinChain, 6), jaxou.RLNetwork, jaxou.RCNetwork])
CASES = {
    **{f"Lyapunov {N}": dense(LYAPUNOV, N) for N in (2, 4, 5, 13, 32, 48)},
    "Lyapunov 8 in float32": dense(LYAPUNOV, 8, np.float32),
    "Sylvester 3 by 3": sylvester(3, 3),
    "Sylvester 13 by 2": sylvester(13, 2),
    **{f"discrete {N}": discrete(N) for N in (3, 9)},
    "S 7": dense(observe(jaxou.OUProcess, "covariance"), 7),
    "Q 7": dense(observe(jaxou.OUProcess, "irreversibility"), 7),
    "Φ 3": dense(PHI, 3),
    **{f"gradient {N}": dense(with_gradient(PHI), N) for N in (2, 8, 21, 32)},
    "gradient 5 in float32": dense(with_gradient(PHI), 5, np.float32),
    "gradient with a parity": dense(with_gradient(observe(with_parity)), 4),
    "chain": chains(CHAIN),
    "chain with its gradient": chains(with_gradient(CHAIN)),
    "chain in float32": chains(with_gradient(CHAIN), np.float32),
    "chain with its Hessian": chains(curvature),
    "chain of all sizes": chains(with_gradient(all_sizes)),
    **{f"RL {N}": networks(with_gradient(RL), N) for N in (2, 7, 64, 401, 700)},
    "RC 30": networks(RC, 30),
    "RC 9 in float32": networks(with_gradient(RC), 9, np.float32),
    "heat 30": networks(with_gradient(observe(jaxou.RLNetwork, "heat_currents")), 30),
    "heat 7": networks(observe(jaxou.RCNetwork, "heat_currents"), 7),
}
each_case = pytest.mark.parametrize(
    "case", slow_but(CASES, "Lyapunov 2", "gradient 8", "chain with its gradient", "RL 7")
)


def bits(results, items=...):
    # The sign of a NaN means nothing.
    return [np.where(np.isnan(x), np.nan, x)[items].tobytes() for x in jax.tree.leaves(results)]


@each_case
def test_the_answers_are_those_of_the_cpu(rng, emulated, native, case):
    function, arguments = CASES[case](rng)
    (value, status, *slopes), expected = (f(function, *arguments) for f in (emulated, native))
    np.testing.assert_array_equal(status, expected[1])
    assert (status == 0).mean() > 0.5
    is_double = value.dtype == np.float64
    assert difference(value, expected[0]) < (1e-9 if is_double else 1e-2)
    for pair in zip(jax.tree.leaves(slopes), jax.tree.leaves(expected[2:]), strict=True):
        assert difference(*pair) < (1e-8 if is_double else 1e-2)


@each_case
def test_the_bits_depend_on_neither_the_batch_nor_the_order_of_the_threads(rng, emulated, case):
    function, arguments = CASES[case](rng)
    whole = emulated(function, *arguments)
    # The first order is the reverse. With one block, each team takes several items in turn.
    for order, most_threads in [(255, 512), (37, 256)]:
        items = rng.integers(COUNT, size=37 if len(arguments[0][0].flat) < 100 else 5)
        some = (x[items] for x in arguments)
        found = emulated(function, *some, order=order, most_threads=most_threads)
        assert bits(found) == bits(whole, items), order


def test_a_batch_of_any_shape_against_scipy(rng, emulated):
    a, q = stable(rng, 2, (3, 50)), gaussian(rng, (2, 2))
    found = emulated(jax.vmap(lambda a: jaxou.solve_lyapunov(a, q), 1, 1), a)
    for index in np.ndindex(3, 50):
        assert_close(found[index], scipy.linalg.solve_continuous_lyapunov(a[index], q), 1e-12)


def test_more_items_for_the_cpu_than_go_there_at_once(rng, emulated, native, monkeypatch):
    from jaxou.native.cuda import host

    monkeypatch.setattr(host, "_AT_ONCE", 100)
    a, q = np.diag([3.0, -7.0]) + gaussian(rng, (2, 41, 2, 2)) / 4  # doubling cannot solve these
    a[::3] = np.eye(2)
    found, expected = (f(LYAPUNOV, a, q) for f in (emulated, native))
    assert not found[1].any()
    assert difference(found[0], expected[0]) < 1e-14


_STRAY = """
import numpy as np, jaxou
from jaxou.native.cuda import launch, plans
{}
jaxou.solve_lyapunov(np.eye(5), np.eye(5))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "check"),
    [
        ("p = plans._placed; plans._placed = lambda k, n, *x: p(k, n // 2, *x)", "top_ <= room_"),
        (
            "f = launch.launch\n"
            "launch.launch = lambda s, t, c, n, x, *y: f(s, t, c, n, [x[0][:1], x[1]], *y)",
            "place < size",
        ),
    ],
)
def test_a_stray_index_stops_the_emulation(launch, fault, check):
    """So the other tests show that there is none."""
    result = run(_STRAY.format(fault), JAXOU_BACKEND="emulated")
    assert result.returncode < 0
    assert check in result.stdout + result.stderr
