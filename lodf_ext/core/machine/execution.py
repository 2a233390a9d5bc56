"""Runs the independent blocks of a study, on this machine's threads or on a Dask cluster.

A study has one *job*, the data that all its blocks share (above all the factorized grid), and one *task* for each
block, which says what part of the work that block does. Results come back in the order of the tasks, so they do not
depend on how many blocks run at once. Threads do run side by side, because kernels release the GIL.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from itertools import chain, islice
from typing import Any, Generic, Self, TypeVar

from ...errors import InputError
from .resources import thread_count

Job = TypeVar("Job")
Task = TypeVar("Task")
Result = TypeVar("Result")

# How often a cluster may lose the job, and be sent it again, before the run gives up.
_MAX_RESENDS = 3
# How many tasks are submitted ahead: threads do not idle, and only a few results wait in memory.
_TASKS_PER_LOCAL_THREAD = 2
_TASKS_PER_CLUSTER_THREAD = 3
# Windows delivers Ctrl-C only between waits, so no wait for a result is longer than this.
_WAIT_SECONDS = 0.2

# A thread that runs blocks has the attribute `cancelled` here, and no other thread has. It is an Event that the caller
# sets when it stops waiting, or None on a Dask worker.
_this_thread = threading.local()


def raise_if_cancelled() -> None:
    """Raise `CancelledError` if the caller of this block has stopped waiting, as after Ctrl-C.

    A long block calls this between its steps, so that it ends early.
    """
    cancelled = getattr(_this_thread, "cancelled", None)
    if cancelled is not None and cancelled.is_set():
        raise CancelledError


class BlockExecutor(Generic[Job]):
    """Runs blocks that share `job`: on threads, or on the cluster of `client`, a `dask.distributed.Client`.

    Each worker of a cluster is sent the job once. Use the executor in a `with` statement to free those copies.
    """

    def __init__(self, job: Job, client: Any = None) -> None:
        if client is not None and not hasattr(client, "scatter"):
            raise InputError(f"client must be a dask.distributed.Client or None, not {client!r}.")
        self.job = job
        self._client = client
        self._job_on_cluster: Any = None  # a Dask future, once the job has been sent

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._job_on_cluster is not None:
            self._client.cancel([self._job_on_cluster])

    @property
    def concurrency(self) -> int:
        """The number of blocks that run at once."""
        if self._client is None:
            return thread_count()
        return max(sum(self._client.nthreads().values()), 1)

    def map(self, function: Callable[[Job, Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
        """Yield `function(job, task)` for each task, in order. `tasks` is read only a little ahead of the results."""
        remaining = iter(tasks)
        if self._client is not None:
            return self._map_on_cluster(function, remaining)
        first_two = list(islice(remaining, 2))
        if len(first_two) < 2:  # one task needs no threads
            return (function(self.job, task) for task in first_two)
        return _map_on_threads(function, self.job, chain(first_two, remaining))

    def _map_on_cluster(self, function: Callable[[Job, Task], Result], tasks: Iterator[Task]) -> Iterator[Result]:
        def submit(task: Task) -> tuple[Task, Any]:
            """Return the task, which may have to be submitted again, and its Dask future."""
            if self._job_on_cluster is None:
                self._job_on_cluster = self._client.scatter([_Opaque(self.job)], broadcast=True, hash=False)[0]
            return task, self._client.submit(_run_on_worker, function, self._job_on_cluster, _Opaque(task), pure=False)

        pending = deque(map(submit, islice(tasks, _TASKS_PER_CLUSTER_THREAD * self.concurrency)))
        resends = 0
        try:
            while pending:
                _, oldest_future = pending[0]
                try:
                    result = oldest_future.result()
                except CancelledError:
                    # Dask reruns a dead worker's tasks, but cannot restore data that only it held. So send the job
                    # again, and all tasks that are still open.
                    self._job_on_cluster = None
                    resends += 1
                    if resends > _MAX_RESENDS:
                        raise
                    pending = deque(submit(task) for task, _ in pending)
                    continue
                pending.popleft()
                pending.extend(map(submit, islice(tasks, 1)))  # the next task, if there is one
                yield result
        finally:
            if pending:
                self._client.cancel([future for _, future in pending])


def for_each(function: Callable[[Task], None], tasks: Iterable[Task]) -> None:
    """Call `function(task)` for each task on threads, and wait for all. This suits tasks that fill shared arrays."""
    for _ in BlockExecutor(job=None).map(lambda _job, task: function(task), tasks):
        pass


def _map_on_threads(function: Callable[[Job, Task], Result], job: Job, tasks: Iterator[Task]) -> Iterator[Result]:
    # A block that starts blocks of its own runs them itself, because the other threads are busy already.
    inside_block = hasattr(_this_thread, "cancelled")
    threads = 1 if inside_block else thread_count()
    if threads == 1:
        yield from (function(job, task) for task in tasks)
        return

    cancelled = threading.Event()
    # Each call has a pool of its own. No thread outlives it, so a later fork inherits none.
    pool = ThreadPoolExecutor(threads, initializer=setattr, initargs=(_this_thread, "cancelled", cancelled))
    finished = False
    try:
        first_tasks = islice(tasks, _TASKS_PER_LOCAL_THREAD * threads)
        pending: deque[Future[Result]] = deque(pool.submit(function, job, task) for task in first_tasks)
        while pending:
            while not wait([pending[0]], timeout=_WAIT_SECONDS).done:
                pass
            result = pending.popleft().result()
            pending.extend(pool.submit(function, job, task) for task in islice(tasks, 1))  # the next task, if any
            yield result
        finished = True
    finally:
        # After an error or Ctrl-C, tell the running blocks to end, and do not wait for them.
        cancelled.set()
        pool.shutdown(wait=finished, cancel_futures=True)


class _Opaque:
    """Wraps an object, so that Dask does not search, copy or rebuild it, as it does with tuples and dataclasses."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _run_on_worker(function: Callable[[Job, Task], Result], job: _Opaque, task: _Opaque) -> Result:
    """Run one block on a Dask worker."""
    _this_thread.cancelled = None  # marks the thread as inside a block
    try:
        return function(job.content, task.content)
    finally:
        del _this_thread.cancelled
