"""The network as a dispatch has left it, kept for `DispatchResult.apply`."""

import pickle
from collections.abc import Hashable
from typing import Any

from ...adapters import adapter_for, controls_for
from ...adapters.controls import Edits
from ...adapters.host import Host, Reading, Source
from ...core.arrays import Ints
from ...errors import InputError


class DispatchedNetwork:
    """A private copy. In a pickle it is a block of bytes of its own, so that the result opens without the host."""

    def __init__(self, host: Host, source: Source, times: Ints) -> None:
        self._net: Any = host.copy_of(host.net)
        self._source, self._times = source, times
        self._period: Hashable = host.reading.period
        self._pickled: bytes | None = None

    def __getstate__(self) -> dict[str, Any]:
        pickled = self._pickled
        if self._net is not None:
            try:
                pickled = pickle.dumps(self._net)
            except (pickle.PicklingError, TypeError, AttributeError):  # as for a controller that holds a lambda
                pickled = None
        return vars(self) | {"_net": None, "_pickled": pickled}

    def with_dispatch_as_set_points(self) -> Any:
        if self._net is None:
            if self._pickled is None:
                raise InputError("The network could not be pickled with this result. Take the MW from .schedule.")
            self._net = pickle.loads(self._pickled)
        host = adapter_for(self._net)(self._net, Reading(period=self._period))
        return controls_for(host, self._source, self._times).apply(Edits.none(self._times))
