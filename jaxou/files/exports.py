"""Write a result as netCDF or CSV, a block at a time, so that it need not fit in memory."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import h5netcdf
import numpy as np
import xarray

from jaxou.base.status import Status
from jaxou.files.results import blocks, replacing


def write_netcdf(dataset: xarray.Dataset, path: Path) -> None:
    large = [str(name) for name, data in dataset.data_vars.items() if "chunks" in data.encoding]
    small = dataset.drop_vars(large).drop_encoding()
    words = {k: x.astype(object) for k, x in small.coords.items() if x.dtype.kind in "TU"}
    with replacing(path) as temporary:
        small.assign_coords(words).to_netcdf(temporary, engine="h5netcdf")
        with h5netcdf.File(temporary, "a") as file:
            for name in large:
                data = dataset[name]
                for dim in data.sizes.keys() - file.dimensions.keys():
                    file.dimensions[dim] = data.sizes[dim]
                variable = file.create_variable(name, data.dims, data.dtype)
                variable.attrs.update(data.attrs)
                for block in blocks(dataset):
                    variable[tuple(block.values()) or ...] = data.isel(block).values


def write_csv(dataset: xarray.Dataset, path: Path) -> None:
    """Write one row for each point. Vectors and matrices get a column for each entry."""
    write_rows(path, _rows(dataset))


def write_rows(path: Path, rows: Iterable[Sequence[object]]) -> None:
    with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([_as_text(cell) for cell in row] for row in rows)


def _as_text(cell: object) -> object:
    """An apostrophe keeps a spreadsheet from running a label as a formula."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[-+=@]|[\t\r]", cell) else cell


def _rows(dataset: xarray.Dataset) -> Iterator[Sequence[object]]:
    dims = dataset["status"].dims
    names = [k for k, x in dataset.coords.items() if {*x.dims} <= {*dims}] + [*dataset.data_vars]
    for number, block in enumerate(blocks(dataset)):
        part, columns = dataset.isel(block), {}
        for name in sorted(names, key=lambda name: (name not in dims, name == "status")):
            data = part[name].variable
            own = [dim for dim in data.dims if dim not in dims]
            data = data.set_dims({dim: part.sizes[dim] for dim in (*dims, *own)})
            values = data.values.reshape(part["status"].size, -1)
            for column, index in zip(values.T, np.ndindex(data.shape[len(dims) :]), strict=True):
                where = ",".join(
                    str(part[dim].values[i]) for dim, i in zip(own, index, strict=True)
                )
                title = f"{name}[{where}]" if own else str(name)
                if name == "status":
                    columns[title] = [Status(code).name for code in column.tolist()]
                elif column.dtype.kind == "c":
                    columns |= {
                        f"Re {title}": column.real.tolist(),
                        f"Im {title}": column.imag.tolist(),
                    }
                else:
                    columns[title] = column.tolist()
        if number == 0:
            yield [*columns]
        yield from zip(*columns.values(), strict=True)
