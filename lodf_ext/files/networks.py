"""Network files, each opened by the reader for its kind. A new format is a function here, and a line in `_READERS`."""

import difflib
import importlib
import inspect
import os
import sys
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..adapters import adapter_for
from ..aliases import FilePath, HostNetwork
from ..calls import SharedContext, collecting, log_caveat, public_call, silenced, warn
from ..caveats import Caveat, Weight
from ..errors import InputError, LodfError, MissingDependencyError
from . import cgmes
from .hdf5 import only_plain_data
from .matpower.sources import case_in_binary, case_in_text
from .text import check_size, text_of
from .workbook import Workbook

MAX_BYTES = 100_000_000  # of a MATPOWER, PSS/E or UCTE file
_PICKLES = (".p", ".pkl", ".pickle")


def _module(name: str, purpose: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise MissingDependencyError(f"{purpose} needs a package: pip install {name.partition('.')[0]}") from None


def _json(path: Path) -> Any:
    pandapower = _module("pandapower", "Reading JSON")
    return pandapower.from_json_string(path.read_text(encoding="utf-8-sig"), convert=True)


def _excel(path: Path) -> Any:
    _module("openpyxl", "Reading Excel")
    with zipfile.ZipFile(path) as archive:
        by_pypsa = "buses" in Workbook(path, archive).sheets
    if by_pypsa:
        return _imported(lambda n: n.import_from_excel(path.resolve(), engine="openpyxl"))
    return _module("pandapower", "Reading Excel").from_excel(str(path))


def _matpower(path: Path) -> Any:
    _module("pandapower", "Reading MATPOWER")
    from .matpower.check import check_network
    from .matpower.network import network_of

    case = case_in_text(path, MAX_BYTES) if path.suffix.lower() == ".m" else case_in_binary(path)
    check_network(net := network_of(case), case)
    return net


def _psse(path: Path) -> Any:
    for package in ("pandapower", "pypowsybl"):
        _module(package, "Reading PSS/E")
    from .psse.raw import network_in_raw

    return network_in_raw(path, text_of(path, MAX_BYTES))


def _ucte(path: Path) -> Any:
    return _with_slack(path, _module("pandapower.converter.ucte.from_ucte", "Reading UCTE").from_ucte(str(path)))


def _cgmes(path: Path) -> Any:
    for package in ("pandapower", "lxml"):
        _module(package, "Reading CGMES")
    return _with_slack(path, cgmes.network_in(path))


def _with_slack(path: Path, net: Any) -> Any:
    """The exchange formats need not name one, and the command's users could not add one."""
    running = net.gen[net.gen["in_service"].astype(bool)]
    if len(running) and not running["slack"].any() and not net.ext_grid["in_service"].any():
        largest = running.reindex(columns=["max_p_mw", "p_mw"]).astype(float).max(axis=1).idxmax()
        net.gen.loc[largest, "slack"] = True
        log_caveat(
            Caveat("file", 1, Weight.NOTE, f"{path} names no slack, so the largest generator is taken: gen:{largest}.")
        )
    return net


_offline = SharedContext(lambda: sys.modules["pypsa"].option_context("general.allow_network_requests", False))


def _imported(fill: Callable[[Any], object]) -> Any:
    pypsa = _module("pypsa", "Reading a PyPSA network")
    with _offline:
        fill(n := pypsa.Network())
    return n


def _netcdf(path: Path) -> Any:
    return _imported(lambda n: n.import_from_netcdf(path.resolve()))


def _hdf5(path: Path) -> Any:
    _module("tables", "Reading HDF5")
    with only_plain_data(path):
        return _imported(lambda n: n.import_from_hdf5(path.resolve()))


def _folder(path: Path) -> Any:
    if (path / "buses.csv").exists():
        return _imported(lambda n: n.import_from_csv_folder(path.resolve()))
    if cgmes.parts_in(path):
        return _cgmes(path)
    raise InputError(f"{path} is a folder without buses.csv or CGMES files. Name such a folder, or a network file.")


_READERS: dict[str, Callable[[Path], Any]] = {
    ".json": _json,
    ".xlsx": _excel,
    ".nc": _netcdf,
    **dict.fromkeys((".h5", ".hdf5"), _hdf5),
    **dict.fromkeys((".m", ".mat"), _matpower),
    ".raw": _psse,
    **dict.fromkeys((".uct", ".ucte"), _ucte),
    **dict.fromkeys(cgmes.SUFFIXES, _cgmes),
}
_LIMITED = (_matpower, _psse, _ucte)


def _case(name: str) -> Any:
    networks = _module("pandapower.networks", f"There is no file {name}, and loading a case by name")
    cases = {
        key: function
        for key, function in inspect.getmembers(networks, inspect.isfunction)
        if function.__module__.startswith(networks.__name__)
        and all(
            p.default is not p.empty or p.kind is p.VAR_KEYWORD for p in inspect.signature(function).parameters.values()
        )
    }
    if name not in cases:
        close = " or ".join(difflib.get_close_matches(name, cases)) or "case14"
        raise InputError(f"{name} is neither a file nor a pandapower case. Did you mean {close}?")
    return cases[name]()


@public_call
def read_network(path: FilePath) -> HostNetwork:
    """Open a network file or folder, or pandapower's case of that name.

    MATPOWER (`.m`, `.mat`), PSS/E (`.raw`), UCTE (`.uct`) and CGMES (`.zip`, or a folder) give a pandapower net.
    pandapower's `.json` and `.xlsx`, and PyPSA's `.nc`, `.h5`, `.xlsx` and CSV folders, give their own kind.
    A MATPOWER or PSS/E case is checked against the file's own DC model, and refused if it would differ.

    Returns
    -------
    pandapowerNet or pypsa.Network
        The host's own network.

    Examples
    --------
    >>> import pandapower
    >>> import lodf_ext as lx
    >>> len(lx.read_network("case9").bus)
    9
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a file, or the name of a case, not a {type(path).__name__}.")
    source, path = os.fspath(path), Path(path)
    if path.suffix.lower() in _PICKLES:
        raise InputError(f"{path} is a pickle, which can run code when opened. Save the network as JSON or netCDF.")
    reader = _folder if path.is_dir() else _READERS.get(path.suffix.lower())
    if not path.exists() and not source.isidentifier():
        raise InputError(f"There is no file {path}. Check the path.")
    if path.exists() and reader is None:
        raise InputError(f"{path} is of no known kind. Give {', '.join(_READERS)}, or a PyPSA or CGMES folder.")
    if reader in _LIMITED:
        check_size(path, path.stat().st_size, MAX_BYTES)
    try:
        with silenced(), collecting() as caveats:
            net = _case(source) if reader is None else reader(path)
    except LodfError:
        raise
    except Exception as error:  # the hosts' readers raise all kinds
        raise InputError(f"{path} could not be read as a network ({type(error).__name__}: {error}).") from error
    if not len(getattr(net, "buses", getattr(net, "bus", ()))):
        raise InputError(f"{path} holds no network. Save one with its buses, and for CGMES give all the profiles.")
    for caveat in caveats:
        if caveat.kind == "warning":  # the others have been logged
            warn(caveat.message)
    if caveats:
        adapter_for(net).keep_file_warnings(net, caveats)
    return net
