"""`read_network`, which opens a network file with the reader for its format.

A new format needs a function here and a line in `_READERS`. The hosts and most parsers are optional packages, so each
reader first asks for those that it needs with `import_optional`, and only then imports the modules that use them.
"""

import difflib
import inspect
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..adapters import adapter_for
from ..aliases import FilePath, HostNetwork
from ..calls import SharedContext, collecting_caveats, log_caveat, public_call, silenced, warn
from ..caveats import Caveat, Weight
from ..errors import InputError, LodfError
from ..extras import import_optional
from . import cgmes
from .hdf5 import only_plain_data
from .matpower.sources import read_m_file, read_mat_file
from .text import check_size, read_text
from .workbook import Workbook

MAX_BYTES = 100_000_000  # of a MATPOWER, PSS/E or UCTE file
_PICKLE_SUFFIXES = (".p", ".pkl", ".pickle")


@public_call
def read_network(path: FilePath) -> HostNetwork:
    """Open a network file or folder, or pandapower's case of that name.

    A MATPOWER or PSS/E case is checked against the file's own DC model, and refused if it would differ. The warnings
    that reading gives rise to are stored on the network, and are caveats of every study of it.

    Parameters
    ----------
    path
        A file, a folder, or the name of a case in `pandapower.networks`, such as "case14". A file's extension decides
        its format. MATPOWER (`.m`, `.mat`), PSS/E (`.raw`), UCTE (`.uct`) and CGMES (`.zip`, or a folder) give a
        pandapower net. pandapower's `.json` and `.xlsx`, and PyPSA's `.nc`, `.h5`, `.xlsx` and CSV folders, give their
        own kind.

    Returns
    -------
    pandapowerNet or pypsa.Network
        The host's own network.

    Raises
    ------
    InputError
        If there is no such file or case; if the file is a pickle, of an unknown format, too large or damaged; or if it
        holds no buses, or something that is not modelled.
    MissingDependencyError
        If the host or the parser that the format needs is not installed.
    NetworkError
        If a MATPOWER or PSS/E case has no DC power flow to check, for example because of a bad reactance.

    Examples
    --------
    >>> import pandapower
    >>> import lodf_ext as lx
    >>> len(lx.read_network("case9").bus)
    9
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a file, or the name of a case, not a {type(path).__name__}.")
    as_given = os.fspath(path)
    path = Path(path)
    reader = _choose_reader(path, could_name_a_case=as_given.isidentifier())
    try:
        with silenced(), collecting_caveats() as caveats:
            net = _load_pandapower_case(as_given) if reader is None else reader(path)
    except LodfError:
        raise
    except Exception as error:  # the hosts' readers raise all kinds
        raise InputError(f"{path} could not be read as a network ({type(error).__name__}: {error}).") from error
    buses = getattr(net, "buses", getattr(net, "bus", ()))  # PyPSA's table, else pandapower's
    if not len(buses):
        raise InputError(f"{path} holds no network. Save one with its buses, and for CGMES give all the profiles.")
    # Our own warnings were silenced with those of the hosts, so they are given again. Other caveats have been logged.
    for caveat in caveats:
        if caveat.kind == "warning":
            warn(caveat.message)
    if caveats:
        adapter_for(net).keep_file_warnings(net, caveats)
    return net


def _choose_reader(path: Path, *, could_name_a_case: bool) -> Callable[[Path], Any] | None:
    """Return the reader for a file or folder, or None if the path is to be taken as the name of a pandapower case."""
    suffix = path.suffix.lower()
    if suffix in _PICKLE_SUFFIXES:
        raise InputError(f"{path} is a pickle, which can run code when opened. Save the network as JSON or netCDF.")
    reader = _read_folder if path.is_dir() else _READERS.get(suffix)
    if not path.exists() and not could_name_a_case:
        raise InputError(f"There is no file {path}. Check the path.")
    if path.exists() and reader is None:
        raise InputError(f"{path} is of no known kind. Give {', '.join(_READERS)}, or a PyPSA or CGMES folder.")
    if reader in (_read_matpower, _read_psse, _read_ucte):
        check_size(path, path.stat().st_size, MAX_BYTES)
    return reader


def _load_pandapower_case(name: str) -> Any:
    """Call the function of that name in `pandapower.networks`. Only those that need no argument count as cases."""
    networks = import_optional("pandapower.networks", f"There is no file {name}, and loading a case by name")
    cases = {
        function_name: function
        for function_name, function in inspect.getmembers(networks, inspect.isfunction)
        if function.__module__.startswith(networks.__name__) and _needs_no_argument(function)
    }
    if name not in cases:
        suggestion = " or ".join(difflib.get_close_matches(name, cases)) or "case14"
        raise InputError(f"{name} is neither a file nor a pandapower case. Did you mean {suggestion}?")
    return cases[name]()


def _needs_no_argument(function: Callable[..., Any]) -> bool:
    return all(
        parameter.default is not parameter.empty or parameter.kind is parameter.VAR_KEYWORD
        for parameter in inspect.signature(function).parameters.values()
    )


def _read_json(path: Path) -> Any:
    pandapower = import_optional("pandapower", "Reading JSON")
    return pandapower.from_json_string(path.read_text(encoding="utf-8-sig"), convert=True)


def _read_excel(path: Path) -> Any:
    """Read the workbook of either host. PyPSA's is known by its sheet "buses"."""
    import_optional("openpyxl", "Reading Excel")
    with zipfile.ZipFile(path) as archive:
        saved_by_pypsa = "buses" in Workbook(path, archive).sheets
    if saved_by_pypsa:
        return _new_pypsa_network(lambda network: network.import_from_excel(path.resolve(), engine="openpyxl"))
    return import_optional("pandapower", "Reading Excel").from_excel(str(path))


def _read_matpower(path: Path) -> Any:
    import_optional("pandapower", "Reading MATPOWER")
    from .matpower.check import check_against_case
    from .matpower.network import build_network

    case = read_m_file(path, MAX_BYTES) if path.suffix.lower() == ".m" else read_mat_file(path)
    net = build_network(case)
    check_against_case(net, case)
    return net


def _read_psse(path: Path) -> Any:
    import_optional("pandapower", "Reading PSS/E")
    import_optional("pypowsybl", "Reading PSS/E")
    from .psse.raw import read_raw

    return read_raw(path, read_text(path, MAX_BYTES))


def _read_ucte(path: Path) -> Any:
    converter = import_optional("pandapower.converter.ucte.from_ucte", "Reading UCTE")
    net = converter.from_ucte(str(path))
    _choose_slack_if_missing(path, net)
    return net


def _read_cgmes(path: Path) -> Any:
    import_optional("pandapower", "Reading CGMES")
    import_optional("lxml", "Reading CGMES")
    net = cgmes.read_model(path)
    _choose_slack_if_missing(path, net)
    return net


def _choose_slack_if_missing(path: Path, net: Any) -> None:
    """Make the largest running generator the slack of a net that has none.

    UCTE and CGMES need not name a slack, and a user of the command could not add one.
    """
    running = net.gen[net.gen["in_service"].astype(bool)]
    if len(running) and not running["slack"].any() and not net.ext_grid["in_service"].any():
        size_mw = running.reindex(columns=["max_p_mw", "p_mw"]).astype(float).max(axis=1)
        largest = size_mw.idxmax()
        net.gen.loc[largest, "slack"] = True
        message = f"{path} names no slack, so the largest generator is taken: gen:{largest}."
        log_caveat(Caveat(kind="file", affected=1, weight=Weight.NOTE, message=message))


def _import_pypsa() -> Any:
    return import_optional("pypsa", "Reading a PyPSA network")


# Keeps PyPSA from going online while it reads. The option holds for the whole process, so threads share the change.
_pypsa_offline = SharedContext(lambda: _import_pypsa().option_context("general.allow_network_requests", False))


def _new_pypsa_network(import_into: Callable[[Any], object]) -> Any:
    """Return a new PyPSA network that `import_into` has filled."""
    pypsa = _import_pypsa()
    with _pypsa_offline:
        network = pypsa.Network()
        import_into(network)
    return network


def _read_netcdf(path: Path) -> Any:
    return _new_pypsa_network(lambda network: network.import_from_netcdf(path.resolve()))


def _read_hdf5(path: Path) -> Any:
    import_optional("tables", "Reading HDF5")
    with only_plain_data(path):
        return _new_pypsa_network(lambda network: network.import_from_hdf5(path.resolve()))


def _read_folder(path: Path) -> Any:
    """Read a folder of PyPSA's CSV files, or of CGMES profiles."""
    if (path / "buses.csv").exists():
        return _new_pypsa_network(lambda network: network.import_from_csv_folder(path.resolve()))
    if cgmes.model_files(path):
        return _read_cgmes(path)
    raise InputError(f"{path} is a folder without buses.csv or CGMES files. Name such a folder, or a network file.")


_READERS: dict[str, Callable[[Path], Any]] = {
    ".json": _read_json,
    ".xlsx": _read_excel,
    ".nc": _read_netcdf,
    ".h5": _read_hdf5,
    ".hdf5": _read_hdf5,
    ".m": _read_matpower,
    ".mat": _read_matpower,
    ".raw": _read_psse,
    ".uct": _read_ucte,
    ".ucte": _read_ucte,
    **dict.fromkeys(cgmes.SUFFIXES, _read_cgmes),
}
