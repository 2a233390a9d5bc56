"""What `read_network` had to say about a file, kept on the net so that every study of it can say so too.

It is one JSON text, `net.file_warnings`, which all of pandapower's file formats keep.
"""

import json
from collections.abc import Sequence
from typing import Any

from ...caveats import Caveat, Weight

_KEY = "file_warnings"


def keep_file_warnings(net: Any, caveats: Sequence[Caveat]) -> None:
    rows = [{"count": one.affected, "decisive": one.weight > Weight.NOTE, "message": one.message} for one in caveats]
    net[_KEY] = json.dumps(rows)


def file_warnings(net: Any) -> list[Caveat]:
    stored = net.get(_KEY, [])
    # pandapower's JSON writer parses a text that contains "_module", so it can come back as a list.
    rows = json.loads(stored) if isinstance(stored, str) else stored
    return [
        Caveat("file", row["count"], Weight.DECISIVE if row["decisive"] else Weight.NOTE, row["message"])
        for row in rows
    ]
