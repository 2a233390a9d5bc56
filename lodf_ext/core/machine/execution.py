"""Running independent blocks of work: on threads, or on a Dask cluster."""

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

# How often a cluster may lose the model before the run gives up.
_RESENDS = 3
_current = threading.local()


def raise_if_cancelled() -> None:
    """End a long block early once its caller has stopped waiting, as after Ctrl-C."""
    abandoned = getattr(_current, "abandoned", None)
    if abandoned is not None and abandoned.is_set():
        raise CancelledError


class BlockExecutor(Generic[Job]):
    """This machine's threads, or a Dask cluster whose workers each get `job` once."""

    def __init__(self, job: Job, client: Any = None) -> None:
        if client is not None and not hasattr(client, "scatter"):
            raise InputError(f"client must be a dask.distributed.Client or None, not {client!r}.")
        self.job, self._client = job, client
        self._sent: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._sent is not None:
            self._client.cancel([self._sent])

    @property
    def size(self) -> int:
        """How many blocks run at once."""
        return thread_count() if self._client is None else max(sum(self._client.nthreads().values()), 1)

    def map(self, function: Callable[[Job, Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
        """Yield `function(job, task)` in the order of `tasks`, which are drawn only as needed."""
        remaining = iter(tasks)
        if self._client is not None:
            return self._on_cluster(function, remaining)
        head = list(islice(remaining, 2))
        if len(head) < 2:
            return (function(self.job, task) for task in head)
        return _on_threads(function, self.job, chain(head, remaining))

    def _on_cluster(self, function: Callable[[Job, Task], Result], tasks: Iterator[Task]) -> Iterator[Result]:
        def submit(task: Task) -> tuple[Task, Any]:
            if self._sent is None:
                self._sent = self._client.scatter([_Sealed(self.job)], broadcast=True, hash=False)[0]
            return task, self._client.submit(_on_worker, function, self._sent, _Sealed(task), pure=False)

        pending, resends = deque(map(submit, islice(tasks, 3 * self.size))), 0
        try:
            while pending:
                try:
                    result = pending[0][1].result()
                except CancelledError:
                    # Dask reruns a dead worker's tasks, but cannot restore data that only it held.
                    self._sent, resends = None, resends + 1
                    if resends > _RESENDS:
                        raise
                    pending = deque(submit(task) for task, _ in pending)
                    continue
                pending.popleft()
                pending.extend(map(submit, islice(tasks, 1)))
                yield result
        finally:
            if pending:
                self._client.cancel([future for _, future in pending])


def for_each(function: Callable[[Task], None], tasks: Iterable[Task]) -> None:
    """Run tasks that write into shared arrays, on threads."""
    deque(BlockExecutor(None).map(lambda _, task: function(task), tasks), maxlen=0)


def _on_threads(function: Callable[[Job, Task], Result], job: Job, tasks: Iterator[Task]) -> Iterator[Result]:
    # Inside a block, the other threads are busy already.
    if hasattr(_current, "abandoned") or (threads := thread_count()) == 1:
        yield from (function(job, task) for task in tasks)
        return
    abandoned = threading.Event()
    # A pool per call: nothing outlives it, so a later fork inherits no threads.
    pool = ThreadPoolExecutor(threads, initializer=setattr, initargs=(_current, "abandoned", abandoned))
    finished = False
    try:
        pending: deque[Future[Result]] = deque(pool.submit(function, job, task) for task in islice(tasks, 2 * threads))
        while pending:
            while not wait([pending[0]], timeout=0.2).done:  # Windows delivers Ctrl-C only between waits
                pass
            result = pending.popleft().result()
            pending.extend(pool.submit(function, job, task) for task in islice(tasks, 1))
            yield result
        finished = True
    finally:
        abandoned.set()
        pool.shutdown(wait=finished, cancel_futures=True)


class _Sealed:
    """Keeps Dask from searching, copying or rebuilding what it carries."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _on_worker(function: Callable[[Job, Task], Result], job: _Sealed, task: _Sealed) -> Result:
    _current.abandoned = None  # marks the thread as inside a block
    try:
        return function(job.content, task.content)
    finally:
        del _current.abandoned
