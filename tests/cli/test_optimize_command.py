"""`jaxou optimize` with specs that free other parameters than temperatures, or a user's model."""

import numpy as np
import pytest
import xarray

from commands import jaxou

RING = """model = "SpinRing"
goal = "max"
[grid]
N = 4
[start]
K = 0.1
V = 0
[bounds]
K = [0, 0.4]
V = { lower = -0.1, upper = 0.7 }
"""

MODEL = """import jax.numpy as jnp
import jaxou

def beads(T, k=1.0):
    return jaxou.OUProcess(jnp.array([[1 + k, -k], [-k, 1 + k]]), jnp.diag(T))

def stiffness(p):
    return -p.B[0, 1]
"""


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_spin_model(tmp_path):
    (tmp_path / "ring.toml").write_text(RING)
    assert jaxou("optimize", "ring.toml").exit_code == 0
    result = xarray.load_dataset("ring.nc")
    assert (result.K, result.V) == (0.4, 0.7)
    assert result.entropy_production == pytest.approx(8 * 0.4**2 * 0.7**2)
    assert "already holds" in jaxou("optimize", "ring.toml").output
    (tmp_path / "ring.toml").write_text(RING.replace("0.7", "0.8"))
    assert "its bounds differs" in jaxou("optimize", "ring.toml").output


@pytest.mark.slow
def test_the_front_of_the_spec_in_sweeps(root):
    assert jaxou("optimize", root / "sweeps" / "fastest-relaxation.toml").exit_code == 0
    result = xarray.load_dataset("fastest-relaxation.nc")
    times = result.relaxation_time.sel(entropy_production_limit=[1, 10, 100], method="nearest")
    np.testing.assert_allclose(times, [0.459258164, 0.362962963, 0.265993246], atol=1e-9)


@pytest.mark.parametrize(
    "tables",
    [
        "[grid]\nT = [1, 10]\n[start]\nk = 0\n[constraints]\nstiffness = { lower = 0, upper = 1 }",
        "[grid]\nT = [2, 3]\nlower = 1\nupper = 10",
    ],
)
@pytest.mark.slow
def test_a_user_s_model(tmp_path, tables):
    """Φ = k² (T₁ − T₂)² / (2 (1 + k) T₁ T₂)."""
    (tmp_path / "own.py").write_text(MODEL)
    (tmp_path / "own.toml").write_text(f'goal = "max"\n{tables}')
    command = "optimize", "own.toml", "--model", "own.py:beads"
    assert jaxou(*command).exit_code == 0
    assert xarray.load_dataset("own.nc").entropy_production == pytest.approx(81 / 40)
    (tmp_path / "own.py").write_text(MODEL.replace("1 + k", "2 + k"))
    assert "its model file differs" in jaxou(*command).output


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("N = 4", "N = [4, 6]", "grid.N must be one value"),
        ("N = 4", "", "SpinRing needs N"),
        ("N = 4", "N = 4\nV = 1", "cannot be under [start] too"),
        ("V = 0", "W = 0", "unknown key 'start.W'"),
        ("lower", "least", "unknown key of bounds.V"),
        ("[0, 0.4]", '"open"', "bounds.K must be a number"),
        ("[bounds]", "[constraints]", "unknown constraint 'K'"),
        ('goal = "max"', "pinned = [0]", "give equal bounds"),
    ],
)
def test_faults_are_named(tmp_path, old, new, message):
    (tmp_path / "ring.toml").write_text(RING.replace(old, new))
    result = jaxou("optimize", "ring.toml")
    assert result.exit_code == 2
    assert message in result.output
