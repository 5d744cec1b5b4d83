"""Threads that each work on their own rows, with BLAS kept to one thread meanwhile.

On skinny products this scales better than BLAS's own threads. It also serves compiled kernels,
and its threads sleep when idle, where those of BLAS spin against whatever else is running.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_MOST = 16


@dataclass(frozen=True)
class Threads:
    """The caller and ``count - 1`` workers; by default the caller alone."""

    count: int = 1
    pool: ThreadPoolExecutor | None = None

    def map(self, work: Callable[[Any], Any], parts: Sequence[Any]) -> Iterator[Any]:
        """The results of ``work`` in order, computed ``count`` at a time."""
        if self.pool is None:
            yield from map(work, parts)
            return
        for start in range(0, len(parts), self.count):
            others = self.pool.map(work, parts[start + 1 : start + self.count])
            yield work(parts[start])
            yield from others


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")  # the search takes milliseconds


@contextmanager
def borrowed_threads() -> Iterator[Threads]:
    """As many threads as BLAS is set to use, so that the usual limits on it apply."""
    counts = [library["num_threads"] for library in _blas().info()]
    count = min(*counts, os.cpu_count() or 1, _MOST)
    if count == 1:
        yield Threads()
        return
    with _blas().limit(limits=1), ThreadPoolExecutor(count - 1) as pool:
        yield Threads(count, pool)
