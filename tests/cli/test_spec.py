import numpy as np
import pytest

from jaxou.cli.spec import SweepSpec

CHAIN = 'model = "SpinChain"\n[grid]\nN = 4\nV = 1\n'
NETWORK = 'model = "RLNetwork"\n[grid]\nN = 4\n'
BATHS = 'model = "BathSystem"\n[grid]\ncoupling = [[1, 0], [0, 1]]\nT = [10, 1]\n'


@pytest.fixture
def plan(tmp_path):
    def plan(text, encoding="utf-8"):
        (tmp_path / "spec.toml").write_bytes(text.encode(encoding))
        return SweepSpec.read(tmp_path / "spec.toml").plan()

    return plan


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("[0.1, 1]", [0.1, 1]),
        ("{start = 0, stop = 0.3, step = 0.1}", [0, 0.1, 0.2, 0.3]),
        ("{start = 0.3, stop = -0.1, step = -0.15}", [0.3, 0.15, 0]),
        ("{start = -0.3, stop = 0.3, num = 7}", [-0.3, -0.2, -0.1, 0, 0.1, 0.2, 0.3]),
        ('{start = 1e-20, stop = 1, num = 3, spacing = "log"}', [1e-20, 1e-10, 1]),
    ],
)
def test_ranges_hit_the_decimals_that_were_meant(plan, text, expected):
    np.testing.assert_array_equal(plan(f"{CHAIN}K = {text}").grid.axes["K"], expected)


def test_sizes_on_a_log_scale_are_whole_and_distinct(plan):
    text = CHAIN.replace("N = 4", 'N = {start = 1, stop = 4, num = 9, spacing = "log"}')
    assert plan(text + "K = 0.1").grid.sizes == [1, 2, 3, 4]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_a_spec_saved_on_windows(plan, encoding, newline):
    text = f"# après Godrèche\n{CHAIN}K = [0.1, 0.2]\n".replace("\n", newline)
    assert plan(text, encoding).size == 2


@pytest.mark.parametrize(("name", "points"), [("chain", 127 * 91 * 91), ("ring", 127 * 51 * 41)])
def test_the_shipped_spin_specs(root, name, points):
    assert SweepSpec.read(root / "sweeps" / f"{name}.toml").plan().size == points


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("model = ", "not valid TOML"),
        ("[grid]", "'model' is missing"),
        ('modle = "SpinChain"\n[grid]', "unknown key 'modle'. Did you mean 'model'"),
        ('model = "chain"\n[grid]', "Did you mean 'SpinChain'"),
        ('model = "os.system"\n[grid]', "unknown model"),
        ("model = 3\n[grid]", "model: it should be a valid string, not 3"),
        (f"K = 1\n{CHAIN}", r"Put it under \[grid\]"),
        (f"{CHAIN}K = 1\ngradients = ['K']", r"Move it above the line \[grid\]"),
        (f"{CHAIN}k = 1", "unknown key 'grid.k' for SpinChain. Did you mean 'K'"),
        (CHAIN, "needs K"),
        (BATHS, "needs stiffness"),
        (f"{BATHS}stiffness = [[2, -1], [2]]", "stiffness must be a rectangular array"),
        (f"{BATHS}stiffness = [2, 1]", "stiffness must be a number, one matrix or a stack"),
        (f"{BATHS}stiffness = [[2, '1'], [1, 2]]", "grid.stiffness must be a finite number"),
        ('goal = "min"\n' + NETWORK, "a spec for `jaxou optimize`"),
        (f"{CHAIN}K = '0.3'", "grid.K must be a finite number"),
        (f"{CHAIN}K = [true]", "grid.K must be a finite number"),
        (f"{CHAIN}K = nan", "grid.K must be a finite number"),
        (f"{CHAIN}K = {{start = 0, stop = 1}}", "grid.K: a range needs num or step"),
        (f"{CHAIN}K = {{start = 0, stpo = 1}}", "'grid.K.stpo'. Did you mean 'stop'"),
        (f"{CHAIN}K = {{start = 0, stop = 1, num = 0}}", "grid.K.num: it should be greater"),
        (f"{CHAIN}K = {{start = 1, stop = 0, step = 1}}", "grid.K: a step of 1 does not lead"),
        (f"{CHAIN}K = {{start = 0, stop = 1, step = 1e-300}}", "grid.K: the range has more"),
        (f"{CHAIN}K = {{start = 0, stop = 1, num = 3, spacing = 'log'}}", "same sign"),
        (f"observables = ['entropy_prod']\n{CHAIN}K = 1", "Did you mean 'entropy_production'"),
        (f"{NETWORK}T = 'linear'", "grid.T must be a list of temperatures, a profile"),
        (f"{NETWORK}T = {{profile = 'linaer'}}", "grid.T.profile 'linaer'. Did you mean 'linear'"),
        (f"{NETWORK}T = {{profile = 'linear', left = 1}}", "'grid.T.right' is missing"),
        (f"{NETWORK}T = [{{profile = 'uniform', vlaue = 1}}]", r"T\[0\].vlaue'. Did you mean"),
        (f"{NETWORK}T = {{profile = 'uniform', value = -1}}", "grid.T.value must be a positive"),
        (f"{NETWORK}T = [[1, 2], [1, 2, 3]]", "same length"),
    ],
)
def test_a_fault_names_its_key(plan, text, message):
    with pytest.raises(ValueError, match=message):
        plan(text)
