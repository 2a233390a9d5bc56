"""What every public call shares: its warnings reach both the caller and the result, and threads do not interfere.

Python keeps one list of warning filters, and one level per logger, for the whole process. A `with` block that saves
and restores them leaves them changed if two threads overlap in it, and the hosts and pandas have many such blocks.
"""

import functools
import inspect
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

from .caveats import Caveat, CaveatKind, Weight
from .errors import LodfWarning, logger
from .keywords import refuse_unknown

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_PACKAGE = os.path.dirname(__file__) + os.sep

_caveats: ContextVar[list[Caveat] | None] = ContextVar("caveats", default=None)
_call: ContextVar[tuple[Callable[..., Any], tuple[Any, ...], dict[str, Any]]] = ContextVar("call")
_silent = ContextVar("silent", default=False)


class SharedContext:
    """Changes process-wide state when the first thread enters, and restores it when the last one leaves."""

    def __init__(self, change: Callable[[], AbstractContextManager[Any]]) -> None:
        self._change = change
        self._lock = threading.Lock()
        self._entries = 0
        self._restore = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._entries:
                self._restore.enter_context(self._change())
            self._entries += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._entries -= 1
            if not self._entries:
                self._restore.close()


class _InSilentThread:
    """Stands in a warning filter for the pattern of the message, so that the filter holds in some threads only."""

    def match(self, message: str) -> bool:
        return _silent.get()


_IGNORE_IN_SILENT_THREADS: Any = ("ignore", _InSilentThread(), Warning, None, 0)
_temporary_filters = SharedContext(warnings.catch_warnings)


@contextmanager
def silenced() -> Iterator[None]:
    """Ignore the warnings of this thread, and of no other."""
    with _temporary_filters:
        filters: Any = warnings.filters
        if filters[:1] != [_IGNORE_IN_SILENT_THREADS]:
            filters.insert(0, _IGNORE_IN_SILENT_THREADS)
        token = _silent.set(True)
        try:
            yield
        finally:
            _silent.reset(token)


_threads_in_calls: set[int] = set()


@contextmanager
def _restoring_filters_after_overlap() -> Iterator[None]:
    """With a single thread nothing is restored, so the caller's own changes, as in a callback, stay."""
    filters, contents = warnings.filters, list(warnings.filters)
    try:
        yield
    finally:
        if len(_threads_in_calls) > 1:
            filters[:] = contents  # type: ignore[index]
            warnings.filters = filters
        _threads_in_calls.clear()


_running_calls = SharedContext(_restoring_filters_after_overlap)


def public_call(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Marks a function of the public interface. Its result can then ask for its `arguments` and `noted_caveats`."""

    parameters = inspect.signature(function).parameters
    takes_any_keyword = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if not takes_any_keyword:
            refuse_unknown(kwargs, parameters, function.__name__)
        token = _call.set((function, args, kwargs))
        try:
            with _running_calls, collecting():
                _threads_in_calls.add(threading.get_ident())
                return function(*args, **kwargs)
        finally:
            _call.reset(token)

    return call


def arguments() -> dict[str, Any]:
    """Those of the running public call, by name and with their defaults."""
    function, args, kwargs = _call.get()
    signature = inspect.signature(function)
    bound = signature.bind(*args, **kwargs)
    bound.apply_defaults()
    declared = {name for name, parameter in signature.parameters.items() if parameter.kind is not parameter.VAR_KEYWORD}
    return {name: value for name, value in bound.arguments.items() if name in declared} | kwargs


@contextmanager
def collecting() -> Iterator[list[Caveat]]:
    """Yields the caveats that are noted inside the block. They do not reach an enclosing block."""
    found: list[Caveat] = []
    token = _caveats.set(found)
    try:
        yield found
    finally:
        _caveats.reset(token)


def noted_caveats() -> list[Caveat]:
    """Those that the running public call has noted so far."""
    return list(_caveats.get() or ())


def note(caveat: Caveat) -> None:
    """Give the result of the running call this caveat."""
    if (found := _caveats.get()) is not None and caveat not in found:
        found.append(caveat)


def log_caveat(caveat: Caveat) -> None:
    """A logged warning, and a caveat."""
    logger.warning("%s", caveat.message)
    note(caveat)


def warn(message: str, kind: CaveatKind | None = "warning", weight: Weight = Weight.NOTE, affected: int = 1) -> None:
    """A LodfWarning at the caller's line, and a caveat. `kind` is None where the result finds that caveat itself."""
    if kind is not None:
        note(Caveat(kind, affected, weight, message))
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, LodfWarning, stacklevel=level)
