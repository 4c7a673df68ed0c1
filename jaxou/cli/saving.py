"""What the commands that compute a result share: where it goes, and what is already there."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxou.base import runtime
from jaxou.cli.errors import as_path
from jaxou.sweeping.plan.identity import DifferentResultError

if TYPE_CHECKING:
    import xarray

Force = Annotated[bool, typer.Option("--force", help="Replace what is already there.")]


def output_option(description: str) -> Any:
    return typer.Option("--output", "-o", metavar="PATH", parser=as_path, help=description)


def result_path(spec: Path, output: Path | None, suffixes: tuple[str, ...], force: bool) -> Path:
    """The path of the result, checked along with that of its plot before any work is done."""
    from jaxou.files import results

    if output is None or (output.is_dir() and output.suffix not in suffixes):
        output = (output or Path()) / (spec.stem + ".nc")
    if output.suffix not in suffixes:
        raise ValueError(
            f"the name of the result must end in {' or '.join(suffixes)}, not {output}"
        )
    if output.suffix != ".zarr":
        results.check_writable(output)
    if not force:
        results.check_figure(output.with_suffix(".png"))
    return output


def existing(
    path: Path, force: bool, difference: Callable[[Mapping[str, Any]], str | None]
) -> "xarray.Dataset | None":
    """Load the file if it holds this same result, or return None if it may be written.

    Any other content is an error, unless `force` is set.
    """
    from jaxou.files import results

    if force or not path.exists():
        return None
    with results.open_result(path) as dataset:
        version = dataset.attrs["jaxou_version"]
        older = None if version == runtime.VERSION else f"it was made by jaxou {version}"
        if change := difference(dataset.attrs) or older:
            raise DifferentResultError(f"{path} holds a different result: {change}")
        return dataset.load()


def check_new(path: Path, force: bool) -> None:
    from jaxou.files import results

    results.check_writable(path)
    if path.exists() and not force:
        raise DifferentResultError(f"{path} exists")
