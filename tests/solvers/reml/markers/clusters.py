"""Dask clusters on the loopback interface, and the models to fit on them."""

import logging
import os
import time
from contextlib import contextmanager

import psutil
import pytest

cluster_cases = pytest.mark.parametrize(
    ("terms", "variant", "tile"),
    [
        ("snp", {}, ""),
        ("snp + env:block", {"diag": True, "missing": True}, "12"),
        ("snp + snp:env + env:block", {"diag": True, "weights": True}, "12"),
    ],
)


@contextmanager
def loopback_client(n_workers, threads=1, rebalance=True, processes=True):
    """With `rebalance`, Dask's default, timers move waiting tasks and drop copies of results."""
    distributed = pytest.importorskip("distributed")
    dask = pytest.importorskip("dask")
    steps = ("target", "spill", "pause")
    settings = {
        # Otherwise the timer of one kill can find the worker dead of the next, and retire it.
        "distributed.deploy.lost-worker-timeout": "1 hour",
        # Workers that are threads would each count the memory of the whole test process.
        **{f"distributed.worker.memory.{step}": False for step in steps if not processes},
        "distributed.scheduler.work-stealing": rebalance,
        "distributed.scheduler.active-memory-manager.start": rebalance,
    }
    with (
        dask.config.set(settings),
        distributed.LocalCluster(
            n_workers=n_workers,
            threads_per_worker=threads,
            processes=processes,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # its status pages' port
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def kill_a_worker(client):
    address, pid = min(client.run(os.getpid).items())
    psutil.Process(pid).kill()
    wait_until(lambda: address not in client.nthreads())


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)
