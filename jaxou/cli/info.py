"""`jaxou info`."""

import platform
from importlib.metadata import version

import jax
import typer

from jaxou import limits, runtime
from jaxou.native.cpu import library


def info() -> None:
    """Show versions, devices, the back end on the CPU, usable cores and memory, and precision."""
    rows = {
        "jaxou": runtime.VERSION,
        "python": platform.python_version(),
        **{name: version(name) for name in ["jax", "jaxlib", "numpy", "scipy", "xarray"]},
        "devices": f"{jax.local_device_count()} × {runtime.device_name()}",
        "back end": str(library.backend()),
        "cores": limits.cores(),
        "memory": runtime.format_bytes(runtime.device_memory()),
        "precision": runtime.precision(),
    }
    for name, value in rows.items():
        typer.echo(f"{name:<10} {value}")
