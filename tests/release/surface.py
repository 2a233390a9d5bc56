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


def arguments(function):
    """Name, kind and default of each."""
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def signatures():
    calls = {name: getattr(lx, name) for name in lx.__all__ if inspect.isfunction(getattr(lx, name))}
    calls |= {"Interface": lx.Interface, "NewLine": lx.NewLine}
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
    }


def shape_of(value):
    """A table's index names and columns, or the same for each public attribute."""
    if isinstance(value, pd.DataFrame):
        return {"index": list(value.index.names), "columns": value.columns.tolist()}
    attributes = {name: getattr(value, name) for name in dir(value) if not name.startswith("_")}
    return {name: shape_of(item) if isinstance(item, pd.DataFrame) else None for name, item in attributes.items()}


def with_tables(host):
    from support import cases

    net = host.build(cases.SIX_BUS)
    for call in (lx.lodf, lx.ptdf, lx.screen):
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
    kept = {name: value for name, value in found["pandapower"].items() if name != "model"}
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
