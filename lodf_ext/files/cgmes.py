"""Reading a CGMES model for `read_network`.

A model is a set of XML files, one for each profile, such as EQ (equipment) and SSH (steady state hypothesis). They may
be packed in zip archives. Their size and version are checked here, and then pandapower converts them.
"""

import io
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from ..errors import InputError
from ..extras import import_optional

SUFFIXES = (".xml", ".zip")
_MAX_UNPACKED_BYTES = 2_000_000_000
_MAX_NESTED_ARCHIVES = 3
_HEADER_BYTES = 4000  # at the start of an XML file, in which its namespace is looked for
_NAMESPACE_OF_VERSION = {"3.0": b"iec.ch/TC57/CIM100", "2.4.15": b"CIM-schema-cim16"}
_PROFILES_WITH_STATUS = ("eq", "ssh")
_SERIES_EQUIPMENT = ("ACLineSegment", "DCLineSegment", "EquivalentBranch", "SeriesCompensator")


def model_files(path: Path) -> list[Path]:
    """Return the XML and zip files in a folder, or the path alone if it is no folder."""
    if not path.is_dir():
        return [path]
    return sorted(file for file in path.iterdir() if file.suffix.lower() in SUFFIXES)


def read_model(path: Path) -> Any:
    """Return the pandapower net of the model in a file or folder."""
    converter = import_optional("pandapower.converter.cim.cim2pp.from_cim", "Reading CGMES")
    cim_classes = import_optional("pandapower.converter.cim.cim_classes", "Reading CGMES")

    version = _check_size_and_find_version(path)
    parser = cim_classes.CimParser(cgmes_version=version, ignore_errors=False)
    parser.parse_files([str(file) for file in model_files(path)], prepare_cim_net=True)
    # This must come before the types are set, which turns a missing flag into False.
    out_of_service = _ids_out_of_service(parser.get_cim_dict())
    parser.set_cim_data_types()
    if version == "3.0":
        _set_status_in_each_table(parser.get_cim_dict(), out_of_service)
    return converter.from_cim_dict(parser, cim_version=version, ignore_errors=False)


def _check_size_and_find_version(path: Path) -> str:
    """Return the model's CGMES version. Refuse a model that is too large, or whose files show no version or both."""
    total_bytes = 0
    versions: set[str] = set()
    for file in model_files(path):
        with file.open("rb") as stream:
            for n_bytes, header in _sizes_and_headers(file.name, file.stat().st_size, stream):
                total_bytes += n_bytes
                if total_bytes > _MAX_UNPACKED_BYTES:
                    raise InputError(f"{path} unpacks to more than the limit of {_MAX_UNPACKED_BYTES // 10**9} GB.")
                versions |= {version for version, namespace in _NAMESPACE_OF_VERSION.items() if namespace in header}
    if len(versions) != 1:
        raise InputError(f"{path} holds no model in either CGMES 2.4.15 or 3.0. Give the profiles of one, together.")
    return versions.pop()


def _sizes_and_headers(name: str, n_bytes: int, stream: IO[bytes], depth: int = 0) -> Iterator[tuple[int, bytes]]:
    """Yield the size and the first bytes of a file and, if it is an archive, of every file in it at any depth.

    An archive's own size is yielded before it is unpacked, so that the caller can stop in time. An archive that is
    nested too deeply counts as larger than the limit.
    """
    if not name.lower().endswith(".zip"):
        yield n_bytes, stream.read(_HEADER_BYTES)
        return
    yield (n_bytes if depth < _MAX_NESTED_ARCHIVES else _MAX_UNPACKED_BYTES + 1), b""
    with zipfile.ZipFile(io.BytesIO(stream.read())) as archive:
        for member in archive.infolist():
            with archive.open(member) as member_stream:
                yield from _sizes_and_headers(member.filename, member.file_size, member_stream, depth + 1)


def _ids_out_of_service(cim: Any) -> set[str]:
    """Return the ids of the equipment that any table marks as out of service.

    `cim` holds the parser's DataFrames, by profile and then by CIM class.
    """
    ids: set[str] = set()
    for profile in _PROFILES_WITH_STATUS:
        for table in cim.get(profile, {}).values():
            if "inService" in table:
                is_out = table["inService"].astype(str).str.lower() == "false"
                ids.update(table["rdfId"][is_out])
    return ids


def _set_status_in_each_table(cim: Any, out_of_service: set[str]) -> None:
    """Write `inService` into the table of each CIM class, which is where pandapower 3.5 looks for it.

    CGMES 3.0 states it for most classes under the general class Equipment.
    """
    for profile in _PROFILES_WITH_STATUS:
        for cim_class, table in cim.get(profile, {}).items():
            if "inService" in table or (profile == "eq" and cim_class in _SERIES_EQUIPMENT):
                table["inService"] = ~table["rdfId"].isin(out_of_service)
