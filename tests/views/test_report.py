"""What the report's file holds. test_report_in_browser.py has what it does."""

import html
import json
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import cases

import lodf_ext as lx
from lodf_ext.cli import main

pytest.importorskip("jinja2")
pytest.importorskip("plotly")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Page:
    def __init__(self, path):
        text = Path(path).read_text(encoding="utf-8")
        self.body = text[text.index("<body>") : text.index("<script")]
        self.data = json.loads(re.search(r'<script id="data"[^>]*>(.*?)</script>', text)[1])

    def section(self, name):
        found = re.search(rf'<section id="{name}".*?</section>', self.body, re.DOTALL)
        return found and " ".join(html.unescape(re.sub("<.*?>", " ", found[0])).split())

    def table(self, title):
        number = re.search(rf'data-table="(\d+)">\s*<h2>{title} ', self.body)[1]
        names = [subject[0] for subject in self.data["subjects"]]
        pools = {"text": [*self.data["texts"], None], "case": [*names, None], "place": [*names, None]}

        def values(kind, cells, **_):
            return [pools[kind][cell] for cell in cells] if kind in pools else cells

        return pd.DataFrame({column["key"]: values(**column) for column in self.data["tables"][int(number)]["columns"]})

    def place(self, name):
        """The names of the buses at its branches' ends, and of its own buses."""
        grid, (*_, branches, buses) = self.data["grid"], next(s for s in self.data["subjects"] if s[0] == name)
        ends = [(grid["names"][grid["from"][b]], grid["names"][grid["to"][b]]) for b in branches]
        return ends, [grid["names"][bus] for bus in buses]


def written(net, result):
    return Page(lx.report(net, result, "report.html"))


def test_the_tables_are_the_results(host):
    net = host.build(cases.SIX_BUS)
    before, result = host.clone(net), lx.screen(net, attach=False)
    page, expected = written(net, result), result.violations
    found = page.table("Violations")
    assert found["contingency"].tolist() == expected["contingency"].tolist()
    assert found["element_type"].tolist() == [f"{host.LINE}:{label}" for label in expected["element"]]
    columns = ["base_mw", "flow_mw", "limit_mw", "loading_percent"]
    np.testing.assert_allclose(found[columns], expected[columns], atol=0.005)
    assert page.table("Contingencies")["contingency"].tolist() == result.contingencies.index.tolist()
    assert page.section("verdict").startswith("Not secure Screened 11 contingencies")
    assert page.section("left-out") is None
    assert page.body.index("verdict") < page.body.index("Not checked") < page.body.index("<table")
    host.assert_unchanged(net, before)


def test_the_map_knows_what_a_named_contingency_takes_out(host):
    net = host.build(cases.SIX_BUS)
    listed = {"storm": [1, 8], "unit": [(host.GENERATOR, host.label(2))], "substation": f"{host.BUS}:3"}
    page = written(net, lx.screen(net, listed, [..., lx.Interface("cut", [0, 1], 10)]))
    assert page.place("storm") == ([("0", "3"), ("2", "5")], [])
    assert page.place("unit") == ([], ["2"])
    assert page.place("substation") == ([], ["3"])
    assert page.place("interface:cut") == ([], [])
    pairs = written(net, lx.screen_n2(net, {"a+b": [0], "c": [2]}))
    assert pairs.place("a+b+c") == ([("0", "1"), ("0", "4")], [])
    assert "the branches in service form 55" in pairs.section("unchecked")


def test_it_says_what_was_not_checked(on_pypsa):
    n = on_pypsa.build(cases.SPUR, snapshots=range(3))
    n.lines.loc["3", "active"] = False
    page = written(n, lx.screen(n, [3, 4], [0, 1, 2], ratings={1: np.inf}, snapshots=[0]))
    assert page.section("verdict").startswith("Secure in what was checked")
    for phrase in (
        "a rating: 1 branch", "out of service already: Line:3", "35.00 MW of load", "2 of the network's 3",
        "loading of 2 branches", "DC power flow",
    ):  # fmt: skip
        assert phrase in page.section("unchecked")
    assert page.table("Branches").set_index("element_type")["note"].dropna().to_dict() == {"Line:1": "no rating"}


def test_no_violations_is_not_yet_secure():
    unrated = lx.from_arrays([0, 0], [1, 1], [1, 1], slack=0, injections={1: -10})
    assert written(unrated, lx.screen(unrated)).section("verdict").startswith("Not shown to be secure")
    cancelling = lx.from_arrays([0] * 3, [1] * 3, [1, -1, 2], slack=0, injections={1: -10}, ratings=99)
    page = written(cancelling, lx.screen(cancelling))
    assert page.section("verdict").startswith("Not shown to be secure")
    assert "no DC power flow: branch:2" in page.section("unchecked")
    assert page.table("Contingencies")["status"][0] == "singular"
    tight = lx.from_arrays([0, 0], [1, 1], [1, 1], slack=0, injections={1: -10}, ratings=8)
    assert written(tight, lx.screen_n2(tight)).section("verdict").startswith("Not secure")


def test_old_overloads_are_told_from_new():
    grid = lx.from_arrays([0] * 3, [1] * 3, [1] * 3, slack=0, injections={1: -90}, ratings=[100, 40, 20])
    found = written(grid, lx.screen(grid, [0])).table("Violations")
    assert found[["element_type", "kind"]].to_numpy().tolist() == [
        ["branch:2", "worse"], ["branch:2", "intact"], ["branch:1", "new"],
    ]  # fmt: skip
    capped = written(grid, lx.screen(grid, [0], max_violations=1))
    assert capped.table("Violations")["kind"].tolist() == ["worse"]
    assert "2 more" in capped.section("left-out")


def test_a_million_violations_fit():
    ring = np.arange(1500)
    names = np.array([f"{'A long substation name ' * 3}{bus}" for bus in ring])
    grid = lx.from_arrays(names, np.roll(names, 1), np.ones(len(ring)), slack=names[0], injections={names[750]: -10})
    result = lx.screen(grid, ratings=6 + ring / 1000)
    assert len(result.violations) == 1_000_000
    page = Page(path := lx.report(grid, result, "report.html"))
    found = page.table("Violations")
    assert path.stat().st_size < 10_000_000
    assert f"{len(found):,} of 1,000,000 rows" in page.section("left-out")
    assert found["loading_percent"][:2000].tolist() == result.violations["loading_percent"][:2000].round(2).tolist()
    assert set(found["contingency"]) == set(result.violations["contingency"])
    assert found["element_type"].nunique() == result.violations["element"].nunique()


def test_a_dispatch(on_pandapower):
    net = on_pandapower.build(
        cases.Case([(0, 1, 0.1, 60), (0, 1, 0.1, 80), (1, 2, 0.1, 80)], {1: 100}, cases.SPUR.generators[:2])
    )
    page = written(net, lx.secure_dispatch(net, penalty=100.0))
    assert "1 contingency not secured (splits the grid): line:2" in page.section("unchecked")
    assert page.table("Binding limits")[["contingency", "element_type"]].to_numpy().tolist() == [["line:1", "line:0"]]
    net.gen.loc[1, "max_p_mw"] = 5.0
    assert written(net, lx.secure_dispatch(net)).section("verdict").startswith("Not secure Infeasible")


def test_any_grid_and_closures(host):
    net = host.random_network(5)
    result = lx.screen(net, host.elements(net), ratings=5.0)
    assert len(written(lx.prepare(net), result).table("Violations")) == result.violation_count > 0
    net = host.build(cases.TRIANGLE)
    result = lx.screen(net, closures=lx.NewLine(host.label(0), host.label(2), 10.0, 5.0))
    assert written(net, result).place("new_line:0-2") == ([], ["0", "2"])


def test_results_of_the_first_release(on_pandapower):
    stored = pickle.loads((Path(__file__).parents[1] / "release/0.1.0/results.pickle").read_bytes())
    for name in ("screen", "screen_n2"):
        page = written(on_pandapower.build(cases.SIX_BUS), stored[name])
        assert len(page.table("Violations")) == stored[name].violation_count


def test_mistakes_write_nothing(host, tmp_path):
    net = host.build(cases.TRIANGLE)
    result = lx.screen(net)
    for arguments, message in (
        ((net, result.violations, "a.html"), "got a DataFrame"),
        ((net, result, "a.pdf"), "must end in .html"),
        ((net, result, None), "file name"),
        ((net, result, "nowhere/a.html"), "folder that exists"),
        ((host.build(cases.SIX_BUS), result, "a.html"), "the one that was studied"),
        ((net, lx.screen(host.build(cases.SIX_BUS)), "a.html"), "the one that was studied"),
    ):
        with pytest.raises(lx.InputError, match=message):
            lx.report(*arguments)
    assert not list(tmp_path.iterdir())


def test_the_command(on_pandapower, capsys):
    net = on_pandapower.build(cases.SIX_BUS)
    net.bus["name"] = ["Ash", "Beech", "Cedar", "Damson", "Elm", "Fir"]
    on_pandapower.pp.to_json(net, "net.json")
    expected = lx.screen_n2(net, [0, 1, 2], emergency=1.3)
    assert main(["n2", "net.json", "--outages", "0", "line:1", "2", "--emergency", "1.3", "--out", "pairs.csv"]) == 1
    np.testing.assert_allclose(pd.read_csv("pairs.csv")["flow_mw"], expected.violations["flow_mw"])
    assert "Ash to Elm" in capsys.readouterr().out
    assert main(["n2", "net.json", "--emergency", "9", "--out", "pairs.html"]) == 0
    assert Page("pairs.html").section("verdict").startswith("Secure in what was checked Screened 55 pairs")
    assert main(["screen", "net.json", "--out", "REPORT.HTML"]) == 1
    assert Page("REPORT.HTML").place("line:1") == ([("Ash", "Damson")], [])
    assert main(["lodf", "net.json", "--out", "lodf.html"]) == 2
    assert "no report" in capsys.readouterr().err


def test_moves_and_set_points(on_pandapower):
    net = on_pandapower.build(cases.Case([(0, 1, 0.1, 60)] * 2, {1: 100}, [(0, 0, 200, 10), (1, 0, 100, 50)]))
    page = written(net, lx.secure_dispatch(net, {"north": 0}, corrective=10.0))
    moves = page.table("Actions").sort_values("change_mw").to_numpy().tolist()
    assert moves == [["north", "gen:0", -10], ["north", "gen:1", 10]]
    assert page.table("Set points").set_index("element_type")["p_mw"][["gen:0", "gen:1"]].tolist() == [70, 30]
    assert page.place("north") == ([("0", "1")], [])


def test_an_ac_screening(on_pandapower):
    net = on_pandapower.build(
        cases.Case([(0, 1, 0.1, 900), (0, 1, 0.3, 900), (0, 1, 2.0, 900)], {1: 100}, [(0, 0, 900, 1)])
    )
    result = lx.screen_ac(net, {"one": 0, "both": [0, 1]}, min_vm_pu=0.98)
    page = written(net, result)
    assert page.section("verdict").startswith("Not secure Screened 2 contingencies in AC")
    assert "whose power flow diverged: both" in page.section("unchecked")
    assert page.table("Contingencies")["status"].tolist() == ["diverged", "solved"]
    assert page.table("Contingencies")["violations"].isna().tolist() == [True, False]
    found = page.table("Voltage violations")[["contingency", "bus", "vm_pu"]].to_numpy().tolist()
    assert found == [["one", "bus:1", round(result.buses["min_vm_pu"][1], 4)]]
    assert written(net, lx.screen_ac(net, [[0, 1]])).section("verdict").startswith("Not secure")


def test_a_split_bus(host):
    net = host.build(cases.SIX_BUS)
    result = lx.screen(net, [lx.Split(host.label(1), [3, 4]), 0])
    name = next(name for name in result.contingencies.index if name.startswith("split"))
    assert written(net, result).place(name) == ([], ["1"])


def test_couplers(on_pandapower):
    net = on_pandapower.with_coupler()
    page = written(net, lx.screen(net))
    assert set(page.table("Violations")["element_type"]) == {"switch:0"}
    assert page.place("switch:0") == ([("0", "3")], [])
    on_pandapower.pp.create_switch(net, 0, 3, "b")
    with pytest.warns(lx.LodfWarning, match="undetermined"):
        page = written(net, lx.screen(net))
    assert page.section("verdict").startswith("Not shown to be secure")
    assert "undetermined in a loop: 1 coupler" in page.section("unchecked")
