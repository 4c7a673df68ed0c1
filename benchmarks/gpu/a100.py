"""XLA's GPU compiler, aimed at an A100 that is not there."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.experimental import topologies

# NVIDIA's published limits for the SXM model with 40 GB.
BANDWIDTH = 1555 * 10**9
FLOPS = 9.7e12  # in float64, without the tensor cores
LIMITS = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 42_298_834_944,
    "memory_bandwidth": BANDWIDTH,
}


@functools.cache
def device() -> Any:
    limits = " ".join(f"{name}: {value}" for name, value in LIMITS.items())
    text = (
        f"gpu_device_info {{ cuda_compute_capability {{ major: 8 }} {limits} }} "
        'platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-40GB"'
    )
    try:
        topology = topologies.get_topology_desc(
            "a100", "cuda", target_config=text, topology="1x1x1"
        )
    except (RuntimeError, NotImplementedError) as error:
        raise SystemExit(f"XLA's GPU compiler is missing ({error}). Install .[cuda13]") from None
    return topology.devices[0]


def build(function: Callable[..., Any], arguments: Sequence[Any]) -> tuple[Any, float]:
    """The compiled program, and the seconds of processor time that tracing and compiling took."""
    place = jax.NamedSharding(jax.sharding.Mesh([device()], "only"), jax.P())
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place), arguments
    )
    start = time.process_time()
    compiled = jax.jit(function).lower(*shapes).compile()
    return compiled, time.process_time() - start
