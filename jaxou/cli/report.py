"""The numbers that `jaxou analyze` prints, as text and as JSON."""

import json
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxou.base.status import Solution, Status
from jaxou.process.core import OUProcess
from jaxou.process.definition.explanations import EXPLANATIONS
from jaxou.process.failures.diagnosis import Explanations, Remedies

_TITLES = {
    "stable": ("stable", "stable"),
    "is_reversible": ("reversible", "reversible"),
    "entropy_production": ("entropy production Φ", "Φ"),
    "typical_fdr": ("typical FDR X_typ", "X_typ"),
    "asymmetry_index": ("asymmetry index", "asymmetry"),
    "spectral_gap": ("spectral gap", "gap"),
    "residual": ("backward error", "error"),
}
_OBSERVABLES = list(_TITLES)[1:-1]


def item_name(index: tuple[int, ...]) -> str:
    return f"[{', '.join(map(str, index))}]"


@jax.jit
def _observe(process: OUProcess) -> dict[str, Solution]:
    """Compute all but the gap in one program, which compiles sooner and solves for Q once."""
    names = ["covariance", *_OBSERVABLES[:-1]]
    return {name: getattr(process, name)(full_output=True) for name in names}


class Analysis:
    """The observables of each item. One that fails is None, with its cause in `notes`."""

    def __init__(self, process: OUProcess, labels: list[str] | None, jacobian: bool) -> None:
        self.process, self.labels = process, labels
        negate = "B itself, leave out" if jacobian else "the Jacobian, use"
        self._remedies = Remedies(f"if the file holds {negate} --jacobian", _as_option)
        solutions = _observe(process) | {"spectral_gap": process.spectral_gap(full_output=True)}
        solutions = jax.tree.map(np.asarray, solutions)
        self.covariance, status, residual = solutions["covariance"]
        self.records: list[dict[str, Any]] = []
        for index in np.ndindex(process.batch_shape):
            code = Status(int(status[index]))
            stable = {Status.OK: True, Status.UNSTABLE: False}.get(code)
            record: dict[str, Any] = {"status": code.name, "stable": stable}
            notes = {}
            for name in _OBSERVABLES:
                values, statuses, _ = solutions[name]
                cause = Status(int(statuses[index])) if name == "spectral_gap" or not code else code
                record[name] = None if cause else values[index].item()
                if cause and cause != code:
                    notes[name] = cause.name
            record["residual"] = None if code else residual[index].item()
            self.records.append(({"item": [*index]} if index else {}) | record | {"notes": notes})

    def as_json(self) -> str:
        """Strict JSON: what does not exist is null, and an infinite Φ is the string "Infinity"."""
        records = [
            {key: "Infinity" if value == math.inf else value for key, value in record.items()}
            for record in self.records
        ]
        shared = {"N": self.process.N, "labels": self.labels}
        if not self.process.batch_shape:
            return json.dumps(shared | records[0], indent=2, allow_nan=False)
        failed = [record["item"] for record in records if record["status"] != "OK"]
        return json.dumps(shared | {"items": records, "failed": failed}, indent=2, allow_nan=False)

    def as_text(self) -> str:
        # Control characters in a label must not reach the terminal.
        shown = [label if label.isprintable() else repr(label) for label in self.labels or []]
        names = ", ".join(shown if len(shown) <= 8 else [*shown[:6], "…", shown[-1]])
        lines = [f"N = {self.process.N}" + (f" ({names})" if names else "")]
        if self.process.batch_shape:
            table = [["item", *(short for _, short in _TITLES.values())]]
            table += [
                [item_name(r["item"]), *(_cell(k, r[k]) for k in _TITLES)] for r in self.records
            ]
            widths = [max(map(len, column)) for column in zip(*table, strict=True)]
            lines += ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
        else:
            lines += [
                f"{long:<22}{_cell(k, self.records[0][k])}" for k, (long, _) in _TITLES.items()
            ]
        return "\n".join(lines + self._remarks())

    def _remarks(self) -> list[str]:
        causes: dict[tuple[str, str], list[tuple[int, ...]]] = {}
        for record in self.records:
            found = [(f"no {_TITLES[k][0]}", cause) for k, cause in record["notes"].items()]
            for key in found + [("failed", record["status"])] * (record["status"] != "OK"):
                causes.setdefault(key, []).append(tuple(record.get("item", ())))
        remarks = []
        for (what, cause), items in causes.items():
            where = f" for {', '.join(map(item_name, items))}" if self.process.batch_shape else ""
            first = self.process[items[0]]._labelled(self.labels and tuple(self.labels))
            reason = Explanations(first, remedies=self._remedies)[Status[cause]]
            if len(items) > 1 and reason != EXPLANATIONS[Status[cause]]:
                reason = f"in {item_name(items[0])}, for example, {reason}"
            remarks.append(f"{what}{where}: {reason.replace('pass parity=', 'use --parity')}")
        return remarks


def _as_option(laws: Sequence[str] | None) -> str:
    if laws is None:
        return "use --conserved FILE, with a law in each row"
    return f"use --conserved '{';'.join(laws).replace(' ', '')}'"


def _cell(name: str, value: Any) -> str:
    if value is None or isinstance(value, bool):
        return {None: "-", True: "yes", False: "no"}[value]
    return f"{value:.1e}" if name == "residual" else f"{value:.12g}"
