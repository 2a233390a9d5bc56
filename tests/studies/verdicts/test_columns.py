"""Every column of every result, against the host's own power flow or a figure worked out by hand."""

import re
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import ac, cases

import lodf_ext as lx

DOCS = Path(__file__).parents[3] / "docs"
# A meshed square, whose first line is overloaded from the start, and a spur with a load and a generator.
GRID = cases.Case(
    [(0, 1, 0.1, 40), (1, 2, 0.2, 30), (2, 3, 0.1, 35), (3, 0, 0.2, 60), (2, 4, 0.1, 80), (1, 3, 0.3, 25)],
    {1: 40, 3: 30, 4: 25},
    [(0, 0, 200, 10), (2, 10, 50, 20), (4, 15, 40, 40)],
)
RATING = np.array([line[3] for line in GRID.lines], dtype=float)
LINES, SPUR, LOAD_MW = range(len(RATING)), 4, 95


def assert_table(table, expected, tolerance=1e-6):
    """All columns, so that a new one needs a value here. `snapshot` and a violation's order are tested elsewhere."""
    table, expected = table.drop(columns="snapshot", errors="ignore"), pd.DataFrame(expected)
    assert table.columns.tolist() == expected.columns.tolist()
    pd.testing.assert_frame_equal(
        table.reset_index(drop=True), expected.reset_index(drop=True), check_dtype=False, atol=tolerance, rtol=0
    )


def name(host, *lines):
    return "+".join(f"{host.LINE}:{line}" for line in lines)


def dc_flows(host, net, *lines):
    return host.solve(net, [(host.LINE, host.label(line)) for line in lines])[host.LINE].iloc[0].to_numpy()


def overloads(host, before, after, unit, emergency):
    """By the documented rule. `after` is by outage, and the rows come worst first."""
    known = np.abs(before) > RATING
    threshold = np.maximum(emergency * RATING, np.where(known, np.abs(before) + 0.001 * RATING, 0))
    found = [("base", row, before[row], RATING[row]) for row in np.flatnonzero(known)]
    for case, flows in after.items():
        found += [(case, row, flows[row], emergency * RATING[row]) for row in np.flatnonzero(np.abs(flows) > threshold)]
    columns = [
        "contingency",
        "element_type",
        "element",
        f"base_{unit}",
        f"flow_{unit}",
        f"limit_{unit}",
        "loading_percent",
    ]
    rows = [
        (case, host.LINE, host.label(row), before[row], flow, limit, 100 * abs(flow) / RATING[row])
        for case, row, flow, limit in found
    ]
    return pd.DataFrame(rows, columns=columns).sort_values("loading_percent", ascending=False, kind="stable")


def same_order(table, keys=("contingency", "element")):
    return table.sort_values(list(keys))


def thermal_columns(host, before, after, emergency):
    """Those of `branches`, and those of `contingencies` up to `severity`."""
    loading, found = (
        100 * np.abs(pd.DataFrame(after)).div(RATING, axis=0),
        overloads(host, before, after, "mw", emergency),
    )
    found = found[found["contingency"] != "base"]
    rows = found["element"].astype(int).to_numpy()
    tolerated = np.maximum(emergency * RATING, np.abs(before) * (np.abs(before) > RATING))
    added = 100 * (found["flow_mw"].abs() - tolerated[rows]) / RATING[rows]
    branches = {
        "max_loading_percent": loading.max(axis=1),
        "cause": loading.idxmax(axis=1),
        "base_loading_percent": 100 * np.abs(before) / RATING,
        "violations": np.bincount(rows, minlength=len(RATING)),
    }
    splits = np.arange(len(after)) == SPUR
    contingencies = {
        "status": np.where(splits, "islanding", "ok"),
        "lost_load_mw": 25.0 * splits,
        "lost_generation_mw": 15.0 * splits,
        "max_loading_percent": loading.max().to_numpy(),
        "violations": [(found["contingency"] == case).sum() for case in after],
        "severity": [added[found["contingency"] == case].sum() for case in after],
    }
    lost_load = {"lost_load_percent": 100 * 25 / LOAD_MW * splits, "lost_load_violation": splits}
    return branches, contingencies, lost_load


def without_the_spurs_cause(branches):
    """All outages but its own give the spur the same flow."""
    branches = pd.DataFrame(branches).reset_index(drop=True)
    branches.loc[SPUR, "cause"] = ""
    return branches


def test_screen(host):
    net = host.build(GRID)
    before, after = dc_flows(host, net), {name(host, line): dc_flows(host, net, line) for line in LINES}
    result = lx.screen(net, emergency=1.1, max_lost_load_mw=20)
    expected = overloads(host, before, after, "mw", 1.1)
    assert set(expected["contingency"]) > {"base"}
    assert_table(same_order(result.violations), same_order(expected))
    branches, contingencies, lost_load = thermal_columns(host, before, after, 1.1)
    assert_table(without_the_spurs_cause(result.branches), without_the_spurs_cause(branches))
    assert_table(result.contingencies.loc[list(after)], contingencies | lost_load)
    assert (result.violation_count, result.capped, result.unrated, result.undetermined) == (len(expected), False, 0, 0)
    assert_table(lx.bridges(net), {"buses": [1], "lost_load_mw": [25], "lost_generation_mw": [15]})


def test_screen_n2(host):
    net, emergency = host.build(GRID), 1.4
    before, limit = dc_flows(host, net), emergency * RATING
    over = {line: (np.abs(dc_flows(host, net, line)) > limit) | (np.abs(before) > limit) for line in LINES}
    found, pairs = [], {}
    for a, b in combinations([0, 1, 2, 3, 5], 2):
        flows = dc_flows(host, net, a, b)
        rows = np.flatnonzero((np.abs(flows) > limit) & ~over[a] & ~over[b])
        loading = 100 * np.abs(flows) / RATING
        found += [(name(host, a, b), host.LINE, host.label(k), before[k], flows[k], limit[k], loading[k]) for k in rows]
        pairs[name(host, a, b)] = max(loading[rows], default=np.nan), len(rows), (loading[rows] - 100 * emergency).sum()
    result = lx.screen_n2(net, [0, 1, 2, 3, 5], emergency=emergency)
    assert len(found) > 0
    assert_table(same_order(result.violations), same_order(pd.DataFrame(found, columns=result.violations.columns[:7])))
    # Lines 1 and 2 are the two ways to buses 2 and 4. Lines 0 and 3 are the two ways from the slack.
    whole, split = result.pairs.drop([name(host, 1, 2), name(host, 0, 3)]), result.pairs.loc[[name(host, 1, 2)]]
    for table, (status, load, generation) in ((whole, ("ok", 0, 0)), (split, ("islanding", 25, 25))):
        loading, count, severity = np.transpose([pairs[pair] for pair in table.index])
        expected = {"status": status, "lost_load_mw": load, "lost_generation_mw": generation}
        expected |= {"max_loading_percent": loading, "violations": count, "severity": severity}
        assert_table(table, expected | {"lost_load_percent": 100 * load / LOAD_MW, "lost_load_violation": False})
    singles = {name(host, line): dc_flows(host, net, line) for line in (0, 1, 2, 3, 5)}
    assert (result.pair_count, result.violation_count) == (10, len(found))
    assert result.n1_violation_count == len(overloads(host, before, singles, "mw", emergency))


def test_screen_ac(host):
    net, lowest, highest = host.build(GRID), 0.99, 1.0005
    if host.LINE == "line":
        net.load["q_mvar"], net.gen["vm_pu"] = [14.0, 12, 0], [1.0, 1.001, 1.001]
    else:
        net.loads["q_set"], net.generators["control"] = [14.0, 12, 0], ["Slack", "PV", "PV"]
        net.buses["v_mag_pu_set"] = [1.0, 1.0, 1.001, 1.0, 1.001]

    def solved(*lines):
        vm, loading = ac.solve(host, net, [(host.LINE, host.label(line)) for line in lines])
        return vm.to_numpy(), loading[host.LINE].reindex(map(host.label, LINES)).fillna(0).to_numpy() * RATING / 100

    (intact, before), each = solved(), {name(host, line): solved(line) for line in LINES}
    after, vm = {case: mva for case, (_, mva) in each.items()}, pd.DataFrame({case: v for case, (v, _) in each.items()})
    result = lx.screen_ac(net, emergency=1.1, min_vm_pu=lowest, max_vm_pu=highest, max_lost_load_mw=20)
    assert_table(same_order(result.violations), same_order(overloads(host, before, after, "mva", 1.1)), 1e-3)

    rows, severity = [], dict.fromkeys(after, 0.0)
    for sign, limit in ((-1, lowest), (1, highest)):
        known = sign * (intact - limit) > 0
        rows += [("base", host.label(bus), intact[bus], intact[bus], limit) for bus in np.flatnonzero(known)]
        for case, now in vm.items():
            beyond = np.where(known, sign * (now - intact) - 0.001 * limit, sign * (now - limit)) > 0
            rows += [(case, host.label(bus), intact[bus], now[bus], limit) for bus in np.flatnonzero(beyond)]
            severity[case] += (sign * (now - np.where(known, intact, limit)))[beyond].sum()
    voltages = pd.DataFrame(rows, columns=["contingency", "bus", "base_vm_pu", "vm_pu", "limit_pu"])
    assert voltages["limit_pu"].nunique() == 2
    keys = "contingency", "bus"
    assert_table(same_order(result.voltage_violations, keys), same_order(voltages, keys))

    caused = voltages[voltages["contingency"] != "base"]
    buses = {"min_vm_pu": vm.min(axis=1), "min_cause": vm.idxmin(axis=1), "max_vm_pu": vm.max(axis=1)}
    buses |= {"max_cause": vm.idxmax(axis=1), "base_min_vm_pu": intact, "base_max_vm_pu": intact}
    buses["violations"] = np.bincount(caused["bus"].astype(int), minlength=len(intact))
    free = [1, 3]  # the others hold their voltage, so any outage may be its cause
    assert_table(result.buses.iloc[free], pd.DataFrame(buses).iloc[free])
    assert_table(result.buses.filter(regex="vm_pu|violations"), pd.DataFrame(buses).filter(regex="vm_pu|violations"))

    branches, contingencies, lost_load = thermal_columns(host, before, after, 1.1)
    assert_table(without_the_spurs_cause(result.branches), without_the_spurs_cause(branches), 1e-3)
    contingencies |= {"min_vm_pu": vm.min().to_numpy(), "max_vm_pu": vm.max().to_numpy()}
    contingencies["voltage_violations"] = [(caused["contingency"] == case).sum() for case in after]
    contingencies |= {"voltage_severity": list(severity.values()), "solved_by_host": False}
    assert_table(result.contingencies.loc[list(after)], contingencies | lost_load, 1e-3)
    assert (result.voltage_violation_count, result.solved_by_host, len(result.unchecked)) == (len(voltages), 0, 0)


# 100 MW of load. The cheap unit can send only 60 MW, which is what the first line carries when the second trips.
TWO_AREAS = cases.Case(
    [(0, 1, 0.1, 60), (0, 1, 0.1, 80), (1, 2, 0.1, 50)], {1: 100}, [(0, 0, 200, 10), (1, 0, 100, 50)]
)


def test_secure_dispatch(host):
    line, unit, (first, second) = host.LINE, host.GENERATOR, map(host.label, (0, 1))
    result = lx.secure_dispatch(host.build(TWO_AREAS), corrective=10)
    assert (result.objective, result.security_cost) == pytest.approx((70 * 10 + 30 * 50, 30 * 40))
    assert np.ravel(result.schedule).tolist() == pytest.approx([70, 30])
    limit = {"contingency": [f"{line}:1"], "element_type": line, "element": first, "base_mw": 35, "flow_mw": 60}
    limit |= {"limit_mw": 60, "loading_percent": 100}
    assert_table(result.binding.query("shadow_price > 0"), limit | {"shadow_price": 40, "outages": f"{line}:1"})
    moves = {"contingency": f"{line}:1", "element_type": unit, "element": [first, second], "change_mw": [-10, 10]}
    assert_table(result.actions, moves)
    assert result.skipped.to_dict() == {"reason": {f"{line}:2": "splits the grid"}}

    soft = lx.secure_dispatch(host.build(TWO_AREAS), [1], penalty=5)
    assert_table(soft.violations, limit | {"base_mw": 50, "flow_mw": 100, "loading_percent": 100 * 100 / 60})
    assert (soft.rounds["seconds"] > 0).all()
    rounds = {
        "objective": [1000, 1000 + 40 * 5],
        "violations": [1, 0],
        "rows_added": [1, 0],
        "seconds": 0,
        "relaxed": False,
    }
    assert_table(soft.rounds.assign(seconds=0), rounds)


def test_remedies(host):
    net = host.build(TWO_AREAS._replace(generators=[(0, 0, 200, 10), (1, 10, 100, 50)]))
    result = lx.remedies(net, 1, compare_n1=True)
    # The first line carries 90 MW of its 60. Without it or the spur, the grid splits.
    figures = {"overload_mw": 0, "max_loading_percent": 100, "redispatch_mw": 30, "n1_violations": 0}
    figures |= {"n1_violations_change": -1, "n1_max_loading_percent": 100, "n1_islanding": 2}
    assert_table(result.table, {"action": ["redispatch 30.00 MW"], "kind": "redispatch"} | figures)
    assert result.before.tolist() == pytest.approx([30, 150, 0, 1, 0, 150, 2])
    moves = {
        "position": 0,
        "kind": "redispatch",
        "element_type": host.GENERATOR,
        "element": list(map(host.label, (0, 1))),
    }
    moves |= {"tap_position": np.nan, "shift_degree": np.nan, "change_mw": [-30, 30]}
    assert_table(result.actions.sort_values("change_mw"), moves)


def test_the_setting_of_a_shifter(on_pandapower):
    net = on_pandapower.build(cases.Case([(0, 1, 0.1, 45)], {1: 100}, [(0, 0, 200, 10)]))
    on_pandapower.pp.create_transformer_from_parameters(
        net, 0, 1, 100, 100, 100, 0, 10, 0, 0, tap_side="hv", tap_neutral=0, tap_pos=0, tap_min=-1, tap_max=1,
        tap_step_degree=1.0, tap_changer_type="Ideal",
    )  # fmt: skip
    # One degree moves radians(1) / 0.2 per unit, which is 8.7 MW, from the line to the transformer.
    assert lx.remedies(net, kinds="shift").actions["tap_position"].tolist() == [-1]
    stepped = lx.remedies(net, kinds="shift", shift_range={"trafo:0": (-2, 2, 2)})
    assert stepped.actions["shift_degree"].tolist() == [-2]
    assert stepped.table["max_loading_percent"].tolist() == pytest.approx([100 * (50 - 100 * np.radians(2) / 0.2) / 45])


def test_transfer_capability(host):
    net = host.build(TWO_AREAS._replace(loads={1: 45}))
    found = lx.transfer_capability(net, host.label(0), host.label(1), base="setpoints")
    assert (found.mw, found.limit_mw) == pytest.approx((15, 60))
    assert (found.status, found.branch, found.contingency) == ("ok", (host.LINE, host.label(0)), name(host, 1))
    assert (found.unrated, found.singular, found.snapshot) == (0, (), None if host.LINE == "line" else "now")


def test_validate(on_pandapower):
    """With the taps ignored on our side only, the errors are known: those between two runs of the host."""
    net = on_pandapower.build(cases.Case([(0, 1, 0.1, 90), (0, 1, 0.3, 90)], {1: 100}, [(0, 0, 200, 10)]))
    on_pandapower.pp.create_transformer_from_parameters(
        net, 0, 1, 100, 100, 100, 0, 10, 0, 0, tap_side="hv", tap_neutral=0, tap_pos=1, tap_step_percent=10,
        tap_changer_type="Ratio",
    )  # fmt: skip
    result = lx.validate(lx.prepare(net, ignore_taps=True), [[0, 1], [0]])
    error = 100 * (0.3 / 0.4 - 0.3 / 0.41)
    assert_table(result.table.drop(columns="branch"), {"status": "ok", "max_error_mw": [0, error]})
    assert result.table["branch"].iloc[1] in ("line:1", "trafo:0")
    assert (result.ok, result.max_error_mw) == (False, pytest.approx(error))


def test_describe(on_pandapower):
    net = on_pandapower.build(TWO_AREAS)
    net.line["name"], net.bus["name"] = ["one", "two", "spur"], ["Ash", "Birch", "Cedar"]
    expected = {"name": ["one", "two", "spur"], "from_bus": [0, 0, 1], "to_bus": [1, 1, 2]}
    expected |= {"from_name": ["Ash", "Ash", "Birch"], "to_name": ["Birch", "Birch", "Cedar"], "kv": 100}
    assert_table(lx.describe(net), expected | {"rating_mw": [60, 80, 50]})


def test_every_documented_column_is_compared():
    tables = [
        (DOCS / "interface.md").read_text(encoding="utf-8").partition("| Table | Columns |")[2].partition("\n\n")[0],
        (DOCS / "ac.md").read_text(encoding="utf-8").partition("| Table | Columns |")[2].partition("\n\n")[0],
    ]
    documented = {
        word for table in tables for row in table.split("\n")[2:] for word in re.findall(r"`(\w+)`", row.split("|")[2])
    }
    assert len(documented) > 40
    compared = Path(__file__).read_text(encoding="utf-8").replace("_{unit}", "_mva")
    # test_verdict.py has those of `caveats`, and test_pypsa_scenarios.py `scenario`. The rest are no columns.
    elsewhere = {"count", "decisive", "message", "scenario", "n1_", "compare_n1", "move", "screen"}
    assert {word for word in documented - elsewhere if f'"{word}"' not in compared} == set()


def test_the_mismatch_is_what_does_not_get_to_the_bus(host):
    """One line of 0.4 pu carries at most 125 MW at unity power factor."""
    net = host.build(cases.Case([(0, 1, 0.4, 500)] * 3, {1: 300}, [(0, 0, 500, 10)]))
    found = lx.screen_ac(net, {"two": [(host.LINE, host.label(0)), (host.LINE, host.label(1))]}).mismatches
    assert found[["contingency", "bus"]].to_numpy().tolist() == [["two", host.label(1)]]
    # The line's own equations, 0.16 (P^2 + Q^2) = v^2 - v^4 - 0.8 Q v^2, have a solution for what does get there.
    p, q = (300 + found["mismatch_mw"].iloc[0]) / 100, found["mismatch_mvar"].iloc[0] / 100
    assert (1 - 0.8 * q) ** 2 >= 4 * 0.16 * (p**2 + q**2)
