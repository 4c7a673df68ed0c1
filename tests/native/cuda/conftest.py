import re
from functools import partial

import jax
import numpy as np
import pytest

from jaxou.native.cuda import loader


@pytest.fixture
def use(monkeypatch):
    """Makes the CPU's programs go through a loader of CUDA kernels, or through none."""

    def use(chosen):
        monkeypatch.setattr(loader, "for_platform", lambda platform: chosen)
        jax.clear_caches()

    yield use
    jax.clear_caches()


@pytest.fixture
def launch():
    pytest.importorskip("warp", reason="the CUDA kernels need warp-lang, from the extra cuda13")
    from jaxou.native.cuda import launch

    return launch


@pytest.fixture
def emulated(launch, use, monkeypatch):
    """Gives a function's results from the emulated kernels, with any of `launch.LaunchSettings`."""
    settings = launch.LaunchSettings

    def emulated(function, *arguments, **changes):
        monkeypatch.setattr(launch, "LaunchSettings", lambda **given: settings(**given | changes))
        use(loader.Loader(jax.devices("cpu"), insist=True))
        compiled = jax.jit(partial(function)).lower(*arguments)
        on_cpu = {*re.findall(r'@jaxou_kernel.*?name = "(\w+)"', compiled.as_text())}
        assert on_cpu <= {"cholesky", "wide_product"}, "those alone have no CUDA kernel"
        return jax.tree.map(np.asarray, compiled.compile()(*arguments))

    return emulated


@pytest.fixture
def native(use):
    def native(function, *arguments):
        use(None)
        return jax.tree.map(np.asarray, jax.jit(partial(function))(*arguments))

    return native
