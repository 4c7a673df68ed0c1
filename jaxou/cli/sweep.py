"""`jaxou sweep`, which runs the sweep of a spec file."""

import contextlib
import json
import os
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxou.base import runtime
from jaxou.cli import saving
from jaxou.cli.errors import as_path, reported
from jaxou.cli.user_model import ModelOption, load_model
from jaxou.sweeping.execution.estimate import estimate_seconds
from jaxou.sweeping.plan import identity, stopping
from jaxou.sweeping.plan.calls import model_name
from jaxou.sweeping.plan.chunks import Plan
from jaxou.sweeping.run import run_in_memory, run_to_store, warn_of_randomness

if TYPE_CHECKING:
    from distributed import Client


def sweep(
    spec: Annotated[
        Path, typer.Argument(metavar="SPEC.toml", parser=as_path, help="The sweep to run.")
    ],
    output: Annotated[
        Path | None,
        saving.output_option(
            "A .nc file, or a .zarr store that can be resumed. [default: ./SPEC.nc]"
        ),
    ] = None,
    force: saving.Force = False,
    model: ModelOption = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only measure the size and the time.")
    ] = False,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    ] = None,
) -> None:
    """Run a sweep, and save the result with a plot beside it."""
    # Loaded here, so that the other commands need not wait for them.
    from jaxou.cli.spec import SweepSpec
    from jaxou.cli.summary import summary
    from jaxou.files import exports, results
    from jaxou.plot.overview import overview

    started = time.perf_counter()
    with reported():
        user = load_model(model)
    with reported(spec):
        parsed = SweepSpec.read(spec, user)
        plan = parsed.plan()
        warn_of_randomness(plan)
        if dry_run:
            return _estimate(plan)

    def difference(attributes: Mapping[str, Any]) -> str | None:
        if "spec" not in attributes:
            return "it is not a sweep"
        if change := identity.difference(json.loads(attributes["spec"]), identity.describe(plan)):
            return change
        if attributes.get("model_file") != code.get("model_file"):
            return "the file of its model has changed"
        return identity.changed_code(attributes, code, plan) if user else None

    with reported(), _prompt_exit():
        path = saving.result_path(spec, output, (".nc", ".zarr"), force)
        source, note = {"spec_file": parsed.text}, None
        code: dict[str, str] = {}
        if user and path.suffix == ".nc":  # a store takes these itself
            code = identity.fingerprints(plan) | {"model_file": user.digest}
        if path.suffix == ".zarr":
            with _connect(scheduler) as client:
                _, _, kept = run_to_store(plan, path, client, None, source, replace=force)
            dataset = results.open_result(path)
            note = f"resumed: {kept:,} points were there already" if kept else None
        elif (found := saving.existing(path, force, difference)) is not None:
            dataset, note = found, f"{path} already holds this sweep; --force computes it again"
        else:
            with _connect(scheduler) as client:
                dataset = run_in_memory(plan, client, None)[0].assign_attrs(source | code)
            exports.write_netcdf(dataset, path)
        typer.echo("\n".join([*summary(dataset), *filter(None, [note])]))
        results.save_figure(overview(dataset), path.with_suffix(".png"))
    device = f"the cluster at {scheduler}" if scheduler else runtime.device_name()
    typer.echo(f"time: {time.perf_counter() - started:.1f} s on {device}, {plan.precision}")
    return typer.echo(f"result: {path}\nplot: {path.with_suffix('.png')}")


@contextlib.contextmanager
def _prompt_exit() -> Iterator[None]:
    """End at once on Ctrl-C. Python would first wait for the threads that are still computing."""
    try:
        yield
    except KeyboardInterrupt:
        typer.echo("interrupted; a .zarr store resumes with the same command", err=True)
        if stopping.is_busy():
            os._exit(130)
        raise


def _estimate(plan: Plan) -> None:
    from jaxou.cli.summary import shape_line

    typer.echo(shape_line(model_name(plan.model), {k: len(x) for k, x in plan.grid.axes.items()}))
    typer.echo(f"result: {runtime.format_bytes(plan.nbytes)} before compression")
    compiling, computing = estimate_seconds(plan)
    long = f" ({computing / 3600:.2g} h)" if computing > 1800 else ""
    typer.echo(
        f"time: about {computing:.1f} s{long} on {runtime.device_name()}, and {compiling:.1f} s "
        "to compile; measured on a sample of chunks, without saving"
    )


def _connect(scheduler: str | None) -> contextlib.AbstractContextManager["Client | None"]:
    if scheduler is None:
        return contextlib.nullcontext()
    try:
        import distributed
    except ImportError:
        raise ValueError('--scheduler needs Dask; install jaxou with the extra "cluster"') from None
    return distributed.Client(scheduler)
