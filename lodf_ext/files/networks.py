"""Network files, opened by the hosts' own readers."""

import difflib
import importlib
import inspect
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..aliases import FilePath, HostNetwork
from ..errors import InputError, LodfError, MissingDependencyError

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
    return _module("pandapower", "Reading Excel").from_excel(str(path))


def _matpower(path: Path) -> Any:
    if path.suffix.lower() == ".m":
        _module("matpowercaseframes", "Reading a .m file")
    return _module("pandapower.converter.matpower", "Reading MATPOWER").from_mpc(str(path))


def _pypsa(path: Path) -> Any:
    pypsa = _module("pypsa", "Reading netCDF or a CSV folder")
    if path.is_dir() and not (path / "buses.csv").exists():
        raise InputError(f"{path} is a folder without buses.csv. Name a PyPSA CSV folder or a network file.")
    with pypsa.option_context("general.allow_network_requests", False):
        return pypsa.Network(path.resolve())


_READERS: dict[str, Callable[[Path], Any]] = {
    ".json": _json,
    ".xlsx": _excel,
    ".m": _matpower,
    ".mat": _matpower,
    ".nc": _pypsa,
}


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


def read_network(path: FilePath) -> HostNetwork:
    """Open a network file or folder, or pandapower's case of that name.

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
    source, path = os.fspath(path), Path(path)
    if path.suffix.lower() in _PICKLES:
        raise InputError(f"{path} is a pickle, which can run code when opened. Save the network as JSON or netCDF.")
    reader = _pypsa if path.is_dir() else _READERS.get(path.suffix.lower())
    if not path.exists() and not source.isidentifier():
        raise InputError(f"There is no file {path}. Check the path.")
    if path.exists() and reader is None:
        raise InputError(f"{path} is of no known kind. Give {', '.join(_READERS)}, or a PyPSA CSV folder.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            net = _case(source) if reader is None else reader(path)
    except LodfError:
        raise
    except Exception as error:  # the hosts' readers raise all kinds
        raise InputError(f"{path} could not be read as a network ({type(error).__name__}: {error}).") from error
    if not hasattr(net, "bus") and not hasattr(net, "buses"):
        raise InputError(f"{path} holds no network. Save one with pandapower.to_json.")
    return net
