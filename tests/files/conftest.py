import pytest

from jaxou.cli.spec import SweepSpec
from jaxou.files.inputs import read_system
from jaxou.files.source import Source


@pytest.fixture
def file(tmp_path):
    def write(content, name="B.csv", encoding="utf-8"):
        data = content if isinstance(content, bytes) else content.encode(encoding)
        (tmp_path / name).write_bytes(data)
        return Source(tmp_path / name)

    return write


@pytest.fixture
def system(file):
    def read(B, D="1 2 3", **options):
        B, D = (x if isinstance(x, Source) else file(x, name) for x, name in [(B, "B"), (D, "D")])
        return read_system(B, D, **{"diagonal": False, "stack": None} | options)

    return read


@pytest.fixture
def matrix(system, tmp_path):
    """Read FILE or FILE:NAME as B."""
    return lambda name, **options: system(Source.named(name, tmp_path), **options)


@pytest.fixture
def cases(file):
    """The labels and the columns that a spec for RLNetwork, whose R and L are optional, gets."""

    def read(name, grid="T = [1, 2, 4]"):
        spec = file(f'model = "RLNetwork"\npoints = "{name}"\n[grid]\n{grid}', "cases.toml")
        found = SweepSpec.read(spec.path).plan().grid
        listed = {k: x.values.tolist() for k, x in found.parameters.items() if "point" in x.axes}
        return found.axes["point"].tolist(), listed

    return read
