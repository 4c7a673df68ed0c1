"""Choosing a back end, and living in one process with XLA's and SciPy's threads."""

import os
import shutil
import types
from pathlib import Path

import jaxlib.version
import pytest

import jaxou
from jaxou.native.cpu import library

import commands
from interpreter import run

SHOW = "from jaxou.native.cpu import library; print(library.backend())"


def test_info_names_the_back_end():
    assert f"native ({library.backend().instruction_set})" in commands.jaxou("info").output


@pytest.mark.parametrize(
    ("choice", "shown"),
    [("portable", "portable (JAXOU_BACKEND=portable)"), ("Baseline", "native (baseline)")],
)
def test_the_variable_chooses(choice, shown):
    assert run(SHOW, JAXOU_BACKEND=choice).stdout.strip() == shown


def test_a_node_with_another_processor_runs_the_baseline_and_says_so(tmp_path):
    best = library.instruction_sets()[-1]
    if best == "baseline":
        pytest.skip("this processor has no faster kernels")
    shutil.copytree(Path(jaxou.__file__).parent, tmp_path / "jaxou", ignore=lambda *_: ["cpu"])
    own = tmp_path / "jaxou" / "native" / "cpu"
    shutil.copytree(Path(library.__file__).parent, own, ignore=shutil.ignore_patterns("*.so"))
    shutil.copy(library._path("baseline"), own)
    code = f"""
import jaxou, warnings
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    print(jaxou.solve_lyapunov([[2]], [[1]]).item(), *(warning.message for warning in caught))
{SHOW}
"""
    solved, shown = run(code, cwd=tmp_path, JAXOU_BACKEND="native").stdout.splitlines()
    assert float(solved.split()[0]) == pytest.approx(0.25)
    assert f"the kernels for {best} were not built" in solved
    assert shown.startswith("native (baseline; ")
    assert "JAXOU_ALL_PROCESSORS=ON" in shown


def test_on_windows_the_warning_advises_no_compiler(monkeypatch):
    monkeypatch.setattr(library, "backend", lambda: library.Backend(None, "they were not built"))
    monkeypatch.setattr(library, "sys", types.SimpleNamespace(platform="win32"))
    with pytest.warns(RuntimeWarning, match="same. The fast one cannot be built on Windows"):
        library.warn_if_missing.__wrapped__()


def test_an_unknown_choice_is_refused(monkeypatch):
    monkeypatch.setenv("JAXOU_BACKEND", "fast")
    with pytest.raises(ValueError, match="JAXOU_BACKEND must be one of auto, portable"):
        library.load.__wrapped__()


def test_kernels_built_for_a_newer_jaxlib_are_left_alone(monkeypatch):
    monkeypatch.setattr(jaxlib.version, "__version__", "0.7.10")
    monkeypatch.setenv("JAXOU_BACKEND", "")
    assert "and this is 0.7.10" in library.load.__wrapped__().obstacle
    monkeypatch.setenv("JAXOU_BACKEND", "native")
    with pytest.raises(ImportError, match="JAXOU_BACKEND=native cannot be used"):
        library.load.__wrapped__()


def test_kernels_that_xla_rejects_leave_jax_running():
    """This handler claims the version 0.0 of XLA's interface, which no supported jaxlib accepts."""
    code = """
import ctypes, warnings, jax
word = ctypes.POINTER(ctypes.c_void_p)

@ctypes.CFUNCTYPE(ctypes.c_void_p, word)
def ancient(frame):
    extension = ctypes.cast(frame[1], word)
    ctypes.cast(extension[3], word)[3] = 0  # the two version numbers in the metadata

capsule = jax.ffi.pycapsule(ancient)
jax.ffi.pycapsule = lambda handler: capsule
import jaxou
jax.config.update("jax_num_cpu_devices", 2)  # which fails once XLA has started
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    print(jax.numpy.ones(3).sum(), *jaxou.OUProcess([[2]], 1).green(0)[0], caught[0].message)
"""
    result = run(code, JAXOU_BACKEND="")
    assert result.stdout.startswith("3.0 1.0 jaxou is using its slower portable"), result.stderr
    assert "built for jaxlib" in result.stdout
    assert "--no-build-isolation" in result.stdout


@pytest.mark.slow
def test_a_checkout_with_changed_sources_warns_once_and_gives_the_same_answer(tmp_path, root):
    shutil.copytree(root / "jaxou", tmp_path / "jaxou")
    (tmp_path / "jaxou" / "native" / "core" / "new.h").write_text("")
    code = """
import jax, jaxou, warnings
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    print(jaxou.solve_lyapunov([[2]], [[1]], method="doubling").item())
    jax.jit(lambda a: jaxou.solve_lyapunov(a, a, method="doubling")).lower(jax.numpy.eye(2))
print(*(warning.message for warning in caught), sep="\\n")
"""
    result = run(code, cwd=tmp_path, JAXOU_BACKEND="")
    value, warning = result.stdout.splitlines()
    assert float(value) == 0.25
    assert "sources have changed" in warning
    assert "install GCC or Clang" in warning


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="it pins a process to cores")
def test_the_bits_do_not_depend_on_the_number_of_threads():
    code = """
import hashlib, os
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{}])
import numpy as np, jaxou
rng = np.random.default_rng(0)
for N, count, method in [(3, 9999, "auto"), (12, 999, "auto"), (150, 3, "schur"), (300, 1, "auto")]:
    a, q = rng.normal(size=(2, count, N, N)) / np.sqrt(N)
    x = jaxou.solve_lyapunov(a + 1.2 * np.eye(N), q * 1e-300, method=method)
    print(hashlib.sha256(np.asarray(x)).hexdigest())
"""
    one, several = (run(code.format(cores)) for cores in (1, 4))
    assert len(one.stdout.split()) == 4, one.stderr
    assert one.stdout == several.stdout


def test_a_limit_on_scipys_threads_during_a_call_holds_and_ends():
    code = """
import time, jax, numpy as np, jaxou, threadpoolctl
counts = lambda: [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
threadpoolctl.threadpool_limits(2)
before = counts()
a = np.random.default_rng(0).normal(size=(40, 100, 100)) / 20 + np.eye(100)
x = jax.jit(lambda a: jaxou.solve_lyapunov(a, a, method="schur"))(a)
time.sleep(0.05)
with threadpoolctl.threadpool_limits(1):
    x.block_until_ready()
    assert set(counts()) == {1}
assert counts() == before
"""
    result = run(code, OPENBLAS_NUM_THREADS="2")
    assert result.returncode == 0, result.stderr


def test_no_more_callers_are_in_blas_than_it_has_room_for():
    code = """
import ctypes, time
from concurrent.futures import ThreadPoolExecutor
import numpy as np, jaxou
from jaxou.native import blas
from jaxou.native.cpu import library
assert 1 <= blas.find().most_callers <= 1024
kind, inside, crowds = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 13), [], []

@kind
def gemm(*arguments):
    inside.append(0)
    time.sleep(0.001)
    crowds.append(len(inside))
    kind(blas.find().addresses["dgemm"])(*arguments)
    inside.pop()

library.loaded().jaxou_link(b"dgemm", gemm)
library.loaded().jaxou_limit_blas_callers(1)
a = np.broadcast_to(np.eye(40) + 0.01, (4, 40, 40))
with ThreadPoolExecutor(4) as pool:
    for x in pool.map(lambda _: jaxou.solve_lyapunov(a, 2 * a), range(4)):
        assert abs(np.asarray(x) - np.eye(40)).max() < 1e-12
assert max(crowds) == 1
"""
    result = run(code)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(
    "call",
    [
        'large.entropy_production(method="kronecker")',
        'jaxou.solve_lyapunov(B, D, method="kronecker", full_output=True)',
    ],
)
def test_ctrl_c_stops_a_large_batch_and_leaves_the_solver_usable(call):
    """Uninterrupted, the batch would take many minutes, and the next call would wait for it."""
    code = f"""
import faulthandler, os, signal, threading
faulthandler.dump_traceback_later(120, exit=True)
import jax, numpy as np, jaxou
signal.signal(signal.SIGINT, signal.default_int_handler)
large = jaxou.SpinChain(70, np.linspace(0.1, 0.4, 1000), 0.5)
B, D = jax.block_until_ready((large.B, large.D))
wait = jaxou.base.interrupts.wait_for

def interrupted(result):
    jaxou.base.interrupts.wait_for, interrupted.result = wait, result
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    wait(result)

jaxou.base.interrupts.wait_for = interrupted
try:
    {call}
except KeyboardInterrupt:
    print(jaxou.OUProcess([[2, -1], [-1, 2]], np.diag([10, 1])).entropy_production().round(9))
try:
    interrupted.result.block_until_ready()
except jax.errors.JaxRuntimeError as error:
    print(error)
"""
    result = run(code)
    assert result.stdout.startswith("2.025"), result.stderr
    assert "interrupted by Ctrl-C" in result.stdout


def test_many_kernels_at_once_neither_hang_nor_keep_scipy_on_one_thread():
    code = """
import faulthandler
faulthandler.dump_traceback_later(200, exit=True)
from concurrent.futures import ThreadPoolExecutor
import jax, numpy as np, jaxou, threadpoolctl
before = threadpoolctl.threadpool_info()
a = np.random.default_rng(0).normal(size=(8, 4, 40, 40)) / 7 + 2 * np.eye(40)
solve = jax.jit(lambda a: [jaxou.solve_lyapunov(part, part) for part in a])
with ThreadPoolExecutor(4) as pool:
    results = list(pool.map(lambda _: np.array(solve(a)), range(40)))
assert all((x == results[0]).all() for x in results)
assert threadpoolctl.threadpool_info() == before
"""
    result = run(code)
    assert result.returncode == 0, result.stderr
