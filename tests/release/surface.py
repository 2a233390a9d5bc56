"""What a release promises, read off the installed package.

`python tests/release/surface.py` records it for the version at hand, in a folder of that name.
"""

import contextlib
import inspect
import io
import json
import pickle
import re
import sys
from pathlib import Path

import pandas as pd

import lodf_ext as lx
from lodf_ext.cli import main

HERE = Path(__file__).parent
NETWORKS = HERE / "networks"
_ELEMENT_TABLES = (
    "bus", "line", "trafo", "trafo3w", "impedance", "switch", "ext_grid", "gen", "sgen", "load", "shunt", "ward",
    "xward", "dcline",
)  # fmt: skip
_IDENTIFYING_COLUMNS = r"bus$|^(element|circuit|file_number|file_row|file_id|origin_id)$"


def arguments(function):
    """Name, kind and default of each."""
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def signatures():
    calls = {name: getattr(lx, name) for name in lx.__all__ if inspect.isfunction(getattr(lx, name))}
    calls |= {
        "Interface": lx.Interface,
        "NewLine": lx.NewLine,
        "Split": lx.Split,
        "RemedyResult.apply": lx.RemedyResult.apply,
    }
    calls |= {f"plot.{name}": getattr(lx.plot, name) for name in lx.plot.__all__}
    return {name: arguments(call) for name, call in calls.items()}


def error_bases():
    errors = [value for value in vars(lx).values() if inspect.isclass(value) and issubclass(value, Exception)]
    return {error.__name__: [base.__name__ for base in error.__mro__[1:]] for error in errors}


def help_text(*command):
    with contextlib.redirect_stdout(text := io.StringIO()), contextlib.suppress(SystemExit):
        main([*command, "--help"])
    return text.getvalue()


def flags(commands):
    """Each flag, with its choices where it has some."""
    pattern = r"^  (--[\w-]+(?: \{.*?\})?)"
    return {name: re.findall(pattern, help_text(*name.split()), re.MULTILINE) for name in commands}


def results(host):
    """One of each kind, on the six-bus grid."""
    from support import cases

    net = host.build(cases.SIX_BUS)
    return {
        "screen": lx.screen(net),
        "screen_n2": lx.screen_n2(net, emergency=1.5),
        "validate": lx.validate(net, sample=2),
        "transfer_capability": lx.transfer_capability(net, host.label(0), host.label(5), emergency=2.0),
        "secure_dispatch": lx.secure_dispatch(host.build(cases.random_market(3)), penalty=5.0),
        "bridges": lx.bridges(host.build(cases.SPUR)),
        "model": lx.prepare(net),
        "screen_ac": lx.screen_ac(net, min_vm_pu=0.99),
        "validate_ac": lx.validate(net, sample=2, ac=True),
        "remedies": lx.remedies(net, (host.LINE, host.label(1)), compare_n1=True),
        "corrective_dispatch": lx.secure_dispatch(host.build(cases.SPUR), balance="host", corrective=10),
        "describe": lx.describe(net),
    }


def labels_in(path):
    """For each label that `read_network` gives: the buses and file ids that say which element it is."""
    net, found = lx.read_network(path), {}
    for name in _ELEMENT_TABLES:
        table = net[name].filter(regex=_IDENTIFYING_COLUMNS + ("|^name$" if name == "bus" else ""))
        for label, row in json.loads(table.to_json(orient="index")).items():
            found[f"{name}:{label}"] = {column: value for column, value in row.items() if value is not None}
    return found


def shape_of(value):
    """A table's index names and columns, or the same for each public attribute."""
    if isinstance(value, pd.DataFrame):
        return {"index": list(value.index.names), "columns": json.loads(json.dumps(value.columns.tolist()))}
    attributes = {name: getattr(value, name) for name in dir(value) if not name.startswith("_")}
    return {name: shape_of(item) if isinstance(item, pd.DataFrame) else None for name, item in attributes.items()}


def with_tables(host):
    from support import cases

    net = host.build(cases.SIX_BUS)
    for call in (lx.lodf, lx.ptdf, lx.screen, lx.screen_ac):
        call(net)
    return net


def record():
    sys.path.insert(0, str(HERE.parent))
    from support import on_pandapower, on_pypsa

    folder = HERE / lx.__version__
    found = {"pandapower": results(on_pandapower), "pypsa": results(on_pypsa)}
    surface = {
        "names": lx.__all__,
        "signatures": signatures(),
        "errors": error_bases(),
        "flags": flags(["", *re.findall(r"^    (\w+)  ", help_text(), re.MULTILINE)]),
        "results": {host: {name: shape_of(value) for name, value in own.items()} for host, own in found.items()},
    }
    compact = re.sub(r"\[[^\[\]{}]*\]", lambda m: " ".join(m[0].split()), json.dumps(surface, indent=1))
    (folder / "surface.json").write_text(compact + "\n")
    labels = {path.name: labels_in(path) for path in sorted(NETWORKS.iterdir())}
    compact = re.sub(r"\{[^{}]*\}", lambda m: " ".join(m[0].split()), json.dumps(labels, indent=1))
    (folder / "labels.json").write_text(compact + "\n")
    # A result of remedies holds the host's network, so it has a file of its own.
    for name, own in found.items():
        (folder / f"remedies_{name}.pickle").write_bytes(pickle.dumps(own["remedies"], protocol=4))
    kept = {name: value for name, value in found["pandapower"].items() if name not in ("model", "remedies")}
    kept["split"] = lx.Split(1, [0, 3])
    kept |= {"interface": lx.Interface("cut", [0, 1], 100.0), "new_line": lx.NewLine(0, 5, 20.0)}
    (folder / "results.pickle").write_bytes(pickle.dumps(kept, protocol=4))

    net = with_tables(on_pandapower)
    net.std_types = {kind: {} for kind in net.std_types}
    on_pandapower.pp.to_json(net, str(folder / "net.json"), indent=None)
    on_pandapower.pp.to_excel(net, str(folder / "net.xlsx"))
    n = with_tables(on_pypsa)
    n.export_to_netcdf(folder / "network.nc")
    n.export_to_csv_folder(folder / "network")


if __name__ == "__main__":
    record()
