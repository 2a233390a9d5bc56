"""Dealing with the sections of a .raw file that pypowsybl skips without a warning, before `raw.py` hands it the text.

After three header lines, a .raw file has one section for each kind of equipment, in a fixed order. A section ends with
a line "0", whose comment usually names the next one: "0 / END OF BUS DATA, BEGIN LOAD DATA". "Q" ends the file.

Multi-terminal DC lines and induction machines are refused. The switching devices of version 35 are rewritten as lines.
"""

import re
from itertools import pairwise
from pathlib import Path

from ...errors import InputError

_END_OF_SECTION = re.compile(r"\s*(0\s*(/|$)|Q\s*$)")
_UNMODELLED_SECTION = re.compile(r"BEGIN (MULTI-TERMINAL DC|INDUCTION MACHINE) DATA", re.IGNORECASE)
_VERSION_35_HEADER = re.compile(r"[^,]*,[^,]*,\s*35\b")  # the version is the third value of the first record
_HEADER_LINES = 3
_BRANCH_SECTION = 5  # its position in version 35, from 0; the switching devices follow it

# The values in the record of a switching device.
_BUSES_AND_CIRCUIT = slice(0, 3)
_REACTANCE = 3
_RATINGS = slice(4, 16)
_STATUS = 16


def prepare_for_pypowsybl(path: Path, text: str) -> str:
    """Return the text with its switching devices as branches. Refuse equipment that is not modelled."""
    lines = text.split("\n")
    # The positions of the lines that are neither empty nor a comment.
    records = [position for position, line in enumerate(lines) if line.strip() and not line.lstrip().startswith("@!")]
    _refuse_unmodelled_sections(path, lines, records)
    if records and _VERSION_35_HEADER.match(lines[records[0]]):
        _move_switching_devices_to_branches(path, lines, records)
    return "\n".join(lines)


def _refuse_unmodelled_sections(path: Path, lines: list[str], records: list[int]) -> None:
    """Raise an InputError if such a section is not empty, which is when its heading is not followed by its end."""
    for position, next_position in pairwise(records):
        heading = _UNMODELLED_SECTION.search(lines[position])
        if heading and not _END_OF_SECTION.match(lines[next_position]):
            raise InputError(
                f"{path}, line {next_position + 1}: {heading[1].lower()} data is not modelled. "
                "Stand in for it with loads."
            )


def _move_switching_devices_to_branches(path: Path, lines: list[str], records: list[int]) -> None:
    """Change `lines` in place: append each switching device to the branch section, and leave its own section empty."""
    body = [position for position in records if position >= records[0] + _HEADER_LINES]
    section_ends = [position for position in body if _END_OF_SECTION.match(lines[position])]
    if len(section_ends) <= _BRANCH_SECTION + 1:
        return
    end_of_branches = section_ends[_BRANCH_SECTION]
    end_of_devices = section_ends[_BRANCH_SECTION + 1]
    new_branches = [
        _as_branch_record(path, position + 1, lines[position])
        for position in body
        if end_of_branches < position < end_of_devices
    ]
    if new_branches:
        lines[end_of_branches:end_of_devices] = [*new_branches, lines[end_of_branches]]


def _as_branch_record(path: Path, line_number: int, device_record: str) -> str:
    """Rewrite a switching device as a branch with the same buses, circuit, reactance, ratings and status."""
    device = device_record.split(",")
    if len(device) <= _STATUS:
        raise InputError(
            f"{path}, line {line_number}: a switching device needs {_STATUS + 1} values or more, between commas."
        )
    status = device[_STATUS].partition("/")[0].strip()  # a slash starts a comment
    branch = [
        *device[_BUSES_AND_CIRCUIT],
        "0",  # resistance
        device[_REACTANCE],
        "0",  # charging
        "''",  # name
        *device[_RATINGS],
        "0,0,0,0",  # shunt conductance and susceptance at each end
        "0" if status == "0" else "1",  # a device's status may also be 2, for "stuck closed"
        "1,0,1,1.0",  # metered end, length, owner, and the owner's share
    ]
    return ",".join(branch)
