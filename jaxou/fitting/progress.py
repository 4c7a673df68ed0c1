"""A progress bar for the stages of a fit, which appears only once the fit has taken a while."""

import time
from typing import TYPE_CHECKING, Never

from jaxou.base.progress import progress_bar

if TYPE_CHECKING:
    from tqdm import tqdm

_PATIENCE = 1.5
"""In seconds."""


class FitProgress:
    def __init__(self) -> None:
        self._due = time.monotonic() + _PATIENCE
        self._bar: tqdm[Never] | None = None
        self._stage, self._total, self._done = "", 0, 0

    def start(self, stage: str, total: int) -> None:
        self._stage, self._total, self._done = stage, total, 0
        if self._bar is not None:
            self._bar.set_description(stage, refresh=False)
            self._bar.reset(total)

    def advance(self, count: int) -> None:
        self._done += count
        if self._bar is not None:
            self._bar.update(count)
        elif time.monotonic() > self._due:
            self._bar = progress_bar(self._total, None, self._done)
            self._bar.unit = ""
            self._bar.set_description(self._stage)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
