import csv
import json

import numpy as np
import pandas
import pytest
import xarray

import oracles
from commands import jaxou


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "B.csv").write_text(",=cmd(),$x\n=cmd(),2,-1\n$x,-1,2\n")
    (tmp_path / "D.txt").write_text("10 1\n")
    return tmp_path


def strict_json(result):
    return json.loads(result.stdout, parse_constant=pytest.fail)


def test_analyze_prints_and_saves(folder):
    saving = ["--save-covariance", "S.csv", "--save-irreversibility", "Q.npy", "--plot", "a.png"]
    result = jaxou("analyze", "B.csv", "D.txt", *saving)
    assert result.exit_code == 0
    assert "entropy production Φ  2.025\n" in result.stdout
    rows = [*csv.reader((folder / "S.csv").read_text().splitlines())]
    assert (rows[0], rows[1][0]) == (["", "'=cmd()", "$x"], "'=cmd()")
    assert float(rows[1][1]) == pytest.approx(71 / 12)
    assert np.load("Q.npy")[0, 1] == pytest.approx(9 / 4)
    assert (folder / "a.png").stat().st_size > 10_000
    assert "S.csv exists" in jaxou("analyze", "B.csv", "D.txt", *saving).stderr


def test_analyze_as_json_in_other_conventions():
    B = np.array([[2, 0.5], [-1, 3]])
    np.savetxt("J.txt", -B.T)
    report = strict_json(
        jaxou("analyze", "J.txt", "D.txt", "--jacobian", "--transposed", "--sigma", "--json")
    )
    expected = oracles.definitions(B, np.diag([5, 0.5]))
    for name in ("entropy_production", "typical_fdr", "asymmetry_index", "spectral_gap"):
        assert report[name] == pytest.approx(expected[name], rel=1e-12)
    assert (report["stable"], report["is_reversible"]) == (True, False)
    assert report["residual"] < 1e-14
    unstable = jaxou("analyze", "J.txt", "D.txt")
    assert unstable.exit_code == 1
    assert "use --jacobian" in unstable.stdout


@pytest.mark.slow
def test_analyze_a_stack_with_failures_and_an_infinite_phi():
    np.savez("all.npz", B=[[[0, -1], [3, 0.5]], -np.eye(2), np.nan * np.eye(2)], D=[0, 1])
    report = strict_json(jaxou("analyze", "all.npz", "all.npz", "--json"))
    assert [item["entropy_production"] for item in report["items"]] == ["Infinity", None, None]
    assert report["items"][0]["notes"] == {"asymmetry_index": "SINGULAR_NOISE"}
    assert report["failed"] == [[1], [2]]
    text = jaxou("analyze", "all.npz", "all.npz", "--parity", "1,-1", "--plot", "stack.png").stdout
    assert "failed for [1]: B is unstable" in text
    assert text.splitlines()[2].split()[:3] == ["[0]", "yes", "yes"]


@pytest.mark.slow
def test_analyze_the_fmri_fits(outside_data):
    fits = outside_data / "fmri" / "fits.npz"
    options = ["--jacobian", "--transposed", "--sigma", "--json"]
    report = strict_json(jaxou("analyze", f"{fits}:J", f"{fits}:Sigma", *options))
    assert (len(report["items"]), report["failed"]) == (20, [])
    assert report["items"][0]["entropy_production"] == pytest.approx(0.631778629148, abs=1e-12)


@pytest.mark.slow
def test_the_shipped_optimisations(root, folder):
    assert "2.927613678" in jaxou("optimize", root / "sweeps/rc-minimum.toml").stdout
    assert "already holds" in jaxou("optimize", root / "sweeps/rc-minimum.toml").stdout
    assert (
        "different result"
        in jaxou("optimize", root / "sweeps/rl-maximum.toml", "-o", "rc-minimum.nc").stderr
    )
    assert jaxou("optimize", root / "sweeps/rl-maximum.toml").exit_code == 0
    ds = xarray.load_dataset("rl-maximum.nc")
    assert ds.is_global.all()
    assert ds.entropy_production.sel(N=4).item() == pytest.approx(3.22079051)
    (folder / "none.toml").write_text('model = "RLNetwork"\npinned = [0, 2]\n[grid]\nT = [1, 1, 2]')
    result = jaxou("optimize", "none.toml")
    assert (result.exit_code, "there is no minimum" in result.stdout) == (1, True)


def test_dry_run_store_export_and_plot(folder):
    (folder / "a.toml").write_text(
        'model = "SpinRing"\nobservables = ["entropy_production", "spectrum"]\nmemory = "2 kB"\n'
        "[grid]\nN = 3\nK = [0.1, 0.3, 0.6]\nV = [1, 2, 3]"
    )
    lines = jaxou("sweep", "a.toml", "--dry-run").stdout.splitlines()
    assert lines[:2] == ["SpinRing: 9 points (3 K × 3 V)", "result: 513 B before compression"]
    assert not [*folder.glob("a.[nzp]*")]
    assert "max 3.73846       at K=0.3, V=3" in jaxou("sweep", "a.toml", "-o", "a.zarr").stdout
    for name in ("a.nc", "b.csv"):
        assert jaxou("export", "a.zarr", name).exit_code == 0
    xarray.testing.assert_equal(xarray.load_dataset("a.nc"), xarray.open_zarr("a.zarr"))
    table = pandas.read_csv("b.csv").set_index(["K", "V"])
    assert table.loc[(0.3, 2), "entropy_production"] == pytest.approx(oracles.ring_phi(3, 0.3, 2))
    assert table.loc[(0.6, 1), ["status", "Re spectrum[1]"]].tolist() == [
        "UNSTABLE",
        pytest.approx(-0.2),
    ]
    assert jaxou("plot", "a.zarr", "-o", "b.svg", "-x", "K", "--at", "V=2").exit_code == 0
    assert "Did you mean 'K'" in jaxou("plot", "a.nc", "-x", "k").stderr
    assert "not a result of jaxou" in jaxou("plot", "B.csv").stderr
