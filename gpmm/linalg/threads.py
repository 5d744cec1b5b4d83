"""The one policy for threads.

A fit may use as many threads as BLAS was set to use, so `OMP_NUM_THREADS` and threadpoolctl limit
it. BLAS gets them only for large dense work: its idle threads spin, which slows small and sparse
work several times over. All else runs on one pool of threads that sleep when idle, each on its own
rows, with BLAS on one thread meanwhile. Work inside that pool is never split again.

BLAS has one setting for the whole process. It is put back when the last fit ends, and stays at one
while fits in several threads overlap.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

from gpmm.machine import available_cores

Part = TypeVar("Part")
Result = TypeVar("Result")

WORTH_THREADS = 1e9  # flops in one dense call from which BLAS's threads repay their spinning
_MOST = 16

_allowed: ContextVar[int | None] = ContextVar("allowed", default=None)


@cache
def _libraries() -> list[Any]:
    """NumPy's BLAS and SciPy's, which may be two. The search takes milliseconds."""
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


_cores = cache(available_cores)


class _Process:
    """What the threads of a process share."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.pool = ThreadPoolExecutor(_MOST, "gpmm")  # starts threads only as they are needed
        self.wishes: dict[int, list[int]] = {}  # by thread, innermost last
        self.original: list[int] = []

    def users_setting(self) -> list[int]:
        with self.lock:
            return self.original if self.wishes else [one.num_threads for one in _libraries()]

    def push(self, count: int) -> None:
        with self.lock:
            self.original = self.users_setting()
            self.wishes.setdefault(threading.get_ident(), []).append(count)
            self._apply()

    def pop(self, thread: int) -> None:
        with self.lock:
            self.wishes[thread].pop()
            if not self.wishes[thread]:
                del self.wishes[thread]
            self._apply()

    def after_fork(self) -> None:
        """Only the thread that forked lives on in the child."""
        held, me = bool(self.wishes), threading.get_ident()
        self.lock, self.pool = threading.RLock(), ThreadPoolExecutor(_MOST, "gpmm")
        self.wishes = {me: self.wishes[me]} if me in self.wishes else {}
        _cores.cache_clear()
        if held:
            self._apply()

    def _apply(self) -> None:
        wishes = [stack[-1] for stack in self.wishes.values()]
        for library, count in zip(_libraries(), self.original, strict=True):
            if wishes:
                count = wishes[0] if len(wishes) == 1 else 1
            if library.num_threads != count:
                _set(library, count)


def _set(library: Any, count: int) -> None:
    """From version 3.8, threadpoolctl ignores all but the first thread to set OpenBLAS."""
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(count)
    release(force=True)


_process = _Process()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_process.after_fork)


def thread_count() -> int:
    """How many threads the caller may use."""
    return _allowed.get() or min(*_process.users_setting(), _cores(), _MOST)


@contextmanager
def allowing_threads(count: int) -> Iterator[None]:
    """Sets `thread_count`, as for a task on a Dask worker, whose BLAS is limited to one."""
    token = _allowed.set(max(1, count))
    try:
        yield
    finally:
        _allowed.reset(token)


@contextmanager
def blas_threads(flops: float = 0) -> Iterator[None]:
    """BLAS on one thread, or on all if the dense calls inside take so many ``flops`` each.

    It nests, the innermost deciding, and costs microseconds.
    """
    thread = threading.get_ident()
    _process.push(thread_count() if flops >= WORTH_THREADS else 1)
    try:
        yield
    finally:
        _process.pop(thread)


def parallel(
    work: Callable[[Part], Result], parts: Iterable[Part], most: int = _MOST
) -> list[Result]:
    """The results of ``work`` in order. It must release the interpreter lock to gain anything."""
    pending = list(enumerate(parts))[::-1]
    count = min(thread_count(), len(pending), most)
    if count <= 1:
        return [work(part) for _, part in reversed(pending)]
    results: list[Any] = [None] * len(pending)

    def drain() -> None:
        with allowing_threads(1), blas_threads():  # under OpenMP each thread has its own setting
            try:
                while job := _next(pending):
                    results[job[0]] = work(job[1])
            finally:
                pending.clear()  # an error or an interrupt stops the others too

    with blas_threads():
        others = [_process.pool.submit(copy_context().run, drain) for _ in range(count - 1)]
        try:
            drain()
        finally:
            others = [other for other in others if not other.cancel()]
            wait(others)
    for other in others:
        other.result()
    return results


def _next(pending: list[Part]) -> Part | None:
    try:
        return pending.pop()
    except IndexError:
        return None


@dataclass(frozen=True)
class Threads:
    """So many threads, for results too large to be held all at once."""

    count: int = 1

    def map(self, work: Callable[[Part], Result], parts: Sequence[Part]) -> Iterator[Result]:
        """The results of ``work`` in order, computed ``count`` at a time."""
        for start in range(0, len(parts), self.count):
            yield from parallel(work, parts[start : start + self.count])


@contextmanager
def borrowed_threads() -> Iterator[Threads]:
    """All the caller's threads, with BLAS on one until the end."""
    with blas_threads():
        yield Threads(thread_count())
