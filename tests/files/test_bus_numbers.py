"""A file's own bus numbers and rows: in lists, flags, .con files and change tables."""

import re

import pandas as pd
import pytest
from hypothesis import given
from support import cases, seeds
from support.case_text import SQUARE, as_text
from support.mutations import mutations

import lodf_ext as lx
from lodf_ext.cli import main

# Row 5 is a transformer beside 1-2, and row 6 a line. Two more units stand at bus 3.
MORE = """mpc.branch = [mpc.branch; 2 1 0 1 0 0 0 0 1.1 0 1 0 0; 1 2 0 1 0 0 0 0 0 0 1 0 0];
mpc.gen = [mpc.gen; 3 1 0 9 -9 1 100 1 30 0; 3 2 0 9 -9 1 100 1 30 0]; mpc.branch(3, RATE_B) = 120;"""
CON = """COM outages / of the square
/* more
contingency 'West  1' / a remark
  OPEN BRANCH FROM BUS 3 TO BUS 2
  trip line from bus 1 to 2 ckt '2 '
END
CONTINGENCY units
  REMOVE MACHINE '2' FROM BUS 3
  REMOVE LOAD FROM BUS 3
END
CONTINGENCY bus
  DISCONNECT BUS 4
END
"""
CONTAB = """function chgtab = contab
define_constants;
chgtab = [
    7 0 CT_TBRCH 5 BR_STATUS CT_REP 0;
    8 0.1 CT_TGEN 3 GEN_STATUS CT_REP 0; % the third unit
    7 0 CT_TBRCH 6 BR_STATUS CT_REP 0;
];
"""


@pytest.fixture(scope="module")
def folder(on_pandapower, tmp_path_factory):
    folder = tmp_path_factory.mktemp("numbers")
    (folder / "case.m").write_text(as_text(SQUARE) + MORE)
    return folder


@pytest.fixture(scope="module")
def read(folder):
    net = lx.read_network(folder / "case.m")

    def read(text, name="list.csv", **options):
        (folder / name).write_text(text, encoding="utf-8")
        return lx.read_contingencies(folder / name, net, **options)

    return read


def test_where_both_fit_the_warning_names_both_branches(read):
    text = "contingency,from_bus,to_bus\na,2,3\n"
    with pytest.warns(lx.LodfWarning, match="line:3, the file's branch 4-3. By number it is line:1.*bus_numbers=True"):
        assert read(text) == {"a": [("line", 3)]}
    assert read(text, bus_numbers=False) == {"a": [("line", 3)]}
    assert read(text, bus_numbers=True) == read(text.replace("_bus", "_number")) == {"a": [("line", 1)]}


def test_one_reading_holds_for_the_whole_list(read):
    head = "contingency,from_bus,to_bus,circuit\n"
    assert read(head + "a,2,3,\nb,4,3,\nc,1,2,2\n") == {"a": [("line", 1)], "b": [("line", 3)], "c": [("trafo", 0)]}
    assert read(head + "a,2,3,\nb,0,3,\n") == {"a": [("line", 3)], "b": [("line", 2)]}
    with pytest.raises(lx.UnknownElementError, match=r"row 3: .*the other reading fails too"):
        read(head + "a,4,3,\nb,0,3,\n")
    assert read("contingency,type,element\na,bus,4\n") == {"a": [("bus", 3)]}
    assert read("contingency,file_row\na,5\n") == {"a": [("trafo", 0)]}


def test_flags(folder, capsys):
    case, out = str(folder / "case.m"), str(folder / "out.csv")
    assert main(["ptdf", case, "--buses", "4", "3", "--slack", "2", "--monitored", "1-2-2", "--out", out]) == 0
    assert pd.read_csv(out).columns.tolist() == ["element_type", "element", "3", "2"]
    assert (pd.read_csv(out)["element_type"].tolist(), capsys.readouterr().err) == (["trafo"], "")
    assert main(["ptdf", case, "--slack", "2"]) == 0
    assert "bus 2 means bus:2, the file's bus 3" in capsys.readouterr().err
    (folder / "two.csv").write_text("contingency,from_bus,to_bus\na,2,3\n")
    listed = ["screen", case, "--contingencies", str(folder / "two.csv"), "--bus-numbers"]
    assert main([*listed, "--out", out]) == 1
    found = pd.read_csv(out)[["from_number", "to_number", "file_row", "outage"]]
    assert found.to_numpy().tolist() == [[1, 4, 3, "line bus 2 to bus 3, 220 kV"]]
    assert main([*listed, "--emergency", "RATE_B"]) == 0


def test_a_con_file(read):
    expected = {"West  1": [("line", 1), ("trafo", 0)], "units": [("sgen", 1), ("load", 0)], "bus": [("bus", 3)]}
    assert read(CON, "list.con") == read(CON.replace("\n", "\r\n") + "END\n", "LIST.CON") == expected


def test_a_con_file_on_a_network_without_a_file(host, tmp_path):
    (tmp_path / "a.con").write_text("CONTINGENCY a\nOPEN LINE FROM BUS 4 TO BUS 1\nTRIP UNIT 1 FROM BUS 2\nEND\nEND")
    found = lx.read_contingencies(tmp_path / "a.con", host.build(cases.SIX_BUS))
    assert found == {"a": [(host.LINE, host.label(5)), (host.GENERATOR, host.label(2))]}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("CLOSE BRANCH FROM BUS 1 TO BUS 4", "'CLOSE BRANCH.* is not modelled"),
        ("REMOVE UNIT 1 FROM BUS 3 DISPATCH", "'REMOVE.*DISPATCH' is not modelled"),
        ("SINGLE BRANCH IN SUBSYSTEM all", "'SINGLE BRANCH"),
        ("INCREASE BUS 3 LOAD BY 5 MW", "'INCREASE"),
        ("OPEN LINE FROM BUS 1 TO BUS 3", "No branch joins"),
        ("OPEN LINE FROM BUS 1 TO BUS 4 CKT 2", ".*none is circuit 2"),
        ("OPEN LINE FROM BUS 1 TO BUS 2 TO BUS 3", "No three-winding"),
        ("REMOVE UNIT 3 FROM BUS 3", "Bus 3 has no unit 3"),
        ("CONTINGENCY b", "The contingency 'a' has no END"),
        ("END", "The contingency 'a' is empty"),
    ],
)
def test_what_a_con_file_may_not_hold(read, line, message):
    with pytest.raises(lx.InputError, match=f"line 2: {message}"):
        read(f"CONTINGENCY a\n{line}\nEND\n", "list.con")


def test_a_change_table(read):
    assert read(CONTAB, "contab.m") == {"7": [("trafo", 0), ("line", 4)], "8": [("sgen", 1)]}
    for old, new in (("GEN_STATUS", "PMAX"), ("0; %", "1; %"), ("TGEN 3", "TGEN 0"), ("TGEN 3", "TGEN 4")):
        with pytest.raises(lx.InputError, match="line 5: "):
            read(CONTAB.replace(old, new), "contab.m")


@given(seed=seeds)
def test_any_text_gives_a_list_or_the_line(read, seed):
    for name, original in (("list.con", CON), ("contab.m", CONTAB)):
        for text in mutations(original, seed, 30):
            try:
                assert all(read(text, name).values())
            except lx.InputError as error:
                assert re.search(r"line \d+: ", str(error))  # noqa: PT017
