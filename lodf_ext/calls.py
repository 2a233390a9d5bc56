"""What every public call shares. Each function of the public interface is wrapped in `public_call`, with three effects.

1. It refuses an unknown keyword, and suggests the nearest known one.
2. It keeps the call's arguments and a list of caveats in context variables, which are separate for each thread. Code
   anywhere below the call adds to that list with `warn`, `log_caveat` or `note_caveat`. The result reads both at the
   end, with `arguments` and `noted_caveats`. So a warning reaches both the caller and the result.
3. It repairs the warning filters after calls from several threads have overlapped.

The last is needed because Python keeps one list of warning filters, and one level per logger, for the whole process. A
`with` block that saves and restores them leaves them changed if two threads overlap in it: the second thread saves the
first one's temporary state, and later restores that. The hosts and pandas have many such blocks. Our own code avoids
the problem by using `SharedContext` and `silenced`.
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
from typing import Any, NamedTuple, ParamSpec, TypeVar

from .caveats import Caveat, CaveatKind, Weight
from .errors import LodfWarning, logger
from .keywords import refuse_unknown

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep


class _Call(NamedTuple):
    """A call of a public function, with the arguments as they were given."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


_running_call: ContextVar[_Call] = ContextVar("call")
# The list that `note_caveat` appends to; None outside any `collecting_caveats` block.
_collected_caveats: ContextVar[list[Caveat] | None] = ContextVar("caveats", default=None)
_is_silenced = ContextVar("silent", default=False)  # True inside a `silenced` block


# Process-wide state under threads


class SharedContext:
    """Makes a context manager that changes process-wide state safe for threads.

    The state is changed when the first thread enters, and restored when the last one leaves. `change` is a function
    that returns a new such context manager, for example `warnings.catch_warnings`.
    """

    def __init__(self, change: Callable[[], AbstractContextManager[Any]]) -> None:
        self._change = change
        self._lock = threading.Lock()
        self._open_blocks = 0  # the `with` blocks that are running, in all threads
        self._exit_stack = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._open_blocks:
                self._exit_stack.enter_context(self._change())
            self._open_blocks += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._open_blocks -= 1
            if not self._open_blocks:
                self._exit_stack.close()


class _MatchIfSilenced:
    """Takes the place of the regular expression in a warning filter, so that the filter holds in some threads only.

    Python calls `match` in the thread that warns. It matches every message if that thread is silenced, and else none.
    """

    def match(self, message: str) -> bool:
        return _is_silenced.get()


# An entry of `warnings.filters` is (action, message pattern, category, module pattern, line number).
_IGNORE_IF_SILENCED: Any = ("ignore", _MatchIfSilenced(), Warning, None, 0)
_temporary_filters = SharedContext(warnings.catch_warnings)


@contextmanager
def silenced() -> Iterator[None]:
    """Ignore the warnings of this thread inside the block, and those of no other thread."""
    with _temporary_filters:
        filters: Any = warnings.filters
        if filters[:1] != [_IGNORE_IF_SILENCED]:  # the first filter that matches wins
            filters.insert(0, _IGNORE_IF_SILENCED)
        token = _is_silenced.set(True)
        try:
            yield
        finally:
            _is_silenced.reset(token)


# The threads that have started a public call since the last moment at which none was running.
_threads_in_calls: set[int] = set()


@contextmanager
def _restoring_filters_after_overlap() -> Iterator[None]:
    """Restore the warning filters at the end of the block, if more than one thread has made a public call during it.

    With a single thread nothing is restored, so the caller's own changes, as in a callback, stay.
    """
    # `catch_warnings` replaces the list, and `simplefilter` changes it in place, so both have to be undone.
    filter_list = warnings.filters
    saved_filters = list(filter_list)
    try:
        yield
    finally:
        if len(_threads_in_calls) > 1:
            filter_list[:] = saved_filters  # type: ignore[index]
            warnings.filters = filter_list
        _threads_in_calls.clear()


_filter_guard = SharedContext(_restoring_filters_after_overlap)  # it is open as long as any public call runs


# The running call


def public_call(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Decorate a function of the public interface. While it runs, `arguments` and `noted_caveats` refer to its call."""
    parameters = inspect.signature(function).parameters
    takes_any_keyword = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if not takes_any_keyword:
            refuse_unknown(kwargs, parameters, function.__name__)
        token = _running_call.set(_Call(function=function, args=args, kwargs=kwargs))
        try:
            with _filter_guard, collecting_caveats():
                _threads_in_calls.add(threading.get_ident())
                return function(*args, **kwargs)
        finally:
            _running_call.reset(token)

    return call


def arguments() -> dict[str, Any]:
    """Return the arguments of the running public call by name, in the order of its signature and with its defaults.

    Keywords that it takes through `**options` come last, each under its own name.
    """
    call = _running_call.get()
    signature = inspect.signature(call.function)
    bound = signature.bind(*call.args, **call.kwargs)
    bound.apply_defaults()
    declared = {name for name, parameter in signature.parameters.items() if parameter.kind is not parameter.VAR_KEYWORD}
    return {name: value for name, value in bound.arguments.items() if name in declared} | call.kwargs


# Its caveats


@contextmanager
def collecting_caveats() -> Iterator[list[Caveat]]:
    """Yield a list that gathers the caveats noted inside the block. They do not reach an enclosing block."""
    caveats: list[Caveat] = []
    token = _collected_caveats.set(caveats)
    try:
        yield caveats
    finally:
        _collected_caveats.reset(token)


def noted_caveats() -> list[Caveat]:
    """Return a copy of the caveats that the running public call has noted so far."""
    return list(_collected_caveats.get() or ())


def note_caveat(caveat: Caveat) -> None:
    """Add a caveat to the result of the running call, unless it has it already. Outside a call this does nothing."""
    caveats = _collected_caveats.get()
    if caveats is not None and caveat not in caveats:
        caveats.append(caveat)


def log_caveat(caveat: Caveat) -> None:
    """Note a caveat, and also write its message to the package's logger as a warning."""
    logger.warning("%s", caveat.message)
    note_caveat(caveat)


def warn(message: str, kind: CaveatKind | None = "warning", weight: Weight = Weight.NOTE, affected: int = 1) -> None:
    """Issue a LodfWarning that points at the user's own line, and note a caveat with the same message.

    `kind`, `weight` and `affected` are the fields of that `Caveat`. With `kind=None` none is noted, which is for cases
    in which the result finds that caveat itself.
    """
    if kind is not None:
        note_caveat(Caveat(kind=kind, affected=affected, weight=weight, message=message))
    # Go up the stack to the first frame outside this package.
    frame: Any = sys._getframe()
    stack_level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame = frame.f_back
        stack_level += 1
    warnings.warn(message, LodfWarning, stacklevel=stack_level)
