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
        library.backend.__wrapped__()


def test_kernels_built_for_a_newer_jaxlib_are_left_alone(monkeypatch):
    monkeypatch.setattr(jaxlib.version, "__version__", "0.7.10")
    monkeypatch.setenv("JAXOU_BACKEND", "")
    assert "and this is 0.7.10" in library.backend.__wrapped__().obstacle
    monkeypatch.setenv("JAXOU_BACKEND", "native")
    with pytest.raises(ImportError, match="JAXOU_BACKEND=native cannot be used"):
        library.backend.__wrapped__()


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
