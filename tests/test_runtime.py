import pytest

from interpreter import run


def test_import_turns_on_float64_and_loads_nothing_heavy():
    heavy = "{'xarray', 'pandas', 'matplotlib', 'zarr', 'dask', 'h5py', 'pydantic', 'optax'}"
    result = run(
        f"import sys, jax, jaxou; print(jax.numpy.ones(1).dtype, {heavy} & {{*sys.modules}})"
    )
    assert result.stdout.split() == ["float64", "set()"], result.stderr


@pytest.mark.slow
def test_jax_enable_x64_is_respected():
    code = """
import jaxou
ds = jaxou.sweep(jaxou.SpinChain, {"N": [2, 3], "K": 0.5, "V": 1})
phi = jaxou.OUProcess([[2, -1], [-1, 2]], [[10, 0], [0, 1]]).entropy_production(method="doubling")
print(phi.dtype, ds.entropy_production.dtype, f"{phi:.4f} {float(ds.entropy_production[0]):.4f}")
"""
    result = run(code, JAX_ENABLE_X64="0")
    assert result.stdout.split() == ["float32", "float32", "2.0250", "0.5000"], result.stderr


@pytest.mark.parametrize("module", ["jax", "jaxlib.version"])
def test_the_miscompiling_release_is_refused(module):
    result = run(f"import jax, jaxlib.version; {module}.__version__ = '0.10.2'; import jaxou")
    assert result.returncode == 1
    assert "miscompiles large batches" in result.stderr


def test_a_deadlocking_release_is_warned_of():
    result = run("import jax, jaxlib.version; jaxlib.version.__version__ = '0.10.1'; import jaxou")
    assert "RuntimeWarning: jaxlib 0.10.1 can hang" in result.stderr


def test_the_installed_jax_survives_several_lapack_calls_at_once():
    code = """
import faulthandler, os
faulthandler.dump_traceback_later(120, exit=True)
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, jax.numpy as jnp
x = jax.random.normal(jax.random.key(0), (4, 40, 64, 64))
invert = jax.jit(lambda x: [jnp.linalg.inv(jnp.sin(batch @ x[0, 0])) for batch in x])
for _ in range(30):
    jax.block_until_ready(invert(x))
"""
    result = run(code, XLA_FLAGS="")
    assert result.returncode == 0, result.stderr
