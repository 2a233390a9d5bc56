"""Labels in the owner's words: `describe`, and the summaries."""

import gc
import pickle
import subprocess
import sys
import weakref

import numpy as np
import pandas as pd
import pytest
from support import cases

import lodf_ext as lx

TOWNS = ["Ash", "Birch", "Cedar", "Date", "Elm", "Fir"]
COLUMNS = ["name", "from_bus", "to_bus", "from_name", "to_name", "kv", "rating_mw"]


@pytest.fixture
def net(on_pandapower):
    net = on_pandapower.build(cases.SIX_BUS)
    net.bus["name"], net.line["name"] = TOWNS, [f"L{number}" for number in range(11)]
    net.gen["name"] = ["Coal", "Gas", "Hydro"]
    return net


def test_a_row_for_each_branch(host):
    net = host.build(cases.SIX_BUS)
    table, (start, end, _, rating) = lx.describe(net), zip(*cases.SIX_BUS.lines, strict=True)
    assert table.index.equals(lx.lodf(net).index)
    assert table.columns.tolist() == COLUMNS
    assert table["from_bus"].tolist() == list(map(host.label, start))
    assert table["to_bus"].tolist() == list(map(host.label, end))
    np.testing.assert_allclose(table["rating_mw"], rating)
    pd.testing.assert_frame_equal(lx.describe(lx.prepare(net)), table)


def test_every_table_keeps_its_columns_and_gains_words(host):
    net = host.build(cases.SPUR._replace(lines=[(*line[:3], 45) for line in cases.SPUR.lines]))
    screened, pairs = lx.screen(net), lx.screen_n2(net)
    for table, added in [
        (screened.violations, [*COLUMNS, "outage"]),
        (screened.violations.iloc[:0], [*COLUMNS, "outage"]),
        (screened.branches, [*COLUMNS, "outage"]),
        (screened.contingencies, ["outage"]),
        (pairs.pairs, ["outage"]),
        (lx.validate(net, [0]).table, [*COLUMNS, "outage"]),
        (lx.bridges(net), COLUMNS),
        (lx.ptdf(net), COLUMNS),
        (lx.lodf(net), [(column, "") for column in COLUMNS]),
    ]:
        before, described = table.copy(), lx.describe(net, table)
        pd.testing.assert_frame_equal(table, before)
        assert described.columns.tolist() == table.columns.tolist() + added
        assert described.index.equals(table.index)
        assert lx.describe(net, described).columns.equals(described.columns)
    assert lx.describe(net, lx.flows(net, [0]))["to_bus"].iloc[-1] == host.label(5)


def test_outages_in_words(net):
    listed = {"north": [1, ("gen", 2)], "a+b": [("bus", 4)], 7: [8]}
    table = lx.screen(net, listed).contingencies
    assert lx.describe(net, table)["outage"]["north"] == "north"
    assert lx.describe(net, table, contingencies=listed)["outage"].to_dict() == {
        "north": "L1 (Ash to Date, 100 kV) + Hydro (at Cedar, 100 kV)",
        "a+b": "Elm (100 kV)",
        7: "L8 (Cedar to Fir, 100 kV)",
    }
    pair = pd.DataFrame({"contingency": ["line:1+line:10", "base"], "action": ["open line:10, then line:1", None]})
    pair = lx.describe(net, pair)
    assert pair["outage"].tolist() == ["L1 (Ash to Date, 100 kV) + L10 (Elm to Fir, 100 kV)", "intact grid"]
    assert pair["description"][0] == "open line:10 (L10, Elm to Fir, 100 kV), then line:1 (L1, Ash to Date, 100 kV)"


def test_units_buses_interfaces_and_attached_tables(net):
    units = lx.describe(net, pd.DataFrame({"element_type": ["gen", "interface"], "element": [1, "west"]}))
    assert units["name"].tolist() == ["Gas", "west"]
    assert units["from_name"][0] == "Birch"
    assert units["to_bus"].isna().all()
    buses = lx.describe(net, pd.DataFrame({"min_cause": ["line:0", None]}, pd.Index([5, 2], name="bus")))
    assert buses["name"].tolist() == ["Fir", "Cedar"]
    assert buses["min_outage"][5] == "L0 (Ash to Birch, 100 kV)"
    lx.screen(net)
    assert lx.describe(net, net.res_line_n1)["name"].equals(net.line["name"])
    with pytest.raises(lx.UnknownElementError, match="line:99"):
        lx.describe(net, pd.DataFrame({"element_type": ["line"], "element": [99]}))
    with pytest.raises(lx.InputError, match="violations"):
        lx.describe(net, lx.screen(net))


def test_a_star_point_is_no_bus(on_pandapower, net):
    pp = on_pandapower.pp
    medium, low = pp.create_bus(net, 20, name="Town"), pp.create_bus(net, 10, name="Works")
    pp.create_transformer3w(net, 0, medium, low, "63/25/38 MVA 110/20/10 kV", name="T1")
    legs = lx.describe(net).iloc[-3:]
    assert legs["name"].tolist() == ["T1"] * 3
    assert legs["kv"].tolist() == [100, 20, 10]
    assert legs["to_bus"].tolist() == [pd.NA, medium, low]
    assert lx.describe(net, lx.screen(net).contingencies)["outage"]["trafo3w:0"] == "T1 (Ash to Works, 100/10 kV)"


def test_labels_with_colons_and_plus_signs(on_pypsa):
    n = on_pypsa.build(cases.TRIANGLE)
    n.add("Line", ["a", "a+Line:b"], bus0=on_pypsa.label(0), bus1=on_pypsa.label(1), x=1, s_nom=10)
    words = lx.describe(n, lx.screen(n, ["a+Line:b", ["a", "a+Line:b"]]).contingencies)["outage"]
    assert words["Line:a+Line:b"].count("(") == 1
    assert words["Line:a+Line:a+Line:b"].count("(") == 2


def test_a_summary_lists_each_branch_once_and_sets_the_intact_grid_apart(net):
    net.line.loc[0, "max_i_ka"] /= 10
    result = lx.screen(net, emergency=0.8)
    new, old = repr(result).split("Overloaded in the intact grid: 1 branch.")
    assert old.count("L0, Ash to Birch, 100 kV") == 1
    others = result.violations["element"][result.violations["element"] != 0].unique()
    assert len(others) > 5
    assert [new.count(f"L{line}, ") for line in [0, *others[:5]]] == [0, 1, 1, 1, 1, 1]


def test_a_summary_gives_the_mw_cut_off_and_keeps_names_text(on_pandapower):
    net = on_pandapower.build(cases.SPUR)
    net.line["name"] = "<b>"
    result = lx.screen(net, emergency=0.3)
    assert "35.00 MW of load without line:4 (<b>, bus 2 to bus 4, 100 kV), and 15.00 MW of gen" in repr(result)
    assert "<b>" not in result._repr_html_()


def test_a_result_keeps_the_names_but_not_the_network(host):
    net = host.build(cases.SIX_BUS)
    result, alive = lx.screen(net, attach=False), weakref.ref(net)
    text = repr(result)
    del net
    gc.collect()
    assert alive() is None
    assert repr(pickle.loads(pickle.dumps(result))) == text
    without_hosts = "import pickle, sys; sys.modules.update(pandapower=None, pypsa=None); pickle.load(sys.stdin.buffer)"
    subprocess.run([sys.executable, "-c", without_hosts], input=pickle.dumps(result), check=True)


def test_couplers_splits_and_remedies(on_pandapower, net):
    pp = on_pandapower.pp
    pp.create_load(net, spare := pp.create_bus(net, 100, name="Gum"), 5)
    pp.create_switch(net, 5, spare, "b", name="Tie")
    coupler = lx.describe(net, lx.flows(net, monitored=["switch:0"])).iloc[0]
    assert coupler[["name", "from_name", "to_name"]].tolist() == ["Tie", "Fir", "Gum"]
    split = lx.describe(net, lx.screen(net, [lx.Split(1, [0, 3])]).contingencies)["outage"].iloc[0]
    assert all(word in split for word in ("split", "Birch", "L0", "L3"))
    found = lx.remedies(net, [1], kinds=["open"])
    assert len(found.table)
    assert lx.describe(net, found.table)["description"].str.contains(r"line:(?:\d+) \(L\d+, ").all()
