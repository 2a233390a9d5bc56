"""How many CPUs and how much memory this process may use.

`execution` asks for the number of threads. Studies get their large results from `allocate`, which refuses with a clear
error where the operating system would kill the process. In a container or a batch job, the limits are those of its
Linux control group (cgroup) and not those of the machine. A limit that cannot be read does not count.
"""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from numbers import Integral
from pathlib import Path

import numpy as np

from ...errors import InputError, TooLargeError
from ..arrays import Floats

_CGROUP_ROOT = Path("/sys/fs/cgroup")
# For cgroups of version 2 and of version 1: the file of the limit, the file of the usage, and the entry of
# memory.stat for the cached files, which count as used but can be dropped.
_CGROUP_MEMORY_NAMES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)
_BYTES_PER_KIB = 1024  # /proc counts in KiB
_BYTES_PER_GB = 1e9
_BYTES_PER_FLOAT = 8
# An array up to this size is allocated without a check. Asking the system takes longer than a small study does.
_UNCHECKED_BYTES = 32 * 2**20

_chosen_threads: int | None = None


def set_threads(count: int | None) -> None:
    """Set the number of threads that studies use from now on.

    Results do not depend on the number of threads.

    Parameters
    ----------
    count
        The number of threads, at least 1. None restores the default: the environment variable ``LODF_EXT_THREADS``
        if it is set, and otherwise the number of CPUs that the process may use.

    Returns
    -------
    None
        The choice holds for the whole process.

    Raises
    ------
    InputError
        If `count` is neither a positive integer nor None.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> lx.set_threads(1)
    >>> lx.set_threads(None)
    """
    global _chosen_threads
    if count is not None and (not isinstance(count, Integral) or count < 1):
        raise InputError(f"The number of threads must be a positive integer or None, not {count!r}.")
    _chosen_threads = count


def thread_count() -> int:
    """Return the number of threads to use: that of `set_threads`, else of LODF_EXT_THREADS, else one for each CPU."""
    if _chosen_threads is not None:
        return int(_chosen_threads)
    setting = os.environ.get("LODF_EXT_THREADS")
    if not setting:
        return _usable_cpus()
    if not setting.strip().isdecimal() or int(setting) < 1:
        raise InputError(f"LODF_EXT_THREADS must be a positive integer, not {setting!r}.")
    return int(setting)


def _usable_cpus() -> int:
    """Return the number of CPUs that the process may run on, or fewer if a cgroup limits its CPU time."""
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for folder in _cgroup_folders("cpu"):
        # A cgroup may use `quota` microseconds of CPU time per `period`. Version 2 has both in one file.
        numbers = _read_integers(folder / "cpu.max")
        if not numbers:
            numbers = _read_integers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        if len(numbers) == 2:
            quota, period = numbers
            if quota > 0:  # version 1 writes -1 for no limit
                cpus = min(cpus, math.ceil(quota / period))
    return cpus


def available_memory() -> float:
    """Return the bytes that the process can still get: the least that the machine, cgroups and rlimits allow.

    It is infinite on a system that tells none of these.
    """
    free_bytes = [*_free_bytes_of_machine(), *_free_bytes_of_cgroups(), *_free_bytes_of_rlimits()]
    return max(min(free_bytes), 0)


def _free_bytes_of_machine() -> Iterator[float]:
    """Yield the memory that Linux reports as available, and the physical memory, which macOS reports too."""
    yield _read_entry(Path("/proc/meminfo"), "MemAvailable:", default=math.inf) * _BYTES_PER_KIB
    with suppress(AttributeError, ValueError, OSError):
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _free_bytes_of_cgroups() -> Iterator[float]:
    """Yield what is left under each memory limit of the process's cgroups."""
    for folder in _cgroup_folders("memory"):
        for limit_file, usage_file, cache_entry in _CGROUP_MEMORY_NAMES:
            numbers = _read_integers(folder / limit_file, folder / usage_file)
            if numbers:
                limit, usage = numbers
                yield limit - usage + _read_entry(folder / "memory.stat", cache_entry, default=0)


def _free_bytes_of_rlimits() -> Iterator[float]:
    """Yield what is left under the process's limits on address space and on data, as set by `ulimit -v` and `-d`."""
    with suppress(ImportError):  # Windows has no such limits
        import resource

        for rlimit, usage_entry in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
            soft_limit, _ = resource.getrlimit(rlimit)
            if soft_limit != resource.RLIM_INFINITY:
                yield soft_limit - _read_entry(Path("/proc/self/status"), usage_entry, default=0) * _BYTES_PER_KIB


def allocate(n_rows: int, n_columns: int, remedy: str) -> Floats:
    """Return an uninitialised `n_rows` x `n_columns` array for a result.

    If it does not fit into memory, raise a `TooLargeError` that gives its size and ends with the sentence `remedy`.
    The message gives the shape of the transpose, which is what the user gets.
    """
    needed_bytes = _BYTES_PER_FLOAT * n_rows * n_columns
    free_bytes = available_memory() if needed_bytes > _UNCHECKED_BYTES else math.inf
    if needed_bytes <= free_bytes:
        with suppress(MemoryError):
            return np.empty((n_rows, n_columns))
    free_text = f"{free_bytes / _BYTES_PER_GB:.2f} GB" if needed_bytes > free_bytes else "less"
    raise TooLargeError(
        f"A {n_columns:,} x {n_rows:,} result needs {needed_bytes / _BYTES_PER_GB:.2f} GB, "
        f"and this process has {free_text} left. {remedy}"
    )


def release_freed_memory() -> None:
    """Hand freed memory back to the operating system.

    glibc keeps what each thread has freed, so the memory of the next large study would come on top of it.
    """
    if sys.platform == "linux":
        malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)  # other C libraries lack it
        if malloc_trim is not None:
            malloc_trim(ctypes.c_size_t(0))


def _read_text(path: Path) -> str:
    """Return the text of a file, or "" if it cannot be read."""
    try:
        return path.read_text()
    except OSError:
        return ""


def _read_integers(*paths: Path) -> list[int]:
    """Return the integers in the files, in order. The list is empty if a file is missing or says "max" (no limit)."""
    texts = [_read_text(path) for path in paths]
    if not all(texts):
        return []
    try:
        return [int(word) for text in texts for word in text.split()]
    except ValueError:
        return []


def _read_entry(path: Path, name: str, default: float) -> float:
    """Return the number after `name` in a file of "name number" lines, or `default` if there is no such line."""
    for line in _read_text(path).splitlines():
        words = line.split()
        if words[:1] == [name]:
            return float(words[1])
    return default


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """Yield the folders of the process's cgroup and of its ancestors, whose limits bind it too.

    `controller` is "cpu" or "memory". Version 1 of cgroups has a hierarchy for each controller. Version 2 has one for
    all, which is listed without a controller's name.
    """
    for line in _read_text(Path("/proc/self/cgroup")).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers == "" or controller in controllers.split(","):
            relative = Path(group.lstrip("/"))
            for level in (relative, *relative.parents):
                yield _CGROUP_ROOT / controllers / level
