"""Count what the programs cost on an A100 that is not there, or check a real GPU."""

import argparse
import os
import subprocess
import sys
import tempfile


def counts(words: list[str], budgets: bool) -> None:
    os.environ |= {"JAX_PLATFORMS": "cpu", "JAXOU_BACKEND": "portable"}
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    cache = tempfile.TemporaryDirectory()  # the kernels that count would litter the user's
    os.environ["WARP_CACHE_PATH"] = cache.name
    from benchmarks.gpu import counts
    from benchmarks.gpu.cases import CASES, PEERS

    print(counts.HEADER)
    excesses: list[str] = []
    titles = [title for title, case in (CASES | PEERS).items() if case.budget or not budgets]
    for title in chosen(titles, words):
        try:
            found = counts.count(title, whole=not budgets)
        except (NotImplementedError, SystemError) as error:
            if title not in PEERS:
                raise
            print(f"| {title} | does not compile here: {error!s:.100} |")
            continue
        print(counts.row(title, found), flush=True)
        excesses += counts.excesses(title, found) if budgets else []
    if excesses:
        sys.exit("\n".join(excesses))


def host(words: list[str], large: bool) -> None:
    from benchmarks.gpu import host

    print(host.HEADER)
    for title in chosen([*host.SWEEPS], words):
        print(host.row(title, 10**8 if large else 2 * 10**7), flush=True)


def check(words: list[str], rehearse: bool) -> None:
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the benchmark needs room too
    # With "cuda", a kernel that fails its trial is an error, and not replaced by the portable code.
    os.environ["JAXOU_BACKEND"] = "native" if rehearse else "cuda"
    from benchmarks.gpu import answers

    if not answers.agree(chosen([*answers.CASES], words), rehearse):
        sys.exit("Some answers differ from the CPU's. Please report this table.")
    titles = ["dense Lyapunov", "chain Φ, N", "chain Φ, all", "network Φ, N", "gradient,"]
    command = [sys.executable, "-m", "benchmarks", "--one-core", *(words or titles)]
    sys.exit(subprocess.run(command).returncode)


def chosen(titles: list[str], words: list[str]) -> list[str]:
    found = [title for title in titles if not words or any(word in title for word in words)]
    return found or sys.exit(f"No case has such a title. They are: {'; '.join(titles)}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    commands = parser.add_subparsers(required=True)
    for run, purpose, flag, effect in [
        (counts, "compile with no device", "--budgets", "only cases with a budget; fail past it"),
        (host, "time a sweep without its kernels", "--large", "10⁸ points instead of 2 × 10⁷"),
        (check, "compare with the CPU, then time", "--rehearse", "emulate the GPU's kernels"),
    ]:
        command = commands.add_parser(run.__name__, help=purpose)
        command.add_argument("words", nargs="*", help="only the cases whose title has one of these")
        command.add_argument(flag, action="store_true", help=effect)
        command.set_defaults(run=run)
    options = vars(parser.parse_args())
    options.pop("run")(**options)


main()
