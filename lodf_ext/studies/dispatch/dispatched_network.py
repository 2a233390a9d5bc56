"""The network as a dispatch has left it, which a `DispatchResult` keeps for its `apply`."""

import pickle
from collections.abc import Hashable
from typing import Any

from ...adapters import adapter_for, controls_for
from ...adapters.controls import Edits
from ...adapters.host import Host, Reading, Source
from ...core.arrays import Ints
from ...errors import InputError


class DispatchedNetwork:
    """A private copy of the host's network, which later edits of the user's own do not reach.

    `source` says where the network stores the dispatch, and `times` are the positions of the dispatched snapshots.

    When a result is pickled, the network goes in as a pickle of its own, which is opened only when it is needed. So the
    result can be loaded where the host package is not installed.
    """

    def __init__(self, host: Host, source: Source, times: Ints) -> None:
        self._net: Any = host.copy_of(host.net)  # None after unpickling, until it is first needed
        self._source = source
        self._times = times
        self._period: Hashable = host.reading.period
        self._pickled: bytes | None = None  # the network's own pickle, if this object has been loaded from one

    def __getstate__(self) -> dict[str, Any]:
        """Return the attributes with the network as bytes, or without it if it cannot be pickled."""
        pickled = self._pickled
        if self._net is not None:
            try:
                pickled = pickle.dumps(self._net)
            except (pickle.PicklingError, TypeError, AttributeError):  # as for a controller that holds a lambda
                pickled = None
        return vars(self) | {"_net": None, "_pickled": pickled}

    def with_dispatch_as_set_points(self) -> Any:
        """Return a new copy of the network, whose set points are the dispatch."""
        if self._net is None:
            if self._pickled is None:
                raise InputError("The network could not be pickled with this result. Take the MW from .schedule.")
            self._net = pickle.loads(self._pickled)
        host_type = adapter_for(self._net)
        host = host_type(self._net, Reading(period=self._period))
        # Applying a remedy copies the network and makes the power in `source` its set points. This one has no actions.
        return controls_for(host, self._source, self._times).apply(Edits.none(self._times))
