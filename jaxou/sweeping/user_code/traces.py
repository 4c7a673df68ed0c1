"""A hash of what a function computes, from the operations and the constants that JAX traces."""

import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxou.sweeping.user_code.inventory import as_numpy


def trace_digest(jaxpr: Any) -> str:
    """Hash a traced function, without the insides of jaxou's observables that it calls."""
    return digest_of(_steps(jaxpr))


def digest_of(values: Any) -> str:
    """Hash some arrays and texts. The last bits are dropped, since machines round differently."""
    digest = hashlib.sha256()
    for value in map(as_numpy, values):
        if value.dtype == np.float64:
            digest.update((np.ascontiguousarray(value).view(np.int64) + 2**9 >> 10).tobytes())
        else:
            digest.update(value.tobytes())
    return digest.hexdigest()


def _steps(closed: Any) -> Iterator[object]:
    yield from getattr(closed, "consts", ())
    jaxpr = getattr(closed, "jaxpr", closed)
    yield from (x.val for x in jaxpr.outvars if isinstance(x, Literal))
    for step in jaxpr.eqns:
        yield step.primitive.name
        yield from (x.val for x in step.invars if isinstance(x, Literal))
        if step.params.get("name") != "_program":
            for inner in jax.tree.leaves([*step.params.values()]):
                yield from _steps(inner) if hasattr(inner, "eqns") else ()
                yield from [inner] * isinstance(inner, int)  # an index, an axis or a power
