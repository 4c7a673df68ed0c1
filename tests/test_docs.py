"""Every example in the README and the manual runs, and every public name is in the manual."""

import inspect
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

import jaxou
from jaxou.cli.problems import OptimizeSpec
from jaxou.cli.spec import SweepSpec
from jaxou.process.observables.declaration import OBSERVABLES

import commands

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(python|sh|toml)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
@pytest.mark.slow
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "sweeps", "sweeps")
    namespace = {}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "toml":
            Path("spec.toml").write_text(code)
            if "goal" in code:
                assert OptimizeSpec.read(Path("spec.toml")).problem()
            else:
                assert SweepSpec.read(Path("spec.toml")).plan().size
        else:  # installing and benchmarking are left to .ci/run
            for line in code.splitlines():
                if line.startswith("jaxou "):
                    assert commands.jaxou(*shlex.split(line)[1:]).exit_code == 0
                elif not line.startswith("python"):
                    subprocess.run(line, shell=True, check=True)


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
                assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def table_of_observables():
    def row(name, observable):
        arguments = [k if k in observable.required else f"{k}=None" for k in observable.arguments]
        summary = inspect.getdoc(observable.general).splitlines()[0]
        axes = " × ".join("N" * len(observable.dims))
        return f"| `{name}({', '.join(arguments)})` | {summary} | {axes} |"

    return "\n".join(row(k, OBSERVABLES[k]) for k in vars(jaxou.OUProcess) if k in OBSERVABLES)


def test_the_table_of_observables_follows_from_their_definitions():
    table = table_of_observables()
    assert table in (ROOT / "docs" / "api.md").read_text("utf-8"), f"it should read:\n{table}"


def test_every_public_name_is_in_the_manual():
    manual = " ".join(page.read_text("utf-8") for page in PAGES)
    theory = [getattr(jaxou.theory, name) for name in jaxou.theory.__all__]
    names = [name for module in (jaxou, jaxou.plot, *theory) for name in module.__all__]
    names += [name for name in dir(jaxou.OUProcess) if name[0] != "_"] + [*jaxou.Status.__members__]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", manual)] == []
