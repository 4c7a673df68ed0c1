"""What runs on a GPU: it lowers for CUDA, and the same code gives right answers on the CPU."""

import re
from functools import partial

import jax
import numpy as np
import pytest

from jaxou import (
    OUProcess,
    RCNetwork,
    SpinChain,
    SpinRing,
    solve_lyapunov,
    solve_sylvester,
)
from jaxou.linalg.equations import qr_iteration
from jaxou.transforms.promotion import standard_promotion

from interpreter import run
from marks import slow_but
from oracles import METHODS, assert_close, by_kronecker, gaussian, spin_friction, stable


def assert_stays_on_the_device(function, *arguments):
    gradient = jax.grad(lambda *x: abs(function(*x)).sum(), range(len(arguments)))
    text = jax.jit(gradient).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    targets = re.findall(r"custom_call @(\w+)", text)
    assert not [name for name in targets if re.search("callback|lapack|jaxou", name)]
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("method", slow_but(METHODS, "doubling"))
def test_solvers_lower_for_cuda(method):
    a, b = np.ones((3, 6, 6), np.float32), np.ones((2, 2), np.complex64)
    assert_stays_on_the_device(partial(solve_lyapunov, method=method), a, a)
    assert_stays_on_the_device(partial(solve_sylvester, method=method), a, b, a[..., :2])


@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (OUProcess, (4, 5, 5)),
        (partial(SpinRing, 9), (4,)),
        (partial(SpinChain, 9), (4,)),
        (lambda T, R: RCNetwork(T, R[:, 0]), (4, 9)),
    ],
)
@pytest.mark.slow
def test_processes_lower_for_cuda(model, shape):
    def observables(*parameters):
        process = model(*parameters)
        return process.entropy_production().sum() + process.covariance().sum()

    assert_stays_on_the_device(observables, np.ones(shape), np.ones(shape))


def test_a_formula_s_products_have_full_precision():
    def at_a_lag(B):
        return OUProcess(B, np.eye(3)).correlation_at(2, 1, S0=1)

    assert_stays_on_the_device(at_a_lag, np.ones((3, 3)))


def test_a_symbolic_batch_is_refused_with_advice_that_works():
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 2, 2"), float)

    def solve(a):
        return solve_lyapunov(a, a, method="doubling")

    def phi(B):
        return OUProcess(B, 1).entropy_production()

    for function in (solve, phi, jax.vmap(phi), lambda B: jax.vmap(OUProcess)(B, B).covariance()):
        with pytest.raises(NotImplementedError, match=r"symbolic shapes.* jax\.lax\.map"):
            jax.export.export(jax.jit(function))(batch)
    exported = jax.export.export(jax.jit(partial(jax.lax.map, solve)))(batch)
    a = np.arange(1.0, 4)[:, None, None] * np.eye(2)
    np.testing.assert_allclose(exported.call(a), np.broadcast_to(np.eye(2) / 2, a.shape), 1e-14)


def test_an_export_holds_the_portable_code_and_runs(rng):
    a, q = stable(rng, 3, (2,)), gaussian(rng, (2, 3, 3))
    exported = jax.export.export(jax.jit(partial(solve_lyapunov, method="doubling")))(a, q)
    assert not re.search("custom_call @jaxou", exported.mlir_module())
    assert_close(exported.call(a, q), by_kronecker(a, a.mT, q), 1e-13)


def test_the_kernel_runs_without_jit():
    with jax.disable_jit():
        assert_close(solve_lyapunov([[4.0]], [[1.0]], method="doubling"), [[1 / 8]], 1e-15)


def test_several_devices():
    code = """
import jax, numpy as np, scipy.linalg, jaxou
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P

rng = np.random.default_rng(0)
a, q = rng.normal(size=(8, 3, 3)) / 3 + 2 * np.eye(3), np.eye(3)
x = np.array([scipy.linalg.solve_continuous_lyapunov(m, q) for m in a])
adjoints = np.array([scipy.linalg.solve_continuous_lyapunov(m.T, np.ones((3, 3))) for m in a])

def both(a):
    solve = lambda a: jaxou.solve_lyapunov(a, q, method="doubling")
    return solve(a), jax.grad(lambda a: solve(a).sum())(a)

def check(results):
    for result, expected in zip(results, [x, -2 * adjoints @ x]):
        assert len(result.sharding.device_set) == 4
        np.testing.assert_allclose(np.reshape(np.asarray(result), a.shape), expected, atol=1e-13)

check(jax.pmap(both)(a.reshape(4, 2, 3, 3)))
for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((4,), ("items",), axis_types=(kind,))
    spread = jax.device_put(a, NamedSharding(mesh, P("items")))
    by_hand = jax.shard_map(both, mesh=mesh, in_specs=P("items"), out_specs=P("items"))
    check(jax.jit(by_hand)(spread))
    jax.jit(by_hand).trace(spread).lower(lowering_platforms=("cuda",))  # the portable code
    with jax.set_mesh(mesh):
        check(jax.jit(both)(spread))
"""
    result = run(code, XLA_FLAGS="--xla_force_host_platform_device_count=4")
    assert result.returncode == 0, result.stderr


def difficult_matrices(rng, N):
    cycle = np.roll(np.eye(N), 1, axis=0)  # makes Wilkinson's shift stall
    graded = gaussian(rng, (N, N)) * np.logspace(0, -14, N)
    symmetric = spin_friction(N, 0.4, 0, ring=True)
    chains = [spin_friction(N, 0.4, V, ring=False) for V in (0.5, 1, -1, 3)]
    special = [cycle, graded, symmetric, np.zeros((N, N)), np.eye(N), np.ones((N, N)), *chains]
    return np.array([*special, np.eye(N, k=-1), *gaussian(rng, (10, N, N))])


@pytest.mark.parametrize(
    ("N", "dtype"), [(1, np.float64), (2, np.float64), (7, np.complex64), (40, np.complex128)]
)
@pytest.mark.slow
def test_schur_forms(rng, N, dtype):
    a = difficult_matrices(rng, N).astype(dtype)
    if np.iscomplexobj(a):
        a[-5:] += 1j * gaussian(rng, (5, N, N))
    L, U = map(np.asarray, jax.jit(standard_promotion(qr_iteration.schur))(a))
    assert (np.triu(L) == L).all()
    tolerance = 10 * N * np.finfo(dtype).eps
    assert abs(U @ U.conj().mT - np.eye(N)).max() < tolerance
    for product, matrix in zip(U @ L @ U.conj().mT, a, strict=True):
        assert_close(product, matrix, tolerance)


@pytest.mark.parametrize("N", [2, 7, 40])
def test_schur_s_method_on_difficult_matrices(rng, N):
    a, b, q = difficult_matrices(rng, N), gaussian(rng, (3, 3)), gaussian(rng, (N, 3))
    b += 50 * np.eye(3)
    assert_close(
        solve_sylvester(a, b, q, method="schur"),
        by_kronecker(a, b, q[None].repeat(len(a), 0)),
        1e-13,
    )
