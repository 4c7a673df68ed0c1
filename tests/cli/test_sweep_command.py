import jax
import numpy as np
import pytest
import xarray
from PIL import Image

import oracles
from commands import jaxou

SPEC = 'model = "SpinRing"\n[grid]\nN = 4\nK = [0.3, 0.5, 0.6]\nV = [1, 2]\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "run.toml").write_text(SPEC)
    return tmp_path


def test_a_run_saves_summarises_and_plots(folder):
    result = jaxou("sweep", "run.toml")
    assert result.exit_code == 0
    for part in ["6 points", "failed: 2 UNSTABLE", "at K=0.5, V=2", " s on cpu", "run.png"]:
        assert part in result.stdout
    ds = xarray.load_dataset("run.nc")
    assert ds.entropy_production.sel(K=0.5, V=2).item() == pytest.approx(8)
    with Image.open("run.png") as image:
        assert len(image.getcolors(10**6)) > 20
    assert ds.attrs["spec_file"] == SPEC
    assert sorted(path.name for path in folder.iterdir()) == ["run.nc", "run.png", "run.toml"]


def test_a_different_result_is_never_overwritten_unasked(folder):
    jaxou("sweep", "run.toml", "-o", "out/a.nc")
    saved = (folder / "out/a.nc").read_bytes()
    assert "already holds this sweep" in jaxou("sweep", "run.toml", "-o", "out/a.nc").stdout
    (folder / "run.toml").write_text(SPEC.replace("0.3", "0.2"))
    refused = jaxou("sweep", "run.toml", "-o", "out/a.nc")
    assert refused.exit_code == 2
    assert "K is 0.3, 0.5, 0.6 there, and 0.2, 0.5, 0.6 here" in refused.stderr
    assert "--force" in refused.stderr
    assert (folder / "out/a.nc").read_bytes() == saved
    assert jaxou("sweep", "run.toml", "-o", "out/a.nc", "--force").exit_code == 0
    assert xarray.load_dataset("out/a.nc").K[0] == 0.2


@pytest.mark.parametrize("name", ["run.nc", "run.png"])
def test_someone_else_s_file_is_kept(folder, name):
    (folder / name).write_text("mine")
    assert f"{name} exists" in jaxou("sweep", "run.toml").stderr
    assert (folder / name).read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.toml"], "absent.toml: No such file"),
        (["bad.toml"], "bad.toml: unknown key 'grid.k' for SpinRing. Did you mean 'K'?"),
        (["run.toml", "-o", "run.toml"], "must end in .nc"),
        (["run.toml", "-o", "run.toml/a.nc"], "run.toml"),
    ],
)
def test_a_fault_is_one_line(folder, arguments, message):
    (folder / "bad.toml").write_text(SPEC.replace("K =", "k ="))
    result = jaxou("sweep", *arguments)
    assert result.exit_code == 2
    (line,) = result.stderr.splitlines()
    assert message in line


@pytest.mark.slow
def test_the_million_point_sweep(root):
    assert "1,051,687 points" in jaxou("sweep", root / "sweeps" / "chain.toml").stdout
    ds = xarray.load_dataset("chain.nc")
    assert not ds.status.any()
    K, V = ds.K.values[:, None], ds.V.values
    np.testing.assert_allclose(ds.entropy_production.sel(N=4), oracles.chain_phi(4, K, V), 1e-12)
    np.testing.assert_allclose(ds.d_entropy_production_d_V.sel(N=2), 4 * K**2 * V, 1e-12)
    phi = ds.entropy_production.sel(N=128, K=0.5, V=1).item()
    assert phi == pytest.approx(oracles.chain_phi_one_way(128, 0.5), rel=1e-12)


@pytest.mark.parametrize("kind", ["RL", "RC"])
@pytest.mark.slow
def test_the_shipped_network_specs(root, kind):
    assert "failed: none" in jaxou("sweep", root / "sweeps" / f"{kind.lower()}.toml").stdout
    phi = xarray.load_dataset(f"{kind.lower()}.nc").entropy_production.sel(N=40)[0].item()
    T = np.linspace(1, 10 if kind == "RL" else 1.1, 41)
    assert phi == pytest.approx(oracles.stationary(*oracles.network_matrices(kind, T))[2], rel=1e-7)


def test_info():
    lines = dict(line.split(maxsplit=1) for line in jaxou("info").stdout.splitlines())
    assert (lines["jax"], lines["precision"]) == (jax.__version__, "float64")
    assert "cpu" in lines["devices"]
