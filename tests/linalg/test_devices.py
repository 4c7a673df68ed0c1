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
    runtime,
    solve_lyapunov,
    solve_sylvester,
)
from jaxou.linalg import schur
from jaxou.linalg.refinement import solve_tile

from oracles import METHODS, assert_close, backward_error, gaussian, spin_friction, stable


@pytest.fixture
def gpu_tuning(monkeypatch):
    jax.clear_caches()
    monkeypatch.setattr(runtime, "on_cpu", lambda: False)
    yield
    jax.clear_caches()


def assert_stays_on_the_device(function, *arguments):
    gradient = jax.grad(lambda *x: abs(function(*x)).sum(), range(len(arguments)))
    text = jax.jit(gradient).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    targets = re.findall(r"custom_call @(\w+)", text)
    assert not [name for name in targets if "callback" in name or "lapack" in name]
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert all("HIGHEST" in line for line in products)


@pytest.mark.usefixtures("gpu_tuning")
@pytest.mark.parametrize("method", METHODS)
def test_solvers_lower_for_cuda(method):
    a, b = np.ones((3, 6, 6), np.float32), np.ones((2, 2), np.complex64)
    assert_stays_on_the_device(partial(solve_lyapunov, method=method), a, a)
    assert_stays_on_the_device(partial(solve_sylvester, method=method), a, b, a[..., :2])


@pytest.mark.usefixtures("gpu_tuning")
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


@pytest.mark.usefixtures("gpu_tuning")
def test_the_gpu_tuning_gives_right_answers(rng):
    a, q = stable(rng, 5, (40,)), gaussian(rng, (40, 5, 5))
    assert backward_error(a, a.mT, q, solve_lyapunov(a, q)).max() < 1e-14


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
@pytest.mark.parametrize("decompose", [schur.by_iteration, schur.by_lapack])
@pytest.mark.slow
def test_schur_forms(rng, decompose, N, dtype):
    a = difficult_matrices(rng, N).astype(dtype)
    if np.iscomplexobj(a):
        a[-5:] += 1j * gaussian(rng, (5, N, N))
    form = jax.jit(decompose)(a)
    L, V = np.tril(form.L), np.asarray(form.V)
    U = np.asarray(form.G.turn(V)) if form.G else V.conj().mT
    tolerance = 10 * N * np.finfo(dtype).eps
    assert abs(U @ U.conj().mT - np.eye(N)).max() < tolerance
    for product, matrix in zip(U @ L @ U.conj().mT, a, strict=True):
        assert_close(product, matrix, tolerance)


@pytest.mark.parametrize("lyapunov", [True, False])
def test_bartels_stewart_on_the_lax_iteration(rng, lyapunov):
    a = gaussian(rng, (8, 12, 12))
    b = None if lyapunov else gaussian(rng, (8, 5, 5))
    q = gaussian(rng, (8, 12, 12 if lyapunov else 5))

    def method(operator):
        return partial(schur.solve, schur.by_iteration, operator)

    x, status, _ = jax.jit(partial(solve_tile, method, False))(a, b, q)
    assert not status.any()
    assert backward_error(a, a.mT if lyapunov else b, q, x).max() < 1e-14
