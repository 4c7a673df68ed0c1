"""What a notebook shows of a process."""

import html

import jax
import numpy as np

from jaxou.base.status import count_statuses, format_counts
from jaxou.process.definition.base import Process
from jaxou.process.observables.dissipation import entropy_production

_MOST_WORK = 10**9  # showing a process must not start a long computation


def as_html(process: Process) -> str:
    rows = {"variables": f"N = {process.N}"}
    items = int(np.prod(process.batch_shape))
    if process.batch_shape:
        rows["batch"] = " × ".join(map(str, process.batch_shape))
    concrete = all(
        isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer)
        for x in jax.tree.leaves(process)
    )
    if concrete and 0 < items * (process.N + 16) ** 3 <= _MOST_WORK:
        phi, status, _ = map(np.asarray, entropy_production.observe(process, full_output=True))
        rows["status"] = format_counts(count_statuses(status)).removeprefix(
            "" if phi.ndim else "1 "
        )
        if (values := phi[status == 0]).size:
            ends = dict.fromkeys(f"{x:.10g}" for x in (values.min(), values.max()))
            rows["entropy production Φ"] = " to ".join(ends)
    cells = "".join(f"<tr><th>{name}</th><td>{text}</td></tr>" for name, text in rows.items())
    return f"<div><code>{html.escape(repr(process))}</code><table>{cells}</table></div>"
