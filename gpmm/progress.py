"""A progress bar that appears once a fit has run for a second."""

import sys
import time
from typing import Any

_DELAY = 1.0


class ProgressBar:
    """Takes a solver's reports. ``enabled=None`` means on in a terminal or notebook."""

    def __init__(self, title: str, enabled: bool | None) -> None:
        self._title = title
        self._enabled = _is_watched() if enabled is None else enabled
        self._due = time.monotonic() + (_DELAY if enabled is None else 0)
        self._stage = ""
        self._bar: Any = None

    def __call__(self, stage: str, done: int, total: int | None, figures: dict[str, float]) -> None:
        if not self._enabled or time.monotonic() < self._due:
            return
        if stage != self._stage:
            from tqdm import tqdm

            self.close()
            self._stage = stage
            self._bar = tqdm(desc=f"{self._title}: {stage}", total=total, initial=done, leave=False)
        self._bar.total = total
        self._bar.set_postfix(dict(list(figures.items())[:3]), refresh=False)
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
