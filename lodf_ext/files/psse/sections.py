"""The sections of a .raw file that pypowsybl passes over without a word."""

import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

from ...errors import InputError

_LAST_OF_SECTION = re.compile(r"\s*(0\s*(/|$)|Q\s*$)")
_NOT_MODELLED = re.compile(r"BEGIN (MULTI-TERMINAL DC|INDUCTION MACHINE) DATA", re.IGNORECASE)
_HEADER_LINES = 3
_BRANCH_SECTION = 5  # in version 35, from 0; the switching devices follow it


def _records(lines: list[str]) -> Iterator[int]:
    return (place for place, line in enumerate(lines) if line.strip() and not line.lstrip().startswith("@!"))


def completed(path: Path, text: str) -> str:
    """The text with its switching devices as branches. What has no such stand-in is refused."""
    lines = text.split("\n")
    records = list(_records(lines))
    for mark, place in pairwise(records):
        if (section := _NOT_MODELLED.search(lines[mark])) and not _LAST_OF_SECTION.match(lines[place]):
            raise InputError(
                f"{path}, line {place + 1}: {section[1].lower()} data is not modelled. Stand in for it with loads."
            )
    if records and re.match(r"[^,]*,[^,]*,\s*35\b", lines[records[0]]):
        body = [place for place in records if place >= records[0] + _HEADER_LINES]
        ends = [place for place in body if _LAST_OF_SECTION.match(lines[place])][_BRANCH_SECTION:]
        if len(ends) > 1 and (devices := [place for place in body if ends[0] < place < ends[1]]):
            branches = [_as_branch(path, place, lines[place]) for place in devices]
            lines[ends[0] : ends[1]] = [*branches, lines[ends[0]]]
    return "\n".join(lines)


def _as_branch(path: Path, place: int, device: str) -> str:
    cells = device.split(",")
    if len(cells) < 17:
        raise InputError(f"{path}, line {place + 1}: a switching device needs 17 values or more, between commas.")
    buses_and_circuit, reactance, ratings, status = cells[:3], cells[3], cells[4:16], cells[16].partition("/")[0]
    closed = "0" if status.strip() == "0" else "1"  # 2 is "stuck closed"
    return ",".join([*buses_and_circuit, "0", reactance, "0", "''", *ratings, "0,0,0,0", closed, "1,0,1,1.0"])
