"""A CGMES model: its files are looked over, and then converted by pandapower."""

import io
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from ..errors import InputError

MAX_UNPACKED = 2_000_000_000
SUFFIXES = (".xml", ".zip")
_SERIES_EQUIPMENT = ("ACLineSegment", "DCLineSegment", "EquivalentBranch", "SeriesCompensator")


def parts_in(path: Path) -> list[Path]:
    return sorted(part for part in path.iterdir() if part.suffix.lower() in SUFFIXES) if path.is_dir() else [path]


def _openings(name: str, size: int, stream: IO[bytes], depth: int = 0) -> Iterator[tuple[int, bytes]]:
    """The size and the first bytes of each file, also inside archives of archives."""
    if not name.lower().endswith(".zip"):
        yield size, stream.read(4000)
        return
    yield (size if depth < 3 else MAX_UNPACKED + 1), b""
    with zipfile.ZipFile(io.BytesIO(stream.read())) as archive:
        for member in archive.infolist():
            with archive.open(member) as inner:
                yield from _openings(member.filename, member.file_size, inner, depth + 1)


def _version_of(path: Path) -> str:
    total, namespaces = 0, set[str]()
    for part in parts_in(path):
        with part.open("rb") as stream:
            for size, opening in _openings(part.name, part.stat().st_size, stream):
                if (total := total + size) > MAX_UNPACKED:
                    raise InputError(f"{path} unpacks to more than the limit of {MAX_UNPACKED // 10**9} GB.")
                marks = {"3.0": b"iec.ch/TC57/CIM100", "2.4.15": b"CIM-schema-cim16"}
                namespaces |= {version for version, mark in marks.items() if mark in opening}
    if len(namespaces) != 1:
        raise InputError(f"{path} holds no model in either CGMES 2.4.15 or 3.0. Give the profiles of one, together.")
    return namespaces.pop()


def network_in(path: Path) -> Any:
    from pandapower.converter.cim.cim2pp.from_cim import from_cim_dict
    from pandapower.converter.cim.cim_classes import CimParser

    version = _version_of(path)
    parser = CimParser(cgmes_version=version, ignore_errors=False)
    parser.parse_files(list(map(str, parts_in(path))), prepare_cim_net=True)
    out = _out_of_service(parser.get_cim_dict())  # before a missing flag is turned into False
    parser.set_cim_data_types()
    # CGMES 3.0 states it for most kinds under Equipment, but pandapower 3.5 looks in each kind's own table.
    for profile in ("eq", "ssh") if version == "3.0" else ():
        for kind, table in parser.get_cim_dict().get(profile, {}).items():
            if "inService" in table or (profile == "eq" and kind in _SERIES_EQUIPMENT):
                table["inService"] = ~table["rdfId"].isin(out)
    return from_cim_dict(parser, cim_version=version, ignore_errors=False)


def _out_of_service(cim: Any) -> set[str]:
    tables = [table for profile in ("eq", "ssh") for table in cim.get(profile, {}).values() if "inService" in table]
    return {name for table in tables for name in table["rdfId"][table["inService"].astype(str).str.lower() == "false"]}
