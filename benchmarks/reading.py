"""Time and memory for reading long recordings. Run `python -m benchmarks.reading [ROWS]`."""

import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas

_BLOCK = 100_000


def files(folder: Path, rows: int) -> Iterator[tuple[str, Path, float | None]]:
    """Ten variables with six decimals. Each file is deleted once it has been read."""
    x = np.random.default_rng(0).normal(size=(_BLOCK, 10))
    text = pandas.DataFrame(x).to_csv(index=False, header=False, float_format="%.6f")
    header, blocks = ",".join("abcdefghij") + "\n", range(rows // _BLOCK)

    def dated(block: int) -> str:
        stamps = (block * _BLOCK + np.arange(_BLOCK)).astype("M8[s]").astype(str).tolist()
        return "".join(f"{t},{line}\n" for t, line in zip(stamps, text.split(), strict=True))

    for name, top, parts, dt in [
        ("CSV", header, (text for _ in blocks), 1.0),
        ("text with spaces", "", (text.replace(",", " ") for _ in blocks), 1.0),
        ("CSV with dates", f"date,{header}", map(dated, blocks), None),
    ]:
        with (path := folder / "x.txt").open("w") as file:
            file.write(top)
            file.writelines(parts)
        yield name, path, dt
        path.unlink()
    with (path := folder / "x.npy").open("wb") as binary:
        shape = (len(blocks) * _BLOCK, 10)
        description = {"descr": x.dtype.str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(binary, description)
        binary.writelines(x.tobytes() for _ in blocks)
    yield ".npy", path, 1.0


def read(path: Path, dt: float | None) -> tuple[float, float]:
    """CPU seconds, and the peak of the process in bytes."""
    import jaxou

    start = time.process_time()
    jaxou.read_recording(path, dt=dt)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return time.process_time() - start, peak * (1 if sys.platform == "darwin" else 1024)


def main(rows: int) -> None:
    print(f"| {rows:,} rows of 10 variables | file | CPU time | peak memory |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name, path, dt in files(Path(folder), rows):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                seconds, peak = pool.apply(read, (path, dt))
            size = path.stat().st_size
            print(f"| {name} | {size / 1e9:.2f} GB | {seconds:.1f} s | {peak / 1e9:.2f} GB |")


if __name__ == "__main__":
    main(int(float(sys.argv[1])) if sys.argv[1:] else 10**7)
