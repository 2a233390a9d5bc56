"""How many CPUs and how much memory this process may use."""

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

_CGROUPS = Path("/sys/fs/cgroup")
# Asking the system takes longer than a small study does.
_ALWAYS_FITS = 32 * 2**20
_chosen_threads: int | None = None


def set_threads(count: int | None) -> None:
    """Use `count` threads from now on, or with None as many as the process has CPUs.

    The environment variable ``LODF_EXT_THREADS`` sets the default.

    Returns
    -------
    None
        The choice holds for the whole process.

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
    if _chosen_threads is not None:
        return int(_chosen_threads)
    if setting := os.environ.get("LODF_EXT_THREADS"):
        if not setting.strip().isdecimal() or int(setting) < 1:
            raise InputError(f"LODF_EXT_THREADS must be a positive integer, not {setting!r}.")
        return int(setting)
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for folder in _cgroup_folders("cpu"):
        quota = _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        if len(quota) == 2 and quota[0] > 0:
            counts.append(math.ceil(quota[0] / quota[1]))
    return min(counts)


def available_memory() -> float:
    """Bytes that can still be had: the least that the machine, cgroups and rlimits allow."""
    room = [_field(Path("/proc/meminfo"), "MemAvailable:", math.inf) * 1024]
    with suppress(AttributeError, ValueError, OSError):
        room.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for folder in _cgroup_folders("memory"):
        for limit, usage, cache in (
            ("memory.max", "memory.current", "inactive_file"),
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ):
            if numbers := _numbers(folder / limit, folder / usage):
                room.append(numbers[0] - numbers[1] + _field(folder / "memory.stat", cache, 0))
    with suppress(ImportError):
        import resource

        for kind, used in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
            allowed = resource.getrlimit(kind)[0]
            if allowed != resource.RLIM_INFINITY:
                room.append(allowed - _field(Path("/proc/self/status"), used, 0) * 1024)
    return max(min(room), 0)


def allocate(lines: int, length: int, remedy: str) -> Floats:
    """An uninitialised result, or a refusal that gives its size and `remedy`."""
    needed = 8 * lines * length
    room = available_memory() if needed > _ALWAYS_FITS else math.inf
    if needed <= room:
        with suppress(MemoryError):
            return np.empty((lines, length))
    free = f"{room / 1e9:.2f} GB" if needed > room else "less"
    raise TooLargeError(
        f"A {length:,} x {lines:,} result needs {needed / 1e9:.2f} GB, and this process has {free} left. {remedy}"
    )


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _numbers(*paths: Path) -> list[int]:
    """The integers in the files; none if a file is missing or says "max"."""
    texts = [_text(path) for path in paths]
    try:
        return [int(word) for text in texts for word in text.split()] if all(texts) else []
    except ValueError:
        return []


def _field(path: Path, name: str, default: float) -> float:
    for words in map(str.split, _text(path).splitlines()):
        if words[:1] == [name]:
            return float(words[1])
    return default


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """The process's cgroup and its ancestors, in version 1 and version 2."""
    for line in _text(Path("/proc/self/cgroup")).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers == "" or controller in controllers.split(","):
            relative = Path(group.lstrip("/"))
            for level in (relative, *relative.parents):
                yield _CGROUPS / controllers / level


def release_freed_memory() -> None:
    """glibc keeps what each thread has freed, so the next large study would come on top of it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))
