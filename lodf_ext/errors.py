"""The errors and the warning that the package raises, and its logger.

Each error derives from `LodfError` and from the built-in error that fits it, so a caller can catch either.
"""

import logging

logger = logging.getLogger("lodf_ext")


class LodfError(Exception):
    """The base class of every error that lodf_ext raises."""


class InputError(LodfError, ValueError):
    """An argument or a file cannot be used as given."""


class UnknownElementError(LodfError, KeyError):
    """A label, such as "line:3", names no element or bus of the network."""

    def __str__(self) -> str:
        # KeyError would print the message inside quotes.
        return Exception.__str__(self)


class NotANetworkError(LodfError, TypeError):
    """The object that was given as the network is no pandapower net, PyPSA network or prepared `Model`."""


class NetworkError(LodfError, ValueError):
    """The network's data allow no DC power flow, as with an unusable reactance, no slack, or an injection of NaN."""


class UnsupportedError(LodfError, NotImplementedError, ValueError):
    """The network holds something that is not modelled, or the call is not available for this kind of network."""


class IslandingError(LodfError, ValueError):
    """An outage causes islanding, or a closure joins two islands, in a call that has no factor for that."""


class TooLargeError(LodfError, MemoryError):
    """The result, or the work towards it, would not fit in the memory that may be used."""


class MissingDependencyError(LodfError, ImportError):
    """The call needs an optional package that is not installed."""


class LodfWarning(UserWarning):
    """A result is returned, but needs reading with care. A result that has `caveats` lists the reason there too."""
