"""The command `jaxou analyze` reports on the B and D in a user's files."""

import enum
import re
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
import typer
from typer.models import OptionInfo

from jaxou.base.types import ArrayLike
from jaxou.cli import report, saving
from jaxou.cli.errors import as_path, reported
from jaxou.process.core import OUProcess

_NUMBERS = re.compile(r"([-−+\d.,;/\s\[\]]|(?<=\d)[eE](?=[-+]?\d))*")


class Stack(enum.StrEnum):
    first = "first"
    last = "last"


def _flag(name: str, text: str) -> OptionInfo:
    return typer.Option(name, help=text)


def _path(name: str, text: str) -> OptionInfo:
    return typer.Option(name, metavar="PATH", parser=as_path, help=text)


def analyze(
    B_file: Annotated[str, typer.Argument(metavar="B_FILE", help="B, as FILE or FILE:NAME.")],
    D_file: Annotated[str, typer.Argument(metavar="D_FILE", help="D or its diagonal, likewise.")],
    as_json: Annotated[bool, _flag("--json", "Print JSON.")] = False,
    jacobian: Annotated[bool, _flag("--jacobian", "B_FILE holds the Jacobian J = -B.")] = False,
    transposed: Annotated[bool, _flag("--transposed", "B_FILE holds the transpose.")] = False,
    sigma: Annotated[bool, _flag("--sigma", "D_FILE holds the noise covariance 2D.")] = False,
    diagonal: Annotated[bool, _flag("--diagonal", "Each row of D_FILE is a diagonal.")] = False,
    stack: Annotated[Stack | None, _flag("--stack", "Which axes number the matrices.")] = None,
    parity: Annotated[str | None, _flag("--parity", "Signs under time reversal: 1,-1,...")] = None,
    conserved: Annotated[str | None, _flag("--conserved", "Laws: '1,1,0;0,1,1' or FILE.")] = None,
    decimal: Annotated[str | None, _flag("--decimal", "The decimal mark, if ambiguous.")] = None,
    encoding: Annotated[str | None, _flag("--encoding", "The code page of text files.")] = None,
    covariance: Annotated[Path | None, _path("--save-covariance", "S, as .csv or .npy.")] = None,
    irreversibility: Annotated[Path | None, _path("--save-irreversibility", "Q, likewise.")] = None,
    figure: Annotated[Path | None, _path("--plot", "A figure, as .png, .pdf or .svg.")] = None,
    force: saving.Force = False,
) -> None:
    """Analyse your own B and D, or a stack of them.

    The process is dx = -B x dt + sqrt(2D) dW. Files are .npy, .npz, .mat, HDF5, netCDF, .xlsx or
    text tables, which may be gzipped. The exit status is 1 if no process has a stationary state.
    """
    from jaxou.files.inputs import read_system
    from jaxou.files.source import Source

    with reported():
        for path in filter(None, [covariance, irreversibility]):
            if path.suffix not in (".csv", ".npy"):
                raise ValueError(f"a matrix is saved as .csv or .npy, not as {path}")
        if figure:
            from jaxou.files.results import figure_format

            figure_format(figure)
        for path in filter(None, [covariance, irreversibility, figure]):
            saving.check_new(path, force)
        source = partial(Source.named, decimal=decimal, encoding=encoding)
        L_file = source(conserved) if conserved and not _NUMBERS.fullmatch(conserved) else None
        B, D, labels, L = read_system(source(B_file), source(D_file), diagonal, stack, L_file)
        L = L if L_file or conserved is None else _laws(conserved, B.shape[-1])
        B = (-1 if jacobian else 1) * (B.mT if transposed else B)
        process = OUProcess(B, D / 2 if sigma else D, _parity(parity), conserved=L)
        analysis = report.Analysis(process, labels, jacobian)
        typer.echo(analysis.as_json() if as_json else analysis.as_text())
        if covariance:
            _save(covariance, analysis.covariance, labels)
        if irreversibility:
            _save(irreversibility, process.irreversibility(full_output=True).value, labels)
        if figure:
            from jaxou.files.results import save_figure
            from jaxou.plot.overview import process_overview

            save_figure(process_overview(process, labels), figure)
    if not any(record["stable"] for record in analysis.records):
        raise typer.Exit(1)


def _parity(text: str | None) -> list[int] | None:
    if text is None:
        return None
    signs = {"1": 1, "+1": 1, "+": 1, "-1": -1, "-": -1}
    words = text.replace("−", "-").replace(",", " ").split()
    if not words or not {*words} <= {*signs}:
        raise ValueError(f"--parity needs 1 or -1 for each variable, as in 1,-1, not {text!r}")
    return [signs[word] for word in words]


def _laws(text: str, N: int) -> np.ndarray:
    """Parse conservation laws given as numbers or fractions, with ; or brackets between laws."""
    rows = (row.replace(",", " ").split() for row in re.split(r"[;\[\]]", text.replace("−", "-")))
    try:
        laws = [[float(Fraction(x) if "/" in x else x) for x in row] for row in rows if row]
    except (ValueError, ArithmeticError):
        laws = []
    if {*map(len, laws)} != {N}:
        raise ValueError(
            f"--conserved needs {N} numbers for each law, with commas between the numbers and a "
            f"semicolon between the laws, not {text!r}"
        )
    return np.array(laws)


def _save(path: Path, matrices: ArrayLike, labels: list[str] | None) -> None:
    from jaxou.files.exports import write_rows
    from jaxou.files.results import replacing

    matrices = np.asarray(matrices)
    if path.suffix == ".npy":
        with replacing(path) as temporary, temporary.open("wb") as file:
            return np.save(file, matrices)
    names = labels or [str(i + 1) for i in range(matrices.shape[-1])]
    items = ["item"] * (matrices.ndim > 2)
    rows = [
        [report.item_name(item)] * len(items) + [name, *row]
        for item in np.ndindex(matrices.shape[:-2])
        for name, row in zip(names, matrices[item].tolist(), strict=True)
    ]
    return write_rows(path, [[*items, "", *names], *rows])
