"""What the search offers, what it says of itself, and what it refuses."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support import cases, one_row, relief
from support.cases import Case

import lodf_ext as lx
from lodf_ext.cli import main

# Line 0 carries 60 MW.
TIGHT = cases.TRIANGLE._replace(lines=[(0, 2, 0.1, 50), *cases.TRIANGLE.lines[1:]])
# Three ways from bus 0 to the load, of which the two short ones are weak.
WEAK_TWINS = Case(
    [(0, 2, 0.1, 30), (0, 2, 0.1, 30), (0, 1, 0.1, 200), (1, 2, 0.1, 200), (0, 1, 0.1, 200), (1, 2, 0.1, 200)],
    {2: 120},
    [(0, 120, 500, 10)],
)


def line(host, number):
    return f"{host.LINE}:{number}"


def test_the_intact_grid_is_relieved_and_the_copy_is_the_hosts_own(host):
    net = host.build(TIGHT)
    result = lx.remedies(net)
    assert result.table.iloc[0].tolist() == [f"open {line(host, 0)}", "open", 0, pytest.approx(90), 0]
    assert result.before.tolist() == pytest.approx([10, 120, 0])
    assert (result.status, result.cut_short) == ("relieved", False)
    assert result.actions.iloc[0].tolist()[:4] == [0, "open", host.LINE, host.label(0)]
    assert "To remove the overload of 10.00 MW" in repr(result)

    host.switch_off(net, (host.LINE, host.label(1)))  # a later edit does not reach the result
    changed = pickle.loads(pickle.dumps(result)).apply(0)
    assert type(changed) is type(net)
    assert host.solve(changed)[host.LINE].iloc[0].tolist() == pytest.approx([0, 90, 90])


def test_it_says_when_nothing_is_overloaded_or_helps_or_is_checked(host):
    net = host.build(TIGHT)
    for options, status, words in (
        ({"outages": line(host, 0)}, "no_overload", "Nothing is overloaded"),
        ({"outages": line(host, 1)}, "no_remedy", "Nothing helps"),  # opening line 0 would drop the load
        ({"candidates": []}, "no_remedy", "Nothing helps"),
        ({"ratings": np.inf}, "unchecked", "Nothing was checked"),
    ):
        result = lx.remedies(net, **options)
        assert (result.status, len(result.table), len(result.actions)) == (status, 0, 0)
        assert words in repr(result)
        with pytest.raises(lx.InputError, match=words):
            result.apply(0)


def test_it_says_what_the_outage_itself_cuts_off(host):
    result = lx.remedies(host.build(cases.SPUR), line(host, 4))
    assert "splits the grid, and costs 35.00 MW of load and 15.00 MW of generation" in repr(result)


def test_a_pair_is_found_whose_first_action_does_not_help(host):
    net = host.build(WEAK_TWINS._replace(lines=[(0, 2, 0.1, 35), (0, 2, 0.1, 35), *WEAK_TWINS.lines[2:]]))
    assert lx.remedies(net, kinds="open").status == "no_remedy"
    result = lx.remedies(net, kinds="open", max_actions=3)
    assert result.table[["kind", "overload_mw"]].to_numpy().tolist() == [["open+open", 0]]
    assert set(result.actions["element"]) == {host.label(0), host.label(1)}
    assert "beam search" in repr(result)


def test_candidates_restrict_each_kind(host):
    net = host.build(cases.SIX_BUS)
    outage, units = line(host, 1), [(host.GENERATOR, host.label(k)) for k in (0, 1)]
    allowed = [line(host, 0), line(host, 9), (host.BUS, host.label(4)), *units]
    result = lx.remedies(net, outage, candidates=allowed, top=50)
    acted = result.actions[result.actions["kind"] != "move"]
    assert {f"{kind}:{label}" for kind, label in acted[["element_type", "element"]].to_numpy()} <= {
        item if isinstance(item, str) else f"{item[0]}:{item[1]}" for item in allowed
    }
    assert result.tried == {"open": 2, "close": 0, "split": 20, "shift": 0, "redispatch": 1}
    by_kind = lx.remedies(net, outage, candidates={"open": [0], "redispatch": ...})
    assert by_kind.tried == {"open": 1, "close": 0, "split": 0, "shift": 0, "redispatch": 1}


def test_a_split_keeps_two_branches_on_each_half_and_says_when_it_is_cut_short(host):
    net, outage = host.build(cases.SIX_BUS), line(host, 1)
    result = lx.remedies(net, outage, kinds="split")
    assert "all the splits of 2 buses, up to 20 per bus" in repr(result)
    changed = result.apply(0)
    ends = lx.describe(changed).drop((host.LINE, host.label(1)))[["from_bus", "to_bus"]].stack().value_counts()
    (half,) = lx.prepare(changed).buses.difference(lx.prepare(net).buses)
    assert min(ends[half], ends[result.actions["element"].iloc[0]]) >= 2

    short = lx.remedies(net, outage, kinds="split", max_splits=3)
    assert (short.cut_short, short.tried) == (True, {"split": 6})
    assert "cut short at 2 of 2 buses, with 3 splits tried per bus" in repr(short)

    own = result.actions[result.actions["position"] == 0]
    named = lx.Split(own["element"].iloc[0], list(zip(own["element_type"][1:], own["element"][1:], strict=True)))
    pd.testing.assert_frame_equal(lx.remedies(net, outage, candidates=[named]).table, result.table.head(1))


def test_a_preventive_action_that_would_leave_a_load_on_one_line_is_not_offered(host):
    net = host.build(TIGHT)
    assert lx.remedies(net, contingencies=[line(host, 0)]).status == "relieved"
    assert lx.remedies(net, contingencies=...).status == "no_remedy"


def test_a_preventive_redispatch_passes_the_screening(host):
    net = host.build(cases.SIX_BUS)
    for balance in ("host", "capacity"):
        listed, options = [0, 8, (host.GENERATOR, host.label(2))], {"emergency": 1.1, "balance": balance}
        result = lx.remedies(net, contingencies=listed, kinds="redispatch", **options)
        assert result.status == "relieved"
        assert lx.screen(result.apply(0), listed, **options).secure
        assert result.actions["change_mw"].sum() == pytest.approx(0, abs=1e-9)


def test_few_screenings_are_said_to_cut_the_search_short(host):
    result = lx.remedies(host.build(cases.SIX_BUS), contingencies=..., max_screenings=1, ratings=40)
    assert result.cut_short
    assert "raise max_screenings" in repr(result)


def test_the_n1_comparison_is_the_screening_of_the_changed_grid(host):
    net, outage = host.build(cases.SIX_BUS), (host.LINE, host.label(1))
    host.switch_off(net, (host.LINE, host.label(10)))
    result = lx.remedies(net, outage, compare_n1=True, top=4)
    grids = [host.clone(net), *map(result.apply, result.table.index)]
    for figures, changed in zip([result.before, *(row for _, row in result.table.iterrows())], grids, strict=True):
        host.switch_off(changed, outage)
        screened = lx.screen(changed)
        assert figures["n1_violations"] == screened.violation_count
        assert figures["n1_violations_change"] == screened.violation_count - result.before["n1_violations"]
        assert figures["n1_max_loading_percent"] == pytest.approx(screened.branches["max_loading_percent"].max())
        assert figures["n1_islanding"] == (screened.contingencies["status"] == "islanding").sum()


@pytest.mark.parametrize("option", ["balance", "base", "single_circuit", "monitored"])
def test_the_shared_options_mean_what_they_do_for_flows(host, option):
    net, outages, options, monitored_rows = host.build(cases.SIX_BUS), [line(host, 1)], {}, None
    limits = np.array([rating for *_, rating in cases.SIX_BUS.lines], dtype=float)
    if option == "balance":
        outages, options = [*outages, (host.GENERATOR, host.label(2))], {"balance": "capacity"}
    elif option == "base":
        options = {"base": one_row(lx.flows(net)) * np.linspace(0.97, 1.05, 11)}
    elif option == "single_circuit":
        relief.table(host, net, host.LINE).loc[host.label(1), "parallel" if host.LINE == "line" else "num_parallel"] = 2
        options, limits[1] = {"single_circuit": True}, 15
    else:
        monitored_rows, limits = (
            [..., lx.Interface("west", {line(host, 0): 1, line(host, 4): 1}, 90)],
            np.append(limits, 90),
        )
    ratings = {line(host, 1): 30} if option == "single_circuit" else None
    others, expected = [line(host, number) for number in range(11) if number != 1], []
    result = lx.remedies(net, outages, candidates=others, monitored=monitored_rows, ratings=ratings, **options)
    for other in others:
        flows = one_row(lx.flows(net, [*outages, other], monitored=monitored_rows, **options))
        expected.append(np.maximum(flows.abs() - limits, 0).sum())
    better = sorted(mw for mw in expected if mw < result.before["overload_mw"] - 1e-6)
    assert better
    assert result.table["overload_mw"].tolist()[: len(better)] == pytest.approx(better, abs=1e-6)


def test_a_grid_from_arrays_is_split():
    start, end, x, ratings = zip(*cases.SIX_BUS.lines, strict=True)
    injections = {1: 50, 2: 60, 3: -70, 4: -70, 5: -70}
    result = lx.remedies(
        lx.from_arrays(start, end, x, slack=0, injections=injections, ratings=ratings), 1, kinds="split"
    )
    excess = np.maximum(lx.flows(result.apply(0), 1).abs() - np.array(ratings), 0)
    assert excess.sum() == pytest.approx(result.table["overload_mw"][0])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"kinds": ["open", "toggle"]}, "'toggle' is no kind"),
        ({"kinds": []}, "kinds is empty"),
        ({"max_actions": 4}, "1, 2 or 3"),
        ({"top": 0}, "top must be"),
        ({"max_splits": 2.5}, "max_splits must be"),
        ({"candidates": {"split": ["line:0"]}}, "line:0 is no candidate for 'split'"),
        ({"candidates": {"open": [0], "line": [1]}}, "'line' is no kind"),
        ({"candidates": [lx.Split(1, ["line:0"])]}, "moves 1 of its 5 branches"),
        ({"shift_range": {"line:0": (0, 1)}}, "line:0 is no two-winding transformer"),
    ],
)
def test_bad_arguments_are_named(on_pandapower, options, words):
    with pytest.raises(lx.InputError, match=words):
        lx.remedies(on_pandapower.build(cases.SIX_BUS), "line:1", **options)


def test_a_position_outside_the_table_is_refused(on_pandapower):
    with pytest.raises(lx.InputError, match="from 0 to 0, not 1"):
        lx.remedies(on_pandapower.build(TIGHT)).apply(1)


def test_the_command_lists_remedies_and_tells_by_its_exit_code(on_pandapower, tmp_path, capsys):
    network, out = str(tmp_path / "net.json"), tmp_path / "remedies.csv"
    on_pandapower.pp.to_json(on_pandapower.build(TIGHT), network)
    assert main(["remedies", network, "--compare-n1", "--out", str(out)]) == 0
    assert "open line:0 (bus 0 to bus 2, 100 kV)" in capsys.readouterr().out
    assert pd.read_csv(out).loc[0, ["action", "overload_mw", "n1_islanding"]].tolist() == ["open line:0", 0, 2]
    assert main(["remedies", network, "--outages", "line:1", "--out", str(out)]) == 1
    assert main(["remedies", network, "--preventive", "--max-actions", "2"]) == 1
    assert main(["remedies", network, "--shift-range", "trafo:0", "low", "5"]) == 2


def test_no_preventive_action_lets_a_contingency_strand_an_hvdc_terminal(host):
    net = host.build(TIGHT._replace(loads={1: 1}))
    if relief.is_pandapower(host):
        host.pp.create_dcline(net, 2, 0, 90, 0, 0, 1, 1)
    else:
        net.add("Link", "export", bus0=host.label(2), bus1=host.label(0), p_set=90, p_nom=100)
    options = {"kinds": "open", "emergency": 2}
    assert lx.remedies(net, **options).table["action"][0] == f"open {line(host, 0)}"
    assert lx.remedies(net, contingencies=[line(host, 2)], **options).status == "no_remedy"
