"""`jaxou info`, which shows the versions and the hardware in use."""

import platform
from collections.abc import Iterator
from importlib.metadata import version

import jax
import typer

from jaxou.base import limits, runtime
from jaxou.native import choice
from jaxou.native.cpu import library
from jaxou.native.cuda import loader


def info() -> None:
    """Show versions, devices, the back end of each, usable cores and memory, and precision."""
    rows = {
        "jaxou": runtime.VERSION,
        "python": platform.python_version(),
        **{name: version(name) for name in ["jax", "jaxlib", "numpy", "scipy", "xarray"]},
        "devices": f"{jax.local_device_count()} × {runtime.device_name()}",
        "back end": "\n           ".join(_back_ends()),
        "cores": limits.cores(),
        "memory": runtime.format_bytes(runtime.device_memory()),
        "precision": runtime.precision(),
    }
    for name, value in rows.items():
        typer.echo(f"{name:<10} {value}")


def _back_ends() -> Iterator[str]:
    """For each kind of device, the code that runs there and why. A GPU's kernels get a trial."""
    device = jax.local_devices()[0]
    try:
        cuda, emulation = loader.for_platform("cuda"), loader.for_platform("cpu")
    except RuntimeError as error:
        yield f"none ({error})"
        return
    if cuda:
        yield f"{cuda} on the {cuda.devices[0].device_kind}"
    elif device.platform != "cpu":
        chosen = choice.chosen() == "portable"
        reason = f"{choice.VARIABLE}=portable" if chosen else "jaxou has kernels only for CUDA"
        yield f"portable ({reason}) on the {device.device_kind}"
    if emulation:
        yield f"{emulation} on the CPU, and for the rest"
    yield f"{library.backend()} on the CPU"
