"""What a fit shows: a notice if it will be long, and a bar once it has taken a while."""

import sys
import time
from typing import TYPE_CHECKING, Never

from jaxou.base.progress import progress_bar

if TYPE_CHECKING:
    from tqdm import tqdm

_PATIENCE, _LONG = 1.5, 60
"""In seconds."""


class FitProgress:
    def __init__(self) -> None:
        self._began, self._has_told = time.monotonic(), False
        self._bar: tqdm[Never] | None = None
        self._stage, self._total, self._done = "", 0, 0
        self.prefix = ""

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._began

    def foresee(self, seconds: float) -> None:
        """Say once, on standard error wherever that leads, that the fit will be long."""
        if self._has_told or self.elapsed + seconds <= _LONG:
            return
        self._has_told, minutes = True, round((self.elapsed + seconds) / 60)
        span = f"roughly {minutes:,} minutes" if minutes > 1 else "a minute or more"
        print(
            f"note: this fit will take {span}. Fewer columns, parameters or samples are quicker",
            file=sys.stderr,
            flush=True,
        )

    def start(self, stage: str, total: int) -> None:
        self._stage, self._total, self._done = self.prefix + stage, total, 0
        if self._bar is not None:
            self._bar.set_description(self._stage, refresh=False)
            self._bar.reset(total)

    def advance(self, count: int) -> None:
        self._done += count
        self.foresee(0)
        if self._bar is not None:
            self._bar.update(count)
        elif self.elapsed > _PATIENCE:
            self._bar = progress_bar(self._total, None, self._done)
            self._bar.unit = ""
            self._bar.set_description(self._stage)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
