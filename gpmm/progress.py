"""A progress bar that appears once a step has run for a second."""

import sys
import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import closing, contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Item = TypeVar("Item")

_DELAY = 1.0

_wanted: ContextVar[bool | None] = ContextVar("wanted", default=None)


@contextmanager
def showing_progress(enabled: bool | None) -> Iterator[None]:
    """Turns every bar inside on or off; None leaves the choice as it is."""
    token = _wanted.set(_wanted.get() if enabled is None else enabled)
    try:
        yield
    finally:
        _wanted.reset(token)


def tracked(
    items: Iterable[Item], title: str, stage: str, total: int | None = None
) -> Iterator[Item]:
    """The items, with a bar such as ``genotypes.vcf: reading`` if they take long."""
    total = len(items) if total is None and isinstance(items, Sized) else total
    with closing(ProgressBar(title, None, patient=True)) as bar:
        for done, item in enumerate(items, 1):
            yield item
            bar(stage, done, total, {})


class ProgressBar:
    """Takes a solver's reports. ``enabled=None`` means on in a terminal or notebook.

    A bar that was asked for shows at once, unless it is ``patient``, as for a step within a fit.
    """

    def __init__(self, title: str, enabled: bool | None, patient: bool = False) -> None:
        enabled = _wanted.get() if enabled is None else enabled
        self._title = title
        self._enabled = _is_watched() if enabled is None else enabled
        self._due = time.monotonic() + (_DELAY if patient or enabled is None else 0)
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
