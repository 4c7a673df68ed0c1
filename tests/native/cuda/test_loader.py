"""The first use of a CUDA kernel: its trial, and what happens if anything is amiss."""

import importlib.metadata
import types
import warnings

import jax
import numpy as np
import pytest

import jaxou
from jaxou.native.cuda import loader
from jaxou.native.task import UNSETTLED

from interpreter import run

BEADS = np.array([[2.0, -1], [-1, 2]]), np.diag([10.0, 1])


def solve_twice():
    for count in (1, 2):
        S = jaxou.solve_lyapunov(BEADS[0], [2 * BEADS[1]] * count)
        assert S[0, 0, 0] == pytest.approx(71 / 12, rel=1e-14)


def missing_warp(monkeypatch, request):
    def version(name):
        raise importlib.metadata.PackageNotFoundError(name)

    monkeypatch.setattr(importlib.metadata, "version", version)
    return 'warp-lang is missing; install jaxou with the extra "cuda13"'


def untested_warp(monkeypatch, request):
    monkeypatch.setattr(importlib.metadata, "version", lambda name: "1.21.0")
    return "have not been tested with warp-lang 1.21.0"


def no_barriers(monkeypatch, request):
    launch = request.getfixturevalue("launch")
    settings = launch.LaunchSettings
    preamble = "#undef WP_TILE_SYNC\n#define WP_TILE_SYNC()"
    monkeypatch.setattr(
        launch, "LaunchSettings", lambda **given: settings(**given, preamble=preamble)
    )
    return "in a trial of its kernel 'solve' on the cpu, .* differ"


def slightly_wrong(monkeypatch, request):
    request.getfixturevalue("launch")
    from jaxou.native.cuda import program

    def run(*arguments, right=program.run):
        value, *others = right(*arguments)
        return [value * (1 + 1e-8), *others]

    monkeypatch.setattr(program, "run", run)
    return "a result differs from the CPU's by 1.0e-08"


def passing_all_on(monkeypatch, request):
    request.getfixturevalue("launch")
    from jaxou.native.cuda import program

    def launch(*arguments, right=program.launch):
        value, status, residual = right(*arguments)
        return value, jax.numpy.full_like(status, UNSETTLED), residual

    monkeypatch.setattr(program, "launch", launch)
    return "it passes on items that it should solve itself"


def no_compiling(monkeypatch, request):
    def load(self, devices):
        raise OSError("no space left on device")

    monkeypatch.setattr(request.getfixturevalue("launch").Compiled, "load", load)
    return r"its kernel 'solve' failed \(OSError: no space left on device\)"


def old_driver(monkeypatch, request):
    launch = request.getfixturevalue("launch")
    launch.start(emulated=True)
    monkeypatch.setattr(launch.wp, "get_cuda_driver_version", lambda: (12, 4))
    monkeypatch.setattr(launch.wp, "is_cuda_available", lambda: False)
    gpu = types.SimpleNamespace(platform="gpu")
    monkeypatch.setattr(jax, "devices", lambda backend=None: [gpu])
    return "the driver supports only CUDA 12.4, and Warp needs 13"


FAULTS = [
    missing_warp,
    untested_warp,
    no_barriers,
    slightly_wrong,
    passing_all_on,
    no_compiling,
    old_driver,
]


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_once_and_the_answer_is_right(fault, use, monkeypatch, request):
    cause = fault(monkeypatch, request)
    chosen = loader.Loader(jax.devices("cpu"), insist=False)
    use(chosen)
    with pytest.warns(RuntimeWarning, match=f"portable code on the GPU, since .*{cause}") as caught:
        solve_twice()
    assert len(caught) == 1
    assert str(chosen) == f"portable ({chosen.obstacle})"


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_an_error_if_the_kernels_were_asked_for(fault, use, monkeypatch, request):
    cause = fault(monkeypatch, request)
    use(loader.Loader(jax.devices("cpu"), insist=True))
    for _ in range(2):
        with pytest.raises(RuntimeError, match=f"cannot be used: .*{cause}"):
            solve_twice()


def test_a_program_for_a_gpu_falls_back_on_the_portable_code(use, monkeypatch, request):
    missing_warp(monkeypatch, request)
    use(loader.Loader(jax.devices("cpu"), insist=False))
    traced = jax.jit(lambda T: jaxou.RLNetwork(T).entropy_production()).trace(np.ones(5))
    with pytest.warns(RuntimeWarning, match="warp-lang is missing"):
        assert "custom_call @jaxou" not in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_what_has_no_kernel_needs_no_warp(use, monkeypatch, request):
    missing_warp(monkeypatch, request)
    use(loader.Loader(jax.devices("cpu"), insist=True))
    with warnings.catch_warnings(action="error"):
        assert jaxou.solve_lyapunov([[1 + 1j]], [[1]]).item() == pytest.approx(0.5)
        assert jaxou.solve_lyapunov(np.eye(70), np.eye(70))[0, 0] == pytest.approx(0.5)
        assert jaxou.solve_lyapunov([[1]], [[1]], method="schur").item() == pytest.approx(0.5)


def test_an_export_holds_no_kernel(use, monkeypatch, request):
    missing_warp(monkeypatch, request)
    use(loader.Loader(jax.devices("cpu"), insist=True))
    phi = jax.jit(lambda T: jaxou.RLNetwork(T).entropy_production())
    assert "@jaxou" not in jax.export.export(phi, platforms=["cuda"])(np.ones(5)).mlir_module()


def test_asking_for_cuda_without_a_gpu():
    result = run("import jaxou; jaxou.solve_lyapunov([[1]], [[1]])", JAXOU_BACKEND="cuda")
    assert "JAXOU_BACKEND=cuda cannot be used: JAX sees no NVIDIA GPU" in result.stderr


def test_warp_is_imported_late_and_says_nothing(launch, tmp_path):
    code = """
import sys, warnings, jaxou
from jaxou.cli.info import info
warnings.simplefilter("ignore", ResourceWarning)  # as by default
assert "warp" not in sys.modules
assert jaxou.solve_lyapunov([[1, 0], [0, -2]], [[1, 0], [0, 1]])[1, 1] == -0.25
print("solved")
info()
"""
    result = run(code, JAXOU_BACKEND="emulated", WARP_CACHE_PATH=str(tmp_path))
    assert result.stderr == ""
    assert result.stdout.startswith("solved\njaxou ")
    assert "back end   emulated CUDA (Warp 1.20" in result.stdout
    assert len([*tmp_path.rglob("*jaxou_solve*.o")]) == 2  # for the ordinary and the hard items


@pytest.mark.slow
def test_jax_s_cache_on_disk_does_not_confuse_the_launches(launch, tmp_path):
    """Warp numbers the launches of a process as it meets them, and a program holds the numbers."""
    code = """
import jax, numpy as np, jaxou
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
for count in {}:
    x = jaxou.solve_lyapunov(np.tile(np.eye(2), (count, 1, 1)), np.eye(2))
    assert (np.asarray(x) == np.eye(2) / 2).all()
"""
    for counts in ([3, 300], [300, 3], [3, 300]):
        settings = {"JAXOU_BACKEND": "emulated", "JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
        result = run(code.format(counts), **settings)
        assert result.returncode == 0, result.stderr
    assert any(tmp_path.iterdir())
