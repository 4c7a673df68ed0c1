"""Run each case in a new process, pinned to its cores, and print the tables as Markdown."""

import argparse
import importlib
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from benchmarks.cases import CASES


def measure(index: int, cores: int) -> dict[str, Any]:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    os.environ |= {"OPENBLAS_NUM_THREADS": str(cores), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    if CASES[index].portable:
        os.environ["JAXOU_BACKEND"] = "portable"
    module, name = CASES[index].function.split(".")
    return getattr(importlib.import_module(f"benchmarks.{module}"), name)(*CASES[index].arguments)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the cases whose title has one of these")
    parser.add_argument("--one-core", action="store_true", help="skip the runs on two cores")
    parser.add_argument("--plot", type=Path, help="save a figure of the ratios")
    parser.add_argument("--case", type=int, nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.case:
        print(json.dumps(measure(*options.case)))
        return

    results: dict[str, dict[int, Any]] = {}
    for index, case in enumerate(CASES):
        if not options.words or any(word in case.title for word in options.words):
            for cores in case.cores[: 1 if options.one_core else None]:
                print(f"{case.title}, {cores} core(s)", file=sys.stderr)
                command = [sys.executable, "-m", "benchmarks", "--case", str(index), str(cores)]
                output = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
                results.setdefault(case.title, {})[cores] = json.loads(output.splitlines()[-1])

    from benchmarks import report  # only now, so that this process holds no GPU memory before

    print("\n".join(report.tables(results)))
    if options.plot:
        report.figure(results).savefig(options.plot, dpi=110)


main()
