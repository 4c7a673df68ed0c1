"""`jaxou optimize`, which finds the best temperatures or parameters for a spec file."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxou.cli import saving
from jaxou.cli.errors import as_path, reported
from jaxou.cli.user_model import ModelOption, load_model
from jaxou.extremal.request import PHI


def optimize(
    spec: Annotated[
        Path, typer.Argument(metavar="SPEC.toml", parser=as_path, help="The problem to solve.")
    ],
    output: Annotated[Path | None, saving.output_option("The result. [default: ./SPEC.nc]")] = None,
    force: saving.Force = False,
    model: ModelOption = None,
) -> None:
    """Find the best temperatures or parameters, and save them with a plot.

    The exit status is 1 if no problem has an answer.
    """
    from jaxou.cli.problems import OptimizeSpec
    from jaxou.cli.summary import summary
    from jaxou.files import exports, results
    from jaxou.plot.overview import overview

    with reported():
        user = load_model(model)
    with reported(spec):
        parsed = OptimizeSpec.read(spec, user)
        problem, run = parsed.problem()

    def difference(attributes: Mapping[str, Any]) -> str | None:
        stored = {"objective": PHI} | json.loads(attributes.get("problem", "{}"))
        changed = (key for key in problem | stored if stored.get(key) != problem.get(key))
        return next((f"its {key} differs" for key in changed), None)

    with reported():
        path = saving.result_path(spec, output, (".nc",), force)
        dataset = saving.existing(path, force, difference)
    if dataset is not None:
        typer.echo(f"{path} already holds this result; --force computes it again")
        typer.echo("\n".join(summary(dataset)))
    else:
        with reported(spec):
            dataset, report = run()
        typer.echo(report)
        dataset.attrs |= {
            "model": parsed.model,
            "problem": json.dumps(problem),
            "spec_file": parsed.text,
        }
        with reported():
            exports.write_netcdf(dataset, path)
    with reported():
        results.save_figure(overview(dataset), path.with_suffix(".png"))
    typer.echo(f"result: {path}\nplot: {path.with_suffix('.png')}")
    if not dataset["converged"].any():
        raise typer.Exit(1)
