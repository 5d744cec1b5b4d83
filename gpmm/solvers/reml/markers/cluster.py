"""Runs the tasks of a fit on a Dask cluster.

Nothing is scattered: each block and tile is the result of a task that the scheduler remembers,
so whatever a lost worker held is computed again by the others.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from gpmm.errors import OptionError
from gpmm.linalg.runner import Handle, Runner


class ClusterRunner(Runner):
    """Spreads tasks over the workers that a client has now.

    Attributes
    ----------
    memory : the least memory limit among them in bytes, or infinity
    """

    remote = True

    def __init__(self, client: Any) -> None:
        if getattr(client, "status", None) != "running":
            raise OptionError(f"client= must be a running dask.distributed.Client, not {client!r}.")
        self.client, self.workers = client, sorted(client.nthreads())
        if not self.workers:
            raise OptionError(
                "The Dask cluster has no workers. Start some, and call "
                "client.wait_for_workers(n) before fitting."
            )
        self.n_workers = len(self.workers)
        limits = [worker["memory_limit"] for worker in client.scheduler_info()["workers"].values()]
        self.memory = min(filter(None, limits), default=float("inf"))

    @property
    def alive(self) -> bool:
        return self.client.status == "running"

    def submit(self, task: Callable[..., Any], *arguments: Any, place: int = 0) -> Handle:
        with warnings.catch_warnings():
            # Dask advises scattering large arguments, but scattered data dies with its worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(
                task,
                *arguments,
                pure=False,
                workers=[self.workers[place % self.n_workers]],
                allow_other_workers=True,
            )

    def share(self, value: Any) -> Handle:
        return self.submit(_shared, value)

    def gather(self, handles: Sequence[Handle]) -> list[Any]:
        return self.client.gather(list(handles))

    def completions(self, handles: Sequence[Handle]) -> Iterator[int]:
        from distributed import as_completed

        for finished, future in enumerate(as_completed(handles, loop=self.client.loop), start=1):
            if future.status != "finished":
                future.result()  # raises the task's error
            yield finished


def _shared(value: Any) -> Any:
    return value
