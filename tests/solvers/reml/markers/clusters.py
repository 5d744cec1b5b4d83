"""Dask clusters on the loopback interface."""

import logging
import os
import time
from contextlib import contextmanager

import psutil
import pytest


@contextmanager
def loopback_client(n_workers, threads=1, rebalance=True):
    """With `rebalance`, Dask's default, timers move waiting tasks and drop copies of results."""
    distributed = pytest.importorskip("distributed")
    dask = pytest.importorskip("dask")
    with (
        # Otherwise the timer of one kill can find the worker dead of the next, and retire it.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1 hour"}),
        dask.config.set(
            {
                "distributed.scheduler.work-stealing": rebalance,
                "distributed.scheduler.active-memory-manager.start": rebalance,
            }
        ),
        distributed.LocalCluster(
            n_workers=n_workers,
            threads_per_worker=threads,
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
