"""What screen reports, and how lost power is made up for."""

import logging

import numpy as np
import pandas as pd
import pytest
from support import assert_same_flows, cases, loops, one_row

import lodf_ext as lx
from lodf_ext.results import progress

COLUMNS = ["contingency", "element_type", "element", "base_mw", "flow_mw", "limit_mw", "loading_percent"]


def test_tables_and_summary(host):
    result = lx.screen(host.build(cases.SIX_BUS), {"<b>storm</b>": [1, 2], "calm": 10})
    assert result.violations.columns.drop("snapshot", errors="ignore").tolist() == COLUMNS
    assert result.contingencies.index.tolist() == ["<b>storm</b>", "calm"]
    assert (result.base, result.secure, result.capped, result.unrated) == ("setpoints", False, False, 0)
    assert "Screened 2 contingencies on 11 branches" in repr(result)
    assert "&lt;b&gt;storm" in result._repr_html_()
    assert "<b>" not in result._repr_html_()


def test_unnamed_groups_are_named_by_their_elements(host):
    names = lx.screen(host.build(cases.SPUR), [[1, (host.GENERATOR, 2)], 3]).contingencies.index
    assert set(names) == {f"{host.LINE}:1+{host.GENERATOR}:2", f"{host.LINE}:3"}


def test_a_split_reports_what_is_lost(host):
    table = lx.screen(
        host.build(cases.SPUR), {"spur": 4, "bus": (host.BUS, 3), "unit": (host.GENERATOR, 1)}
    ).contingencies
    columns = ["status", "lost_load_mw", "lost_generation_mw"]
    assert table.loc[["spur", "bus", "unit"], columns].to_numpy().tolist() == [
        ["islanding", 35, 15],
        ["ok", 30, 10],
        ["ok", 0, 20],
    ]


def test_weights_share_a_loss_within_the_limits(host):
    net = host.build(cases.SPUR._replace(generators=[(0, 0, 200, 1), (2, 40, 50, 1), (3, 10, 100, 1), (5, 35, 40, 1)]))
    expected = host.clone(net)
    for bus, mw in ((3, 35.0), (5, 5.0)):  # equal weights, but the unit at bus 5 has room for only 5 MW
        host.inject(expected, host.label(bus), mw)
    lost = [(host.GENERATOR, host.label(1))]
    assert_same_flows(lx.flows(net, lost, balance={2: 1, 3: 1}), host.solve(expected, lost))
    assert lx.screen(net, lost, balance={3: 1}).contingencies["status"].tolist() == ["unbalanced"]
    with pytest.warns(lx.LodfWarning, match="lack room for 35.000 MW"):
        lx.flows(net, lost, balance={3: 1})


def test_capacity_shares_what_a_split_loses(host):
    net = host.build(cases.SPUR)
    expected = host.clone(net)
    for bus, capacity in ((2, 50), (3, 100)):  # the spur drew 20 MW, which all units now shed
        host.inject(expected, host.label(bus), -20 * capacity / 350)
    assert_same_flows(lx.flows(net, [4], balance="capacity"), host.solve(expected, [(host.LINE, host.label(4))]))


def test_the_survivors_take_over_from_a_lost_slack(host):
    net = host.build(cases.SPUR)
    after = one_row(lx.flows(net, [(host.GENERATOR, 0)], balance={1: 1, 2: 3}))
    expected = host.clone(net)
    for bus, mw in ((2, 15.0), (3, 45.0)):
        host.inject(expected, host.label(bus), mw)
    assert_same_flows(after, host.solve(expected))


def test_a_singular_case_does_not_end_the_run():
    model = lx.from_arrays([0, 0, 0], [1, 1, 1], [1, -1, 2], slack=0, injections={1: -10}, ratings=[99, 99, 99])
    result = lx.screen(model)
    assert result.contingencies["status"].to_dict() == {"branch:0": "ok", "branch:1": "ok", "branch:2": "singular"}
    assert not result.secure
    with pytest.raises(lx.NetworkError, match="Without branch:2"):
        lx.flows(model, [2])


def test_one_circuit_of_several(host):
    twins = cases.Case([(0, 1, 0.1, 50), (0, 1, 0.1, 50), (0, 1, 0.3, 99)], {1: 90}, [(0, 0, 99, 1)])
    net = host.build(twins._replace(lines=twins.lines[1:]))
    if host.LINE == "line":
        net.line.loc[0, "parallel"] = 2
    else:
        net.lines.loc["0", ["num_parallel", "x", "s_nom"]] = 2, 5.0, 100
    row = lx.screen(net, [0], single_circuit=True).violations.iloc[0]
    flow = host.solve(host.build(twins), [(host.LINE, host.label(0))]).iloc[0, 1]
    np.testing.assert_allclose(row[["flow_mw", "limit_mw", "loading_percent"]].tolist(), [flow, 50, 2 * flow])
    np.testing.assert_allclose(one_row(lx.flows(net, [0])), [0, 90])


def test_an_intact_overload_stands_once_unless_it_worsens(host):
    found = lx.screen(host.build(cases.SPUR), ratings={4: 10}, monitored=[4]).violations
    assert found[["contingency", "flow_mw"]].round(6).to_numpy().tolist() == [[f"{host.LINE}:5", 25], ["base", 20]]


def test_emergency_limits(host):
    net = host.build(cases.TRIANGLE)
    assert len(lx.screen(net, ratings=80).violations) == 4
    assert lx.screen(net, ratings=80, emergency=1.2).secure
    row = lx.screen(net, [0], emergency={1: 85}).violations.iloc[0]
    np.testing.assert_allclose(row[["limit_mw", "loading_percent"]].tolist(), [85, 90])


def test_nothing_checked_is_not_secure(caplog):
    with caplog.at_level(logging.WARNING, "lodf_ext"):
        result = lx.screen(loops.random_model(3, 10))
    assert result.unrated > 0
    assert not result.secure
    assert "Nothing was checked" in repr(result)
    assert "Nothing was checked" in caplog.text


def test_the_cap_keeps_the_worst_rows_and_exact_counts():
    model = loops.random_model(5, 400)
    whole, capped = (lx.screen(model, ratings=15.0, max_violations=cap) for cap in (None, 50))
    assert capped.capped
    assert "capped at the worst 50" in repr(capped)
    assert capped.violation_count == len(whole.violations) > 1000
    pd.testing.assert_frame_equal(capped.violations, whole.violations.head(50))
    pd.testing.assert_frame_equal(capped.contingencies, whole.contingencies)


def test_a_closure_can_cure_a_violation(host):
    net = host.build(cases.TRIANGLE._replace(loads={2: 120}))
    assert not lx.screen(net).secure
    assert lx.screen(net, closures=lx.NewLine(0, 2, 10.0, rating_mw=100)).secure


def test_results_of_another_topology_are_noticed(host):
    def solved():
        net = host.build(cases.SIX_BUS)
        host.pp.runpp(net, numba=False) if host.LINE == "line" else net.pf()
        lx.screen(net, base="results")
        return net

    host.switch_off(net := solved(), (host.LINE, host.label(8)))
    with pytest.warns(lx.LodfWarning, match="line:8 carried power|power at bus 2, 5 does not balance"):
        lx.screen(net, base="results")
    line = host.add_line(net := solved(), host.label(0), host.label(5), 10.0)
    if host.LINE == "line":
        net.res_line.loc[line[1]] = 0.0  # as for a line that was out of service
    with pytest.warns(lx.LodfWarning, match=f"flows? on {host.LINE}:{line[1]}"):
        lx.screen(net, base="results")


def test_a_long_run_shows_a_bar_on_a_terminal_only(monkeypatch, capsys):
    model = loops.random_model(5, 5000)  # more than one block of outages
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 0.0)
    lx.screen(model, ratings=50.0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    lx.screen(model, ratings=50.0, progress=False)
    assert capsys.readouterr().err == ""
    lx.screen(model, ratings=50.0)
    assert "outages" in capsys.readouterr().err


def test_validate_catches_a_wrong_model(host):
    net = host.build(cases.SIX_BUS)
    if host.LINE == "line":
        from pandapower.networks import case14

        net = case14()
    else:
        net.add("Transformer", "tapped", bus0="0", bus1="5", x=0.1, s_nom=100, tap_ratio=0.9)
    assert lx.validate(net, sample=3).ok
    wrong = lx.validate(lx.prepare(net, ignore_taps=True), sample=3)
    assert not wrong.ok
    assert wrong.max_error_mw > 0.1
    assert len(wrong.table) == 3
    assert "FAILED" in repr(wrong)
