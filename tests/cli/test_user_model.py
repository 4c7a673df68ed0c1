"""`jaxou sweep --model FILE.py:NAME`."""

import numpy as np
import pytest
import xarray

from commands import jaxou

MODEL = """
import jax.numpy as jnp
import jaxou

def rotors(L, kind, T, seed):
    w = {"slow": 1.0, "fast": 2.0}[kind] * seed.astype(float)
    return jaxou.OUProcess(jnp.kron(jnp.eye(L), jnp.array([[1.0, w], [-w, 1.0]])), T)

def total(p):
    return jnp.trace(p.covariance())
"""
SPEC = """
observables = ["entropy_production", "total"]
average = "seed"
[grid]
L = { start = 1, stop = 2 }
kind = "fast"
T = [1.0, 3.0]
seed = { start = 1, stop = 3 }
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)  # so that the path is put back
    (tmp_path / "lab.py").write_text(MODEL)
    (tmp_path / "run.toml").write_text(SPEC)
    return tmp_path


def test_a_spec_runs_with_a_user_s_model_and_notices_an_edit(folder):
    command = "sweep", "run.toml", "--model", "lab.py:rotors"
    assert "a mean of 3 draws, over seed" in jaxou(*command).stdout
    ds = xarray.load_dataset("run.nc")
    np.testing.assert_allclose(ds.entropy_production, 8 * 14 / 3 * np.array([[1, 1], [2, 2]]))
    np.testing.assert_allclose(ds.total, [[2, 6], [4, 12]])
    assert jaxou("export", "run.nc", "run.csv").exit_code == 0
    assert "already holds" in jaxou(*command).stdout
    (folder / "lab.py").write_text(MODEL.replace('"slow": 1.0', '"slow": 0.5'))
    assert "the file of its model has changed" in jaxou(*command).stderr


def test_a_spec_alone_runs_no_code(folder):
    (folder / "lab.py").write_text("open('ran', 'w')")
    (folder / "run.toml").write_text(f'model = "lab.py:rotors"{SPEC}')
    assert "pass --model FILE.py:NAME" in jaxou("sweep", "run.toml").stderr
    assert not (folder / "ran").exists()


@pytest.mark.parametrize(
    ("reference", "more", "message"),
    [
        ("lab.py", "", "--model needs FILE.py:NAME"),
        ("absent.py:f", "", "absent.py: No such file"),
        ("lab.py:rotor", "", "Did you mean 'rotors'"),
        ("lab.py:rotors", "1 / 0", "lab.py, line 11: ZeroDivisionError"),
        ("lab.py:total", "", "unknown parameter of total 'L'"),
    ],
)
def test_faults_are_named(folder, reference, more, message):
    (folder / "lab.py").write_text(MODEL + more)
    result = jaxou("sweep", "run.toml", "--model", reference)
    assert (result.exit_code, message in result.stderr) == (2, True), result.stderr
