"""The command `jaxou fit` fits a process to the recording in a file."""

import ast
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
from jaxou.cli.user_model import ModelOption, load_model
from jaxou.fitting import cohort, estimate
from jaxou.fitting.result import Fit

_MOST_SHOWN = 8
_OPTIONS = {
    "measurement_noise=True": "--measurement-noise",
    "model= or mask=": "--model",
    "model=": "--model",
    "observed=": "--observed",
    "jaxou.fit_each": "--each",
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
    model: ModelOption = None,
    start: Annotated[
        list[str] | None, _option("--start", "K=1,T=[2,3]", "Guesses for the model's arguments.")
    ] = None,
    observed: Annotated[
        str | None,
        _option("--observed", "A,B", "The model's variables that the columns are, counted from 0."),
    ] = None,
    each: Annotated[bool, typer.Option("--each", help="Fit every run by itself.")] = False,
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
    from jaxou.files.recordings.reader import read_runs, read_source
    from jaxou.files.source import Source
    from jaxou.recordings.columns import ColumnChoice

    with reported(), _warnings_as_text() as warned:
        if dt is not None and time is not None:
            raise ValueError("give --dt or --time, not both")
        if dt is not None and not 0 < dt < math.inf:
            raise ValueError(f"--dt must be positive and finite, not {dt:g}")
        if bool(model) != bool(start) or (observed and not model):
            raise ValueError("--model and --start go together, and --observed needs them")
        if figure and each:
            raise ValueError("--plot draws one fit, so it cannot go with --each")
        if figure:
            results.figure_format(figure)
            saving.check_new(figure, force)
        options: dict[str, Any] = {"measurement_noise": noise}
        if start and (user := load_model(model)):
            options |= {"model": user.function, "start": _start(",".join(start))}
            options["observed"] = _observed(observed) if observed else None
        source = Source.named(file, decimal=decimal, encoding=encoding)
        choice = ColumnChoice(columns, time, track)
        if each:
            runs, notes = read_runs(source, choice, dt)
            with _about(source):
                outcomes = cohort.fit_all(cohort.separately(runs, dt), **options)
        else:
            recording = read_source(source, choice, dt)
            with _about(source):
                result, notes = estimate.fit(recording, **options), recording.notes
    if each:
        warned += [f"run {x.label}: {_in_options(x.message)}" for x in outcomes if x.message]
    for kind, lines in [("note", notes), ("warning", warned)]:
        for line in lines:
            typer.echo(f"{kind}: {printable(line)}", err=True)
    if as_json:
        record = [*map(_run_record, outcomes)] if each else _record(result, warned)
        typer.echo(json.dumps(record, indent=2, allow_nan=False, default=str))
    else:
        typer.echo(_as_table(outcomes) if each else _as_text(result))
    if figure:
        from jaxou.plot.fits import overview

        with reported():
            results.save_figure(overview(result), figure)


def _start(text: str) -> Any:
    """Read K=1,T=[2,3] as keyword arguments, and 1,2 as one argument. No code is run."""
    try:
        call: Any = ast.parse(f"_({text})", mode="eval").body
        named = {x.arg: ast.literal_eval(x.value) for x in call.keywords}
        if call.args or len(named) < len(call.keywords):
            return ast.literal_eval(text)
    except (SyntaxError, ValueError, AttributeError):
        raise ValueError(
            f"--start needs a number or a list for each argument, as in K=1,T=[2,3], not {text!r}"
        ) from None
    return named


def _observed(text: str) -> Any:
    """Read positions, labels, or a matrix in brackets."""
    with contextlib.suppress(SyntaxError, ValueError):
        return ast.literal_eval(text)
    return [int(x) if x.isdecimal() else x for x in map(str.strip, text.split(","))]


@contextlib.contextmanager
def _about(source: object) -> Iterator[None]:
    """Put the name of the file before a refusal, and the command's options into it."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{source}: {_in_options(str(error))}") from None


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
    names = [printable(name) for name in result._variables]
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
        lines += ["", *_aligned(table)]
    return "\n".join(map(printable, lines))


def _aligned(table: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]


def _as_table(outcomes: list[cohort.RunOutcome]) -> str:
    """Format a line for each run, with any parameters that are single numbers."""
    first = next(x.fit for x in outcomes if x.fit)
    unit = first._recording.time_unit
    heading = ["run", "status", "samples", f"Φ (per {unit})" if unit else "Φ", "95% interval"]
    heading += ["equilibrium p", "Markov p", *(k for k, x, _ in first._named() if not x.ndim)]
    table = [heading]
    for label, x, status, _ in outcomes:
        row = [printable(str(label)), status.name]
        if x:
            row += [f"{x._samples:,}", f"{x.entropy_production:.4g}"]
            row += ["{:.4g} to {:.4g}".format(*x.interval), f"{x.p_value:.2g}"]
            row += [f"{x.markov_p_value:.2g}"]
            row += [f"{value:.4g} ± {e:.2g}" for _, value, e in x._named() if not value.ndim]
        table.append(row + [""] * (len(heading) - len(row)))
    return "\n".join(map(printable, _aligned(table)))


def _run_record(outcome: cohort.RunOutcome) -> dict[str, Any]:
    label, result, status, message = outcome
    record = {"run": label, "status": status.name, "message": _in_options(message)}
    return record | (_record(result, [*map(_in_options, result._warnings)]) if result else {})


def _record(result: Fit, warned: list[str]) -> dict[str, Any]:
    recording = result._recording
    record: dict[str, Any] = {
        "N": result.process.N,
        "labels": result._variables,
        "columns": recording.names,
        "samples": result._samples,
        "dt": recording.dt,
        "time_unit": recording.time_unit,
    }
    numbers = {"B": result.process.B, "D": result.process.D, "level": result._level}
    public = (
        x.name for x in dataclasses.fields(result) if x.name[0] != "_" and x.name != "process"
    )
    numbers |= {name: getattr(result, name) for name in public}
    return record | _strict(numbers) | {"warnings": warned}


def _strict(value: Any) -> Any:
    """Replace NaN with null and infinity with a string, since JSON has neither."""
    if isinstance(value, dict):
        return {name: _strict(x) for name, x in value.items()}
    value = np.asarray(value).tolist()
    if isinstance(value, list):
        return [*map(_strict, value)]
    if value is None or math.isnan(value):
        return None
    return value if math.isfinite(value) else "-" * (value < 0) + "Infinity"
