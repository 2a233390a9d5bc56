"""Keeps the warnings that `read_network` gave about a file on the net, so that every study of it can repeat them.

They are stored as one JSON text, `net.file_warnings`, which all of pandapower's file formats keep.
"""

import json
from collections.abc import Sequence
from typing import Any

from ...caveats import Caveat, Weight

_NET_KEY = "file_warnings"


def keep_file_warnings(net: Any, caveats: Sequence[Caveat]) -> None:
    """Store the caveats on the net, in place of any earlier ones."""
    records = [
        {"count": caveat.affected, "decisive": caveat.weight > Weight.NOTE, "message": caveat.message}
        for caveat in caveats
    ]
    net[_NET_KEY] = json.dumps(records)


def file_warnings(net: Any) -> list[Caveat]:
    """Return the caveats that are stored on the net. One that `read_network` did not make has none."""
    stored = net.get(_NET_KEY, [])
    # pandapower's JSON writer parses a text that contains "_module", so it can come back as a list.
    records = json.loads(stored) if isinstance(stored, str) else stored
    return [
        Caveat(
            kind="file",
            affected=record["count"],
            weight=Weight.DECISIVE if record["decisive"] else Weight.NOTE,
            message=record["message"],
        )
        for record in records
    ]
