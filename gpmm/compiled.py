"""The one way to compile a loop. Importing this imports numba, so do so on first use."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numba
from numba.core.caching import FunctionCache


class _OptionalCache(FunctionCache):
    """A cache that a full disk or a damaged file turns into a fresh compilation."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # unpickling a damaged file can raise anything
            return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except Exception:
            self.disable()


def compiled(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """`numba.njit`, free of the interpreter lock, and cached on disk if there is a place for it.

    numba's own ``parallel`` is not offered: its thread pools end or hang a forked process. Split
    the work with `gpmm.linalg.threads.parallel`.
    """
    if function is None:
        return partial(compiled, **options)
    kernel: Any = numba.njit(nogil=True, parallel=False, **options)(function)
    with suppress(RuntimeError):  # a read-only install with no writable home has no place
        kernel._cache = _OptionalCache(function)
    return kernel
