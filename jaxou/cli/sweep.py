"""`jaxou sweep`."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

from jaxou.cli.errors import reported
from jaxou.files.spec import read_spec
from jaxou.linalg.status import Status, count_statuses, format_counts
from jaxou.sweeping import labels
from jaxou.sweeping.run import run

if TYPE_CHECKING:
    import xarray


def sweep(
    spec: Annotated[Path, typer.Argument(metavar="SPEC.toml", help="The sweep to run.")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="PATH", help="The result. [default: ./SPEC.nc]"),
    ] = None,
    force: Annotated[
        bool, typer.Option("--force", help="Compute again, and replace whatever is at PATH.")
    ] = False,
) -> None:
    """Run a sweep, and save the result as netCDF with a plot beside it."""
    started = time.perf_counter()
    with reported(spec):
        parsed = read_spec(spec)
        plan = parsed.plan()
    # These take a second to load, which `jaxou info` and a faulty spec need not wait for.
    from jaxou.files import results
    from jaxou.plot.sweeps import overview

    made = labels.attributes(plan) | {"spec": parsed.identity()}
    with reported():
        path = _result_path(spec, output)
        picture = path.with_suffix(".png")
        results.check_writable(path)
        if not force:
            results.check_figure(picture)
        reused = path.exists() and not force
        if reused:
            same = ["spec", "precision", "jaxou_version"]
            dataset = results.load_matching(path, {key: made[key] for key in same})
        else:
            dataset = run(plan, progress=None).assign_attrs(made)
            results.save_dataset(dataset, path)
        results.save_figure(overview(dataset), picture)

    for line in _summary(dataset):
        typer.echo(line)
    device = f"{dataset.attrs['device']}, {dataset.attrs['precision']}"
    if reused:
        typer.echo(f"{path} already holds this sweep ({device}); --force computes it again")
    else:
        typer.echo(f"time: {time.perf_counter() - started:.1f} s on {device}")
    typer.echo(f"result: {path}\nplot: {picture}")


def _result_path(spec: Path, output: Path | None) -> Path:
    default = Path(spec.stem + ".nc")
    if output is None or output.is_dir():
        return (output or Path()) / default
    if output.suffix != ".nc":
        raise ValueError(f"the result is a netCDF file, so its name must end in .nc, not {output}")
    return output


def _summary(dataset: "xarray.Dataset") -> Iterator[str]:
    status = dataset["status"]
    shape = " × ".join(f"{length} {dim}" for dim, length in status.sizes.items())
    yield f"{dataset.attrs['model']}: {status.size:,} points" + (f" ({shape})" if shape else "")
    counts = count_statuses(status.values)
    counts.pop(Status.OK, None)
    yield f"failed: {format_counts(counts) or 'none'}"
    for name, data in dataset.drop_vars("status").data_vars.items():
        is_complex = data.dtype.kind == "c"
        data = abs(data) if is_complex else data
        yield f"|{name}|" if is_complex else f"{name}"
        if data.isnull().all():
            yield "  no values"
            continue
        for word, find in [("min", np.nanargmin), ("max", np.nanargmax)]:
            point = data[np.unravel_index(find(data.values), data.shape)]
            where = ", ".join(_coordinate(str(dim), point[dim].item()) for dim in data.dims)
            yield f"  {word} {point.item():<13.6g}" + (f" at {where}" if where else "")


def _coordinate(name: str, value: float | str) -> str:
    return value if isinstance(value, str) else f"{name}={value:.10g}"
