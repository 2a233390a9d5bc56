"""The errors and the warning that the package raises, and its logger."""

import logging

logger = logging.getLogger("lodf_ext")


class LodfError(Exception):
    """Base of every error raised by lodf_ext."""


class InputError(LodfError, ValueError):
    """An argument or a file cannot be used as given."""


class UnknownElementError(LodfError, KeyError):
    """A label names nothing in the network."""

    def __str__(self) -> str:
        # KeyError would print the message inside quotes.
        return Exception.__str__(self)


class NotANetworkError(LodfError, TypeError):
    """The object is no network of a supported host."""


class NetworkError(LodfError, ValueError):
    """The network has no DC power flow: bad reactance, no slack, or a NaN injection."""


class UnsupportedError(LodfError, NotImplementedError, ValueError):
    """The network holds something that is not modelled."""


class IslandingError(LodfError, ValueError):
    """An outage splits the grid, or a closure joins two, where no factor exists for that."""


class TooLargeError(LodfError, MemoryError):
    """The result would not fit in the memory that the process may use."""


class MissingDependencyError(LodfError, ImportError):
    """The call needs an optional package that is not installed."""


class LodfWarning(UserWarning):
    """A result is returned, but needs reading with care."""
