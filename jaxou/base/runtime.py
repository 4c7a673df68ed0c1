"""Check and configure JAX on import, and describe the default device."""

import os
import re
import warnings

import jax
import jaxlib.version

from jaxou.base import limits

VERSION = "0.1.0"

_MISCOMPILING = "0.10.2"
# Their batched LAPACK calls wait on the thread pool that they run in, so a few at once fill it.
_DEADLOCKING = ("0.10.0", "0.10.1", "0.11.0")
_REMEDY = 'Install another one with: pip install "jax!=0.10.*,!=0.11.0" "jaxlib!=0.10.*,!=0.11.0"'


def prepare() -> None:
    """Refuse a JAX that gives wrong numbers, and make float64 the default."""
    for name, version in [("jax", jax.__version__), ("jaxlib", jaxlib.version.__version__)]:
        if version.split(".")[:3] == _MISCOMPILING.split("."):
            raise ImportError(
                f"jaxou refuses to run on {name} {version}: that release miscompiles large batches "
                f"on the CPU and returns wrong numbers with no warning. {_REMEDY}"
            )
    if jaxlib.version.__version__ in _DEADLOCKING:
        warnings.warn(
            f"jaxlib {jaxlib.version.__version__} can hang for good on batches of matrices on the "
            f"CPU. {_REMEDY}",
            RuntimeWarning,
            stacklevel=2,
        )
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)


def version_numbers(version: str) -> tuple[int, ...]:
    """The first three numbers of a package's version, in a form that can be compared."""
    return tuple(int(x) for x in re.findall(r"\d+", version)[:3])


def precision() -> str:
    """The name of the default floating-point type."""
    return jax.dtypes.canonicalize_dtype(float).name


def on_cpu() -> bool:
    """Whether to tune for the CPU. Either tuning is correct on every device."""
    return jax.default_backend() == "cpu"


def device_name() -> str:
    """The name of the default device, such as "cpu" or "gpu (NVIDIA A100)"."""
    device = jax.local_devices()[0]
    return "cpu" if device.platform == "cpu" else f"{device.platform} ({device.device_kind})"


def device_memory() -> int:
    """Bytes that this process may use on the default device."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit") or limits.memory()


def check_memory(what: str, needed: float, remedy: str, scope: str = "") -> None:
    """Refuse work that needs at least that many bytes, if the device has fewer."""
    if needed > (available := device_memory()):
        raise ValueError(
            f"{what} needs about {format_bytes(needed)}{scope}, and the device has "
            f"{format_bytes(available)}. {remedy}"
        )


def format_bytes(count: float) -> str:
    """Format a number of bytes, as in '1.5 GB'."""
    for unit in ["B", "kB", "MB", "GB"]:
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"
