"""Connects to a Dask cluster, or starts one on this machine."""

import logging
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, WorkerPlugin
from distributed.system import MEMORY_LIMIT

from cardiozoo.errors import InputError
from cardiozoo.process import claim_process, keep_compiled_code

_WORKER_BYTES = 2**30  # the libraries and the compiled code take most of it
_LOCAL_SETTINGS = {
    # Or the cluster would drop for good a worker that is slow to restart, or dies twice.
    "distributed.deploy.lost-worker-timeout": "1000d",
    # Giving every freed array back to the system costs a sixth of a short record's time.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
}


@contextmanager
def connected(scheduler: str | None, workers: int | None, jobs: int) -> Iterator[Client]:
    """Only workers that are started here are configured: any others belong to the user."""
    with ExitStack() as stack:
        if scheduler:
            yield stack.enter_context(_client_of(scheduler))
            return
        stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
        with _interrupts_held():
            cluster = stack.enter_context(_local_cluster(min(workers or usual_workers(), jobs)))
            client = stack.enter_context(Client(cluster, set_as_default=False))
        yield client


def usual_workers() -> int:
    return max(min(CPU_COUNT, MEMORY_LIMIT // _WORKER_BYTES), 1)


def _client_of(scheduler: str) -> Client:
    try:
        return Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler}.") from error


def _local_cluster(workers: int) -> LocalCluster:
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",  # its status server is always on, by default at port 8787
        # Near a limit Dask pauses a worker until it has spilled data, and these hold none.
        memory_limit=0,
        # `dispatch` gives a dead worker's records their second try.
        scheduler_kwargs={"allowed_failures": 0, "dashboard": False},
        silence_logs=logging.CRITICAL,
        plugins=[_OwnProcess()],
    )


class _OwnProcess(WorkerPlugin):
    def setup(self, worker: Any) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the command stops its workers itself
        claim_process()
        keep_compiled_code()


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Processes that start meanwhile inherit the hold, so Ctrl-C cannot break their imports."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # whose start would lift the hold
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
