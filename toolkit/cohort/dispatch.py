"""Hands work to a cluster, and never waits in silence on one that has stopped working."""

from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from queue import Empty, SimpleQueue
from typing import Any

from distributed import Client, Future, KilledWorker

from cardiozoo.cohort.jobs import Analysis, Job, run_job
from cardiozoo.cohort.markers import Row
from cardiozoo.errors import InputError

_LOOK_SECONDS = 5.0
_IDLE_LOOKS = 6  # in a row; a worker may take this long to restart, or to free its memory
_LOST = "The connection to the Dask scheduler was lost."


class Dispatcher:
    def __init__(self, client: Client, tell: Callable[[str], object]) -> None:
        self._client, self._tell = client, tell

    def check(self, function: Callable[..., None], *arguments: Any) -> None:
        """Wait until a worker has run `function`."""
        try:
            for future in self._finished([self._submit(function, *arguments)]):
                future.result()
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                "The workers cannot start. They and the scheduler need this release of cardiozoo, "
                f"and a --model file must run there ({type(error).__name__}: {error})."
            ) from error

    def run(self, analyse: Analysis, jobs: list[Job]) -> Iterator[tuple[Job, Row]]:
        """Each job's row, as it finishes.

        Dask blames every job that a dead worker held, begun or not. So each is tried again alone.
        """
        suspects = []
        for job, row in self._together(analyse, jobs):
            if row:
                yield job, row
            else:
                suspects.append(job)
        for job in suspects:
            [(_, row)] = self._together(analyse, [job])
            yield job, row or job.failed_row("It kept killing its worker; it may be too large.")

    def _together(self, analyse: Analysis, jobs: list[Job]) -> Iterator[tuple[Job, Row | None]]:
        futures = {self._submit(run_job, analyse, job): job for job in jobs}
        for future in self._finished(list(futures)):
            try:
                row = future.result()
            except KilledWorker:
                row = None
            except CancelledError:
                raise InputError(_LOST) from None
            job = futures.pop(future)
            future.release()  # or the loss of its worker would have it done again
            yield job, row

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Future:
        return self._client.submit(function, *arguments, pure=False)

    def _finished(self, futures: list[Future]) -> Iterator[Future]:
        done = SimpleQueue[Future]()
        for future in futures:
            future.add_done_callback(done.put)
        for _ in futures:
            yield self._next(done)

    def _next(self, done: SimpleQueue[Future]) -> Future:
        idle_looks = 0
        while True:
            try:
                return done.get(timeout=_LOOK_SECONDS)
            except Empty:
                workers = self._workers()
            is_busy = any(w["metrics"].get("task_counts", {}).get("executing") for w in workers)
            idle_looks = 0 if is_busy else idle_looks + 1
            paused = [w for w in workers if w["status"] == "paused"]
            if paused and idle_looks >= _IDLE_LOOKS:
                raise InputError(
                    f"Dask has paused {len(paused)} of {len(workers)} workers for lack of memory: "
                    f"their limit is {paused[0]['memory_limit'] / 2**20:,.0f} MiB. Give each 1.5 "
                    "GiB or more, or start them with --memory-limit 0."
                )
            if not workers and idle_looks == _IDLE_LOOKS:
                self._tell("The scheduler has no workers. Waiting for one.")

    def _workers(self) -> list[dict[str, Any]]:
        if self._client.status == "closed":
            raise InputError(_LOST)
        try:
            return list(self._client.scheduler_info(n_workers=-1).get("workers", {}).values())
        except OSError:
            raise InputError(_LOST) from None
