"""Running independent blocks of work: on threads, or on a Dask cluster."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from itertools import chain, islice
from typing import Any, TypeVar

from .resources import thread_count

Job = TypeVar("Job")
Task = TypeVar("Task")
Result = TypeVar("Result")

# How often a cluster may lose the model before the run gives up.
_RESENDS = 3
_current = threading.local()


def check_abandoned() -> None:
    """End a long block early once its caller has stopped waiting, as after Ctrl-C."""
    abandoned = getattr(_current, "abandoned", None)
    if abandoned is not None and abandoned.is_set():
        raise CancelledError


def run_blocks(
    function: Callable[[Job, Task], Result], job: Job, tasks: Iterable[Task], client: Any = None
) -> Iterator[Result]:
    """Yield `function(job, task)` in the order of `tasks`, which are drawn only as needed."""
    if client is not None:
        return _on_cluster(function, job, iter(tasks), client)
    remaining = iter(tasks)
    head = list(islice(remaining, 2))
    if len(head) < 2:
        return (function(job, task) for task in head)
    return _on_threads(function, job, chain(head, remaining))


def for_each(function: Callable[[Task], None], tasks: Iterable[Task]) -> None:
    """Run tasks that write into shared arrays, on threads."""
    deque(run_blocks(lambda _, task: function(task), None, tasks), maxlen=0)


def worker_count(client: Any = None) -> int:
    return thread_count() if client is None else max(sum(client.nthreads().values()), 1)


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


def _on_cluster(
    function: Callable[[Job, Task], Result], job: Job, tasks: Iterator[Task], client: Any
) -> Iterator[Result]:
    def send() -> Any:
        return client.scatter([_Sealed(job)], broadcast=True, hash=False)[0]

    def submit(task: Task) -> tuple[Task, Any]:
        return task, client.submit(_on_worker, function, shared, _Sealed(task), pure=False)

    shared, resends = send(), 0
    pending = deque(map(submit, islice(tasks, 3 * worker_count(client))))
    try:
        while pending:
            try:
                result = pending[0][1].result()
            except CancelledError:
                # Dask reruns a dead worker's tasks, but cannot restore data that only it held.
                resends += 1
                if resends > _RESENDS:
                    raise
                shared = send()
                pending = deque(submit(task) for task, _ in pending)
                continue
            pending.popleft()
            pending.extend(map(submit, islice(tasks, 1)))
            yield result
    finally:
        client.cancel([shared, *(future for _, future in pending)])
