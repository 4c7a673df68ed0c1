"""What makes two sweeps the same, so that one never continues or replaces another."""

import functools
import hashlib
import json
from collections.abc import Collection, Mapping
from typing import Any

import jax
import numpy as np

from jaxou.base import runtime
from jaxou.base.ranges import LongRange
from jaxou.sweeping.grid.parameters import Keys, Profiles
from jaxou.sweeping.grid.product import Grid
from jaxou.sweeping.plan.calls import is_named_model, model_name
from jaxou.sweeping.plan.chunks import Plan
from jaxou.sweeping.plan.program import USER_CODE
from jaxou.sweeping.plan.stopping import thread_pool
from jaxou.sweeping.user_code.randomness import HOW_TO_SEED

_PROBED_SIZES, _PROBED_CASES, _PROBED_POINTS = 4, 16, 32


class DifferentResultError(ValueError):
    """The path holds another result, which this run would destroy."""


def describe(plan: Plan) -> dict[str, Any]:
    """The sweep as plain JSON data."""
    wanted = plan.outputs.wanted
    renamed = {name: x.name for name, x in wanted.items() if name != x.name and not x.is_users}
    optional = {"renamed": renamed, "average": plan.average}
    return {
        "model": model_name(plan.model) if is_named_model(plan.model) else "a function",
        "observables": sorted(wanted),
        **{key: value for key, value in optional.items() if value},
        "gradients": sorted(plan.outputs.gradients),
        "method": plan.outputs.method,
    } | describe_grid(plan.grid, plan.average)


def describe_grid(grid: Grid, averaged: Collection[str] = ()) -> dict[str, Any]:
    """The precision, the dimensions and a digest of each parameter's values, as JSON data."""
    values = {} if grid.sizes == [None] else {"N": digest(np.array(grid.sizes))}
    for name, parameter in grid.parameters.items():
        if isinstance(parameter, Profiles):
            families = [f"{p.name}.{key}" for p in parameter.members for key in p.parameters]
            settings = (pair for p in parameter.members for pair in p.parameters.items())
            numbers = [_in_short(x) if f"T_{k}" in averaged else np.ravel(x) for k, x in settings]
            whole = digest(np.concatenate(numbers), " ".join(families))
            values[name] = whole | {"text": f"{', '.join(map(repr, parameter.members)):.200}"}
        elif isinstance(parameter, Keys):
            values[name] = digest(parameter.values, str(parameter.generator)) | {"text": "keys"}
        elif isinstance(parameter.values, LongRange):
            whole = digest(_in_short(parameter.values), "range")
            values[name] = whole | {"text": repr(parameter.values.integers)}
        else:
            values[name] = digest(parameter.values)
    return {"precision": grid.dtype.name, "dimensions": [*grid.axes], "grid": values}


def _in_short(values: np.ndarray | LongRange) -> np.ndarray:
    """The values in one row, or the three that fix a long range."""
    return values[[0, 1, -1]] if isinstance(values, LongRange) else values.ravel()


def probe(plan: Plan) -> list[float] | None:
    """Numbers that change when a user's model or formula does: sums over some points.

    Stores keep them, so how they are made is a part of the format. There are none for a model that
    draws random numbers from a source that cannot be seeded here.
    """
    if is_named_model(plan.model) and not plan.own_formulas:
        return []
    if plan.randomness:
        with plan.settings.applied(), USER_CODE:
            seeded = plan.randomness.seeded(0)(functools.partial(plan.model))
            plan = Plan(seeded, *plan.recipe[1:])
        if plan.randomness:
            return None
    buckets = plan.make_buckets(padded=True)
    # Stores depend on this random stream, and on the sizes being in the order of their buckets.
    rng, cases = np.random.RandomState(0), list(buckets)
    index = {dim: rng.randint(n, size=_PROBED_POINTS) for dim, n in plan.grid.shape.items()}
    for dim, length in plan.grid.shape.items():
        index[dim][:2] = 0, length - 1
    sums = []
    probed = _PROBED_CASES if cases[0].positions else _PROBED_SIZES
    for position in np.unique(np.linspace(0, len(cases) - 1, probed).astype(int)):
        case = cases[position]
        with plan.settings.applied(), USER_CODE:
            prepared, _ = plan.inputs(buckets[case], case, index, _PROBED_POINTS)
            process = jax.jit(buckets[case].build)(np.int32(case.N or 0), prepared)
        leaves = jax.tree.leaves(process)
        if plan.own_formulas:  # in single precision, since machines round differently
            with thread_pool(1) as pool:  # `Program` must not run in the user's thread
                found = pool.submit(plan.in_case, index, _PROBED_POINTS, case, None).result()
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


def fingerprints(plan: Plan) -> dict[str, str]:
    """The attributes by which a saved result recognises a user's model and observables.

    The probe sees values at a few points. An observable's operations and constants also show a
    change that matters elsewhere, such as a threshold, but they depend on the releases in use.
    """
    attributes = {"model_probe": json.dumps(probe(plan))}
    if plan.own_formulas:
        with plan.settings.applied(), USER_CODE:
            traces = {name: plan.observable_digest(name) for name in plan.own_formulas}
        releases = f"{runtime.VERSION} {jax.__version__} {runtime.device_name()}"
        attributes["observable_traces"] = json.dumps({releases: traces})
    return attributes


def changed_code(stored: Mapping[str, Any], made: Mapping[str, Any], plan: Plan) -> str | None:
    """How the user's code differs from that of a saved result, by the attributes of both."""
    old, new = (json.loads(x.get("observable_traces", "{}")) for x in (stored, made))
    for releases in old.keys() & new.keys():
        for name in (k for k, x in new[releases].items() if old[releases].get(k) != x):
            return f"an observable has changed, {name}"
    old, new = (json.loads(x.get("model_probe", "[]")) for x in (stored, made))
    if old is None or new is None:
        return f"its model draws numbers with no seed, so it cannot be recognised. {HOW_TO_SEED}"
    if not same_model(old, new, plan.grid.dtype):
        also = ", or an observable has changed" * bool(plan.own_formulas)
        return f"the model builds other processes than it did{also}"
    return None


def difference(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> str | None:
    """The first way in which two descriptions differ, in words."""
    for key in ("model", "observables", "renamed", "gradients", "average", "method", "precision"):
        if stored.get(key) != wanted.get(key):
            return f"{key} = {stored.get(key)} there, and {wanted.get(key)} here"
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
    if values.dtype.kind in "OTU":
        text = repr(values.tolist())
        return {"text": text[:200], "sha256": hashlib.sha256(text.encode()).hexdigest()}
    flat = values.astype("<f8").ravel() + 0.0
    ends = f"{flat.size} values from {flat[0]:g} to {flat[-1]:g}"
    data = f"{values.shape}{extra}".encode() + flat.tobytes()
    text = ", ".join(f"{x:g}" for x in flat) if flat.size <= 4 else ends
    return {"text": text, "sha256": hashlib.sha256(data).hexdigest()}
