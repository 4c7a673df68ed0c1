"""The command `jaxou fit` fits a process to the recording in a file."""

import contextlib
import dataclasses
import json
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from typer.models import OptionInfo

from jaxou.cli import saving
from jaxou.cli.errors import as_path, printable, reported
from jaxou.fitting import estimate
from jaxou.fitting.result import Fit

_MOST_SHOWN = 8
_OPTIONS = {
    "measurement_noise=True": "--measurement-noise",
    "pass model=": "call jaxou.fit in Python, and pass model=",
}


def _option(name: str, value: str, text: str, **more: Any) -> OptionInfo:
    return typer.Option(name, metavar=value, help=text, **more)


def fit(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="The recording, as FILE or FILE:NAME.")
    ],
    dt: Annotated[float | None, _option("--dt", "DT", "The time between samples.")] = None,
    time: Annotated[str | None, _option("--time", "COLUMN", "The times or dates.")] = None,
    columns: Annotated[str | None, _option("--columns", "A,B", "The variables to fit.")] = None,
    track: Annotated[str | None, _option("--track", "COLUMN", "What tells runs apart.")] = None,
    noise: Annotated[
        bool, typer.Option("--measurement-noise", help="Also fit white noise on the readings.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    figure: Annotated[
        Path | None, _option("--plot", "PATH", "A figure, as .png, .pdf or .svg.", parser=as_path)
    ] = None,
    decimal: Annotated[
        str | None, _option("--decimal", "MARK", "The decimal mark, if it is ambiguous.")
    ] = None,
    encoding: Annotated[str | None, _option("--encoding", "NAME", "The code page of text.")] = None,
    force: saving.Force = False,
) -> None:
    """Fit a process to a recording, and estimate its entropy production.

    Each row is a sample. A COLUMN is a heading, or a position counted from 1. Without --columns,
    all columns of numbers are fitted, except times and tracks. Files are text tables, which may
    be gzipped, .xlsx, .npy, .npz, .mat, HDF5 or netCDF, of up to 268 million numbers.
    """
    from jaxou.files import results
    from jaxou.files.recordings.reader import read_source
    from jaxou.files.source import Source
    from jaxou.recordings.columns import ColumnChoice

    with reported(), _warnings_as_text() as warned:
        if dt is not None and time is not None:
            raise ValueError("give --dt or --time, not both")
        if dt is not None and not 0 < dt < math.inf:
            raise ValueError(f"--dt must be positive and finite, not {dt:g}")
        if figure:
            results.figure_format(figure)
            saving.check_new(figure, force)
        source = Source.named(file, decimal=decimal, encoding=encoding)
        recording = read_source(source, ColumnChoice(columns, time, track), dt)
        try:
            result = estimate.fit(recording, measurement_noise=noise)
        except ValueError as error:
            raise ValueError(f"{source}: {_in_options(str(error))}") from None
    for kind, lines in [("note", recording.notes), ("warning", warned)]:
        for line in lines:
            typer.echo(f"{kind}: {printable(line)}", err=True)
    typer.echo(_as_json(result, warned) if as_json else _as_text(result))
    if figure:
        from jaxou.plot.fits import overview

        with reported():
            results.save_figure(overview(result), figure)


@contextlib.contextmanager
def _warnings_as_text() -> Iterator[list[str]]:
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        for category in (UserWarning, RuntimeWarning):
            warnings.simplefilter("always", category)
        yield texts
    texts += dict.fromkeys(_in_options(str(warning.message)) for warning in caught)


def _in_options(message: str) -> str:
    for argument, option in _OPTIONS.items():
        message = message.replace(argument, option)
    return message


def _as_text(result: Fit) -> str:
    """Format the summary without its warnings, and B and D too if they are small."""
    lines = repr(dataclasses.replace(result, _warnings=())).split("\n")
    names = [printable(name) for name in result._recording.names]
    if len(names) > _MOST_SHOWN:
        lines.append(f"  {'variables':<14} {', '.join([*names[:6], '…', names[-1]])}")
        return "\n".join([*map(printable, lines), "--json also gives B and D."])
    process = result.process
    for symbol, values, errors in [
        ("B", process.B, result.B_error),
        ("D", process.D, result.D_error),
    ]:
        table = [[symbol, *names]]
        for name, *row in zip(names, np.asarray(values), errors, strict=True):
            table.append([name, *(f"{x: .4g} ± {e:.2g}" for x, e in zip(*row, strict=True))])
        table[0][1:] = [f" {name}" for name in names]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines += ["", *("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)]
    return "\n".join(map(printable, lines))


def _as_json(result: Fit, warned: list[str]) -> str:
    recording = result._recording
    record = {
        "N": result.process.N,
        "labels": recording.names,
        "samples": result._samples,
        "dt": recording.dt,
        "time_unit": recording.time_unit,
    }
    numbers = {"B": result.process.B, "D": result.process.D, "level": result._level}
    public = (
        x.name for x in dataclasses.fields(result) if x.name[0] != "_" and x.name != "process"
    )
    numbers |= {name: getattr(result, name) for name in public}
    record |= {name: _strict(np.asarray(x).tolist()) for name, x in numbers.items()}
    return json.dumps(record | {"warnings": warned}, indent=2, allow_nan=False)


def _strict(value: Any) -> Any:
    """Replace NaN with null and infinity with a string, since JSON has neither."""
    if isinstance(value, list):
        return [*map(_strict, value)]
    if value is None or math.isnan(value):
        return None
    return value if math.isfinite(value) else "-" * (value < 0) + "Infinity"
