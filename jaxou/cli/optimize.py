"""`jaxou optimize`, which finds the extremal temperature profiles of a spec file."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxou.cli import saving
from jaxou.cli.errors import as_path, reported
from jaxou.extremal.request import PHI
from jaxou.extremal.temperatures import family
from jaxou.sweeping.plan import identity


def optimize(
    spec: Annotated[
        Path, typer.Argument(metavar="SPEC.toml", parser=as_path, help="The problem to solve.")
    ],
    output: Annotated[Path | None, saving.output_option("The result. [default: ./SPEC.nc]")] = None,
    force: saving.Force = False,
) -> None:
    """Find extremal temperature profiles, and save them with a plot.

    The exit status is 1 if no problem has an answer.
    """
    from jaxou.cli.problems import OptimizeSpec
    from jaxou.cli.summary import summary
    from jaxou.files import exports, results
    from jaxou.plot.overview import overview

    with reported(spec):
        parsed = OptimizeSpec.read(spec)
        objectives, grid, options = parsed.problem()
    problem = parsed.model_dump(exclude={"grid"}) | identity.describe_grid(grid)

    def difference(attributes: Mapping[str, Any]) -> str | None:
        stored = {"objective": PHI} | json.loads(attributes.get("problem", "{}"))
        return next((f"its {k} differs" for k, x in problem.items() if stored.get(k) != x), None)

    with reported():
        path = saving.result_path(spec, output, (".nc",), force)
        dataset = saving.existing(path, force, difference)
    if dataset is not None:
        typer.echo(f"{path} already holds this result; --force computes it again")
        typer.echo("\n".join(summary(dataset)))
    else:
        with reported(spec):
            if math.prod(map(len, grid.axes.values())) == 1:
                point = family.point_of(grid, (0,) * len(grid.axes))
                result = family.solve_point(objectives, point, parsed.pinned, options)
                dataset, report = result.to_dataset(), repr(result)
            else:
                dataset = family.solve_family(objectives, grid, parsed.pinned, options, None)
                report = "\n".join(summary(dataset))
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
