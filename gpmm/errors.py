"""The errors and warnings that users meet, and the phrases their messages share."""

import difflib
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class GpmmError(Exception):
    """A mistake in the input, with a message that names the cause."""


class FormulaError(GpmmError, ValueError):
    """A formula that cannot be parsed, or that names something unknown."""


class DataError(GpmmError, ValueError):
    """Data that do not suit the declared model."""


class FileFormatError(DataError):
    """A file that cannot be read or written."""


class ModelError(GpmmError, ValueError):
    """A model that a method cannot fit, or a result that the model does not have."""


class OptionError(GpmmError, ValueError):
    """An unknown or invalid argument."""


class LimitError(GpmmError):
    """Input past a documented limit, or a model too big for memory."""


class GpmmWarning(UserWarning):
    """Something was left out, imputed or adjusted."""


class ConvergenceWarning(GpmmWarning):
    """A fit stopped before it converged."""


def warn(message: str, category: type[GpmmWarning] = GpmmWarning) -> None:
    """Warns at the line of the first caller outside this package."""
    import inspect

    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    package, frame, level = os.path.dirname(__file__) + os.sep, inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Gathers this thread's warnings in a list, for a caller that reports them itself."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def listing(items: Iterable[object], most: int = 5) -> str:
    """Quotes the first few items: ``'a', 'b' and 7 more``."""
    items = list(items)
    shown = ", ".join(repr(str(item)) for item in items[:most])
    return shown + (f" and {len(items) - most:,} more" if len(items) > most else "")


def suggestion(name: object, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest choice, or lists some when none is near."""
    spelled = {str(choice).lower(): str(choice) for choice in choices}
    nearest = difflib.get_close_matches(str(name).lower(), spelled, n=1, cutoff=0.55)
    if nearest:
        return f"Did you mean {spelled[nearest[0]]!r}?"
    return f"Choose from {listing(spelled.values(), 12)}." if spelled else "There is none."


def gigabytes(size: float) -> str:
    """A number of bytes, for a message."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e8 else f"{size / 1e6:,.1f} MB"
