"""`jaxou plot` and `jaxou export`, which work on a saved result."""

from pathlib import Path
from typing import Annotated

import typer

from jaxou.cli import saving
from jaxou.cli.errors import as_path, reported

Result = Annotated[
    Path, typer.Argument(metavar="RESULT", parser=as_path, help="A .nc file or a .zarr store.")
]


def plot(
    result: Result,
    output: Annotated[
        Path | None, saving.output_option(".png, .pdf or .svg [default: RESULT.png]")
    ] = None,
    variable: Annotated[str | None, typer.Option(help="Draw only this variable.")] = None,
    x: Annotated[
        str | None, typer.Option("-x", help="The dimension or variable on the x axis.")
    ] = None,
    y: Annotated[
        str | None, typer.Option("-y", help="The dimension of the y axis or of the legend.")
    ] = None,
    at: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="Hold a dimension at a value.")
    ] = None,
    force: saving.Force = False,
) -> None:
    """Draw a saved result. Only the slices that are shown are read."""
    from jaxou.files import results
    from jaxou.plot.overview import overview

    with reported():
        path = output or result.with_suffix(".png")
        results.check_writable(path)
        if not force:
            results.check_figure(path)
        for setting in at or []:
            if "=" not in setting:
                raise ValueError(f"--at needs NAME=VALUE, such as N=64, not {setting!r}")
        held = dict(setting.split("=", 1) for setting in at or [])
        with results.open_input(result) as dataset:
            results.save_figure(overview(dataset, variable, x, y, held), path)
    typer.echo(f"plot: {path}")


def export(
    result: Result,
    output: Annotated[
        Path, typer.Argument(metavar="PATH", parser=as_path, help="A .nc or a .csv file.")
    ],
    force: saving.Force = False,
) -> None:
    """Convert a saved result to netCDF or CSV."""
    from jaxou.files import exports, results

    with reported():
        writers = {".nc": exports.write_netcdf, ".csv": exports.write_csv}
        if output.suffix not in writers:
            raise ValueError(f"the name must end in .nc or .csv, not {output}")
        saving.check_new(output, force)
        with results.open_input(result) as dataset:
            writers[output.suffix](dataset, output)
    typer.echo(f"result: {output}")
