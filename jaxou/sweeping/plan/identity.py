"""What makes two sweeps the same, so that one never continues or replaces another."""

import hashlib
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxou.sweeping.grid.product import Grid, Profiles
from jaxou.sweeping.plan.calls import is_named_model, model_name
from jaxou.sweeping.plan.chunks import Plan
from jaxou.sweeping.plan.program import USER_CODE

_PROBED_SIZES, _PROBED_POINTS = 4, 32


class DifferentResultError(ValueError):
    """The path holds another result, which this run would destroy."""


def describe(plan: Plan) -> dict[str, Any]:
    """The sweep as plain JSON data."""
    return {
        "model": model_name(plan.model) if is_named_model(plan.model) else "a function",
        "observables": sorted(wanted.name for wanted in plan.outputs.observables),
        "gradients": sorted(plan.outputs.gradients),
        "method": plan.outputs.method,
    } | describe_grid(plan.grid)


def describe_grid(grid: Grid) -> dict[str, Any]:
    """The precision, the dimensions and a digest of each parameter's values, as JSON data."""
    values = {} if grid.sizes == [None] else {"N": digest(np.array(grid.sizes))}
    for name, parameter in grid.parameters.items():
        if isinstance(parameter, Profiles):
            families = [f"{p.name}.{key}" for p in parameter.members for key in p.parameters]
            numbers = [x.ravel() for p in parameter.members for x in p.parameters.values()]
            whole = digest(np.concatenate(numbers), " ".join(families))
            values[name] = whole | {"text": f"{', '.join(map(repr, parameter.members)):.200}"}
        else:
            values[name] = digest(parameter.values)
    return {"precision": grid.dtype.name, "dimensions": [*grid.axes], "grid": values}


def probe(plan: Plan) -> list[float]:
    """Numbers that change when a user's model or formula does: sums over some points.

    Stores keep them, so how they are made is a part of the format.
    """
    if is_named_model(plan.model) and not plan.own_formulas:
        return []
    buckets = plan.make_buckets(padded=True)
    # Stores depend on this random stream, and on the sizes being in the order of their buckets.
    rng, sizes = np.random.RandomState(0), list(buckets)
    index = {dim: rng.randint(n, size=_PROBED_POINTS) for dim, n in plan.grid.shape.items()}
    for dim, length in plan.grid.shape.items():
        index[dim][:2] = 0, length - 1
    sums = []
    for position in np.unique(np.linspace(0, len(sizes) - 1, _PROBED_SIZES).astype(int)):
        N = sizes[position]
        points, _ = plan.grid.take(index, N, _PROBED_POINTS)
        with plan.settings.applied(), USER_CODE:
            process = jax.jit(buckets[N].build)(np.int32(N or 0), buckets[N].prepare(N, points))
        leaves = jax.tree.leaves(process)
        if plan.own_formulas:  # in single precision, since machines round differently
            with ThreadPoolExecutor(1) as pool:  # `Program` must not run in the user's thread
                found = pool.submit(plan.at_size, index, _PROBED_POINTS, N, None).result()
            values = (np.ascontiguousarray(found[name]) for name in plan.own_formulas)
            parts = (np.frexp(x.view(x.real.dtype)) for x in values)
            leaves += [np.ldexp(x.astype(np.float32).astype(float), power) for x, power in parts]
        sums.append(float(int(hashlib.sha256(type(process).__name__.encode()).hexdigest()[:8], 16)))
        for leaf in leaves:
            entries = np.nan_to_num(np.asarray(leaf, float).ravel(), posinf=0, neginf=0)
            # Positive and negative entries go apart, so that no sum cancels.
            weighted = entries * rng.uniform(1, 2, entries.shape)
            sums += [float(weighted.clip(min=0).sum()), float(weighted.clip(max=0).sum())]
    return sums


def difference(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> str | None:
    """The first way in which two descriptions differ, in words."""
    for key in ("model", "observables", "gradients", "method", "precision"):
        if stored[key] != wanted[key]:
            return f"{key} = {stored[key]} there, and {wanted[key]} here"
    absent = {"text": "absent", "sha256": None}
    for name in stored["grid"] | wanted["grid"]:
        old, new = (spec["grid"].get(name, absent) for spec in (stored, wanted))
        if old["sha256"] != new["sha256"]:
            if old["text"] == new["text"]:
                return f"some values of {name} differ"
            return f"{name} is {old['text']} there, and {new['text']} here"
    if stored["dimensions"] != wanted["dimensions"]:
        return f"the dimensions are {stored['dimensions']} there, and {wanted['dimensions']} here"
    return None


def same_model(stored: list[float], probed: list[float], precision: np.dtype) -> bool:
    """Whether two results of `probe` agree to round-off."""
    tolerance = float(np.finfo(precision).eps) * 1e3
    return len(stored) == len(probed) and np.allclose(stored, probed, rtol=tolerance, atol=0)


def digest(values: np.ndarray, extra: str = "") -> dict[str, str]:
    """A hash of the values, with a short text that describes them in a message."""
    flat = values.astype("<f8").ravel() + 0.0
    ends = f"{flat.size} values from {flat[0]:g} to {flat[-1]:g}"
    data = f"{values.shape}{extra}".encode() + flat.tobytes()
    text = ", ".join(f"{x:g}" for x in flat) if flat.size <= 4 else ends
    return {"text": text, "sha256": hashlib.sha256(data).hexdigest()}
