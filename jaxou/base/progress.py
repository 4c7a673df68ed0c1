"""A progress bar, shown by default only in a terminal or a notebook."""

import sys
import warnings
from typing import TYPE_CHECKING, Never

if TYPE_CHECKING:
    from tqdm import tqdm


def progress_bar(total: int, wanted: bool | None, done: int = 0) -> "tqdm[Never]":
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets, tqdm complains and then draws text
        from tqdm.auto import tqdm

    if wanted is None:
        wanted = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    scaled = total >= 1000
    return tqdm(
        total=total,
        leave=False,
        unit=" points",
        unit_scale=scaled,
        initial=done,
        disable=not wanted,
    )
