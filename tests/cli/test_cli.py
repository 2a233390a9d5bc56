"""The lodf-ext command."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from support import cases

import lodf_ext as lx
from lodf_ext.cli import main
from lodf_ext.files import writing

READERS = {"csv": pd.read_csv, "xlsx": pd.read_excel, "parquet": pd.read_parquet}
MATPOWER = """function mpc = triangle
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
 1 3 0 0 0 0 1 1 0 100 1 1.1 0.9;
 2 1 0 0 0 0 1 1 0 100 1 1.1 0.9;
 3 1 90 0 0 0 1 1 0 100 1 1.1 0.9;
];
mpc.gen = [
 1 0 0 99 -99 1 100 1 200 0 0 0 0 0 0 0 0 0 0 0 0;
];
mpc.branch = [
 1 3 0 0.1 0 80 0 0 0 0 1 -360 360;
 1 2 0 0.1 0 99 0 0 0 0 1 -360 360;
 2 3 0 0.1 0 99 0 0 0 0 1 -360 360;
];
"""


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def file(host):
    net = host.build(cases.SIX_BUS)
    if host.LINE == "line":
        host.pp.to_json(net, "net.json")
        return "net.json"
    net.export_to_netcdf("net.nc")
    return "net.nc"


@pytest.mark.parametrize("kind", READERS)
def test_screen_writes_its_violations(host, file, kind, capsys):
    assert main(["screen", file, "--out", f"found.{kind}"]) == 1
    expected, written = lx.screen(host.build(cases.SIX_BUS)).violations, READERS[kind](f"found.{kind}")
    added = ["name", "from_bus", "to_bus", "from_name", "to_name", "kv", "rating_mw", "outage"]
    assert written.columns.tolist() == expected.columns.tolist() + added
    np.testing.assert_allclose(written["flow_mw"], expected["flow_mw"])
    assert "Screened 11 contingencies" in capsys.readouterr().out


def test_matrices_and_validation(host, file, capsys):
    net = host.build(cases.SIX_BUS)
    assert main(["lodf", file, "--outages", "line:1", "4", "--out", "lodf.csv"]) == 0
    written = pd.read_csv("lodf.csv", index_col=[0, 1])
    assert written.columns.tolist() == [f"{host.LINE}:1", f"{host.LINE}:4"]
    np.testing.assert_allclose(written, lx.lodf(net, outages=[1, 4]))
    assert main(["lodf", file, "--outages", "4", "--names", "--out", "lodf.csv"]) == 0
    assert pd.read_csv("lodf.csv").columns.tolist()[2:5] == [f"{host.LINE}:4", "name", "from_bus"]
    assert main(["ptdf", file, "--slack", "2", "--out", "ptdf.parquet"]) == 0
    np.testing.assert_allclose(pd.read_parquet("ptdf.parquet").iloc[:, 2:], lx.ptdf(net, slack=2))
    assert main(["validate", file, "--sample", "2"]) == 0
    assert "OK: 2 contingencies" in capsys.readouterr().out


def test_lists_and_exit_codes(file, tmp_path):
    (tmp_path / "list.csv").write_text("contingency;element_type;element\nnorth;line;10\n")
    (tmp_path / "mw.csv").write_text("element;rating_mw;emergency_mw\n1;45,5;30\n")
    listed = ["screen", file, "--contingencies", "list.csv"]
    assert main([*listed, "--ratings", "mw.csv"]) == 0
    assert main([*listed, "--emergency", "mw.csv"]) == 1
    assert main([*listed, "--emergency", "0.5"]) == 1
    (tmp_path / "mw.csv").write_text("element;rating_mw\n1;inf\n")
    assert main([*listed, "--ratings", "mw.csv", "--monitored", "1"]) == 2  # nothing was checked


def test_names_that_look_like_formulas_stay_text(file, tmp_path):
    import openpyxl

    names = ["=1+1", "+a", "-b", "@c"]
    (tmp_path / "list.csv").write_text("contingency,element\n" + "".join(f"{name},1\n" for name in names))
    for kind in ("csv", "xlsx"):
        main(["screen", file, "--contingencies", "list.csv", "--emergency", "0.9", "--out", f"found.{kind}"])
    assert set(pd.read_csv("found.csv")["contingency"]) == {f"'{name}" for name in names}
    cells = openpyxl.load_workbook("found.xlsx").active["A"][1:]
    assert {(cell.value, cell.data_type) for cell in cells} == {(name, "s") for name in names}


def test_a_failed_write_keeps_the_old_file(file, tmp_path, monkeypatch, capsys):
    def fill_the_disk(table, path):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    (tmp_path / "found.csv").write_text("old")
    monkeypatch.setitem(writing._FORMATS, ".csv", (fill_the_disk, "pandas"))
    assert main(["screen", file, "--out", "found.csv"]) == 2
    assert "No space left" in capsys.readouterr().err
    assert (tmp_path / "found.csv").read_text() == "old"
    assert {path.name for path in tmp_path.iterdir()} == {file, "found.csv"}


def test_pandapower_formats(on_pandapower, tmp_path):
    from pandapower.converter.matpower import to_mpc

    net = on_pandapower.build(cases.TRIANGLE._replace(lines=[(0, 2, 0.1, 80), (0, 1, 0.1, 99), (1, 2, 0.1, 99)]))
    on_pandapower.pp.to_excel(net, "net.xlsx")
    to_mpc(net, "net.mat", init="flat")
    (tmp_path / "net.m").write_text(MATPOWER)
    for name in ("net.xlsx", "net.mat", "net.m"):
        assert main(["screen", name, "--out", "found.csv"]) == 1
        np.testing.assert_allclose(pd.read_csv("found.csv")[["flow_mw", "limit_mw"]], [[90, 80]] * 2)
    assert main(["lodf", "case14"]) == 0
    assert main(["lodf", "case144"]) == 2


def test_a_pypsa_folder(on_pypsa):
    on_pypsa.build(cases.TRIANGLE).export_to_csv_folder("grid")
    assert main(["screen", "grid"]) == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "required"),
        ("screen", "required"),
        ("screen missing.json", "There is no file"),
        ("screen net.p", "is a pickle"),
        ("screen broken.txt", "of no known kind"),
        ("screen broken.{suffix}", "could not be read"),
        ("screen .", "without buses.csv"),
        ("screen {file} --out found.txt", "must end in"),
        ("screen {file} --out nowhere/found.csv", "folder that exists"),
        ("screen {file} --contingencies missing.csv", "cannot be read"),
        ("screen {file} --ratings broken.csv --out broken.csv", "one of the inputs"),
        ("lodf {file} --outages line:99", "The network has no"),
        ("validate {file} --seed -1 --sample 1", "seed"),
    ],
)
def test_a_mistake_gets_one_line(file, tmp_path, capsys, arguments, message):
    suffix = file.rpartition(".")[2]
    for kind in (suffix, "txt", "csv"):
        (tmp_path / f"broken.{kind}").write_text("no network")
    if arguments == "screen ." and suffix == "json":
        pytest.importorskip("pypsa")
    assert main(arguments.format(file=file, suffix=suffix).split()) == 2
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert message in printed.err


def test_as_a_process(file):
    done = subprocess.run([sys.executable, "-m", "lodf_ext", "screen", file], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (1, "")
    assert done.stdout.startswith("Screened 11 contingencies")
