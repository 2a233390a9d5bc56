"""screen_ac on both hosts, against their own power flow with the elements really taken out."""

import _thread
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from support import ac, cases, pick, seeds

import lodf_ext as lx
from lodf_ext.core.ac import batches, screening, solver
from lodf_ext.core.ac.refactorized import Unsolved

# Two lines of 0.4 pu can carry 150 MW together, but one alone gives out at 125 MW.
WEAK = cases.Case([(0, 1, 0.4, 500), (0, 1, 0.4, 500), (1, 2, 0.01, 500)], {1: 149, 2: 1}, [(0, 0, 500, 10)])
TABLES = ("violations", "voltage_violations", "branches", "buses", "contingencies")


def line(host, number):
    return host.LINE, host.label(number)


@given(seed=seeds)
def test_random_outages_equal_the_hosts(host, seed):
    net, rng = ac.random_network(host, seed), np.random.default_rng(seed)
    intact = ac.solve(host, net)
    assume(intact is not None and intact[0].min() > 0.7)
    outages = [pick(rng, host.elements(net), most) for most in ((1, 1, 3, 4) if host.BUS == "bus" else (3,))]
    ac.assert_agrees(host, net, outages)


def test_splits_and_units_need_no_host_and_lose_what_dc_says(host):
    net = host.build(cases.SPUR)
    outages = [[line(host, 4)], [(host.GENERATOR, host.label(3)), line(host, 1)]]
    result = ac.assert_agrees(host, net, outages)
    assert result.solved_by_host == 0
    columns = ["status", "lost_load_mw", "lost_generation_mw"]
    assert result.contingencies.loc["case 0", columns].tolist() == ["islanding", 35, 15]
    assert result.contingencies.loc["case 1", columns].tolist() == ["ok", 0, 15]


def test_a_split_bus_is_checked_on_both_halves(host):
    """The load at bus 3 stays on line 1 alone, which is the grid without that bus's other lines."""
    net, bus = host.build(cases.SIX_BUS), host.label(3)
    result = lx.screen_ac(net, [lx.Split(bus, [line(host, 1), (host.LOAD, host.label(0))])], attach=False)
    vm, _ = ac.solve(host, net, [line(host, 4), line(host, 9)])
    assert result.buses.loc[bus, "min_vm_pu"] == pytest.approx(vm[bus], abs=ac.EXACT_PU)
    assert result.buses.loc[bus, "max_vm_pu"] > vm[bus] + 1e-3
    assert result.solved_by_host == 0


def test_the_tables_follow_from_the_two_bus_solution(host):
    """With x = 0.2 and P = 0.9 alone, V^2 = (1 + sqrt(1 - 4 (x P)^2)) / 2."""
    net = host.build(cases.TRIANGLE)
    if host.BUS == "Bus":
        net.lines["r"] = 0.0
    vm = np.sqrt((1 + np.sqrt(1 - 4 * 0.18**2)) / 2)
    result = lx.screen_ac(net, [line(host, 0)], ratings=90, min_vm_pu=0.99, max_vm_pu={host.label(0): 0.999})
    name, bus = f"{host.LINE}:0", host.label(2)
    worst = result.voltage_violations.iloc[0]
    assert (worst["contingency"], worst["bus"], worst["limit_pu"]) == (name, bus, 0.99)
    assert worst["vm_pu"] == result.buses.loc[bus, "min_vm_pu"] == pytest.approx(vm, abs=1e-8)
    assert result.buses.loc[bus, "min_cause"] == name
    assert result.voltage_violations.query("vm_pu > limit_pu")["contingency"].tolist() == ["base"]
    assert result.violations["flow_mva"].iloc[0] == pytest.approx(90 / vm)
    assert result.branches.loc[line(host, 1), ["max_loading_percent", "cause"]].tolist() == [
        pytest.approx(100 / vm),
        name,
    ]
    assert (result.secure, result.violation_count, result.voltage_violation_count) == (False, 2, 3)
    capped = lx.screen_ac(net, [line(host, 0)], min_vm_pu=0.99, max_violations=1, attach=False)
    assert (capped.capped, capped.voltage_violations["bus"].tolist()) == (True, [bus])
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_an_outage_without_a_solution_comes_first(host):
    result = lx.screen_ac(host.build(WEAK), [line(host, 2), line(host, 0)])
    assert result.contingencies["status"].tolist() == ["diverged", "islanding"]
    assert (result.secure, result.violation_count, result.voltage_violation_count) == (False, 0, 0)
    assert result.contingencies[["min_vm_pu", "max_loading_percent"]].iloc[0].isna().all()
    assert "diverged" in repr(result)


def test_newton_steps_finish_what_the_intact_factors_cannot(on_pandapower, monkeypatch):
    host, net = on_pandapower, ac.random_network(on_pandapower, 1)
    outages = [[element] for element in host.elements(net)]
    expected = lx.screen_ac(net, outages, attach=False)
    monkeypatch.setattr(solver, "solve_batch", lambda *arguments: 0)
    result = lx.screen_ac(net, outages, attach=False)
    assert result.solved_by_host == expected.solved_by_host < len(outages) / 4
    np.testing.assert_allclose(result.buses.filter(like="vm"), expected.buses.filter(like="vm"), rtol=0, atol=1e-7)


def test_an_intact_grid_without_a_solution_is_refused(host):
    net = host.build(WEAK._replace(loads={1: 400}))
    before = host.clone(net)
    with pytest.raises(lx.NetworkError, match="intact grid does not converge"):
        lx.screen_ac(net)
    host.assert_unchanged(net, before)


def test_tables_stand_beside_the_dc_ones(host):
    net = host.build(cases.SIX_BUS)
    before, dc = host.clone(net), lx.screen(net)
    result = lx.screen_ac(net, min_vm_pu=0.99)
    assert host.attached(net, "violations").equals(dc.violations)
    lx.screen(net)
    assert host.attached(net, "ac_violations").equals(result.violations)
    assert host.attached(net, "ac_voltage_violations").equals(result.voltage_violations)
    lx.detach(net)
    assert host.attached(net, "ac_violations") is None
    host.assert_unchanged(net, before)


def test_threads_and_workers_give_the_same_result(on_pandapower, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(screening, "_CASES_PER_TASK", 8)
    net, results = ac.random_network(on_pandapower, 1), []
    model, outages = lx.prepare(net), on_pandapower.elements(net)
    for threads in ("1", "3"):
        monkeypatch.setenv("LODF_EXT_THREADS", threads)
        results.append(lx.screen_ac(model, outages, min_vm_pu=1))
    local = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(n_workers=1, **local) as client:
        results.append(lx.screen_ac(model, outages, min_vm_pu=1, client=client))
    for name in TABLES:
        for other in results[1:]:
            pd.testing.assert_frame_equal(getattr(results[0], name), getattr(other, name), check_exact=True)


def test_ctrl_c_attaches_nothing(on_pandapower, monkeypatch, ctrl_c):
    net, block = on_pandapower.build(cases.SIX_BUS), screening.screen_block
    monkeypatch.setattr(screening, "screen_block", lambda job, task: (_thread.interrupt_main(), block(job, task))[1])
    before = on_pandapower.clone(net)
    with pytest.raises(KeyboardInterrupt):
        lx.screen_ac(net)
    on_pandapower.assert_unchanged(net, before)


def test_validate_finds_agreement_and_a_fault(on_pandapower, monkeypatch):
    net = on_pandapower.build(WEAK)
    result = lx.validate(net, ac=True)
    assert (result.ok, result.table["status"].tolist()) == (True, ["diverged", "diverged", "islanding"])
    solve = solver.Solver.solve

    def slightly_off(self, changes):
        solved = solve(self, changes)
        self.voltage *= 1 + 3e-6
        return solved

    monkeypatch.setattr(solver.Solver, "solve", slightly_off)
    result = lx.validate(net, [2], ac=True)
    assert (result.ok, result.max_error_pu) == (False, pytest.approx(3e-6, rel=0.01))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"min_vm_pu": 95}, "Give per unit"),
        ({"max_vm_pu": float("nan")}, "Give per unit"),
        ({"max_voltage_change_pu": 5}, "such as 0.05 for 5%"),
        ({"min_vm_pu": "low"}, "one figure"),
        ({"base": "results"}, "there are no results"),
        ({"base": {0: 10.0}}, '"auto", "setpoints" or "results"'),
        ({"options": {"enforce_q_limits": True}}, "enforce_q_limits"),
        ({"options": True}, "must be a dict"),
        ({"min_vm_pu": 1.1, "max_vm_pu": 0.9}, "above the highest"),
    ],
)
def test_bad_arguments_are_named(host, arguments, message):
    with pytest.raises(lx.InputError, match=message):
        lx.screen_ac(host.build(cases.TRIANGLE), **arguments)


def test_arrays_have_no_ac_model():
    with pytest.raises(lx.UnsupportedError, match="pandapower or PyPSA"):
        lx.screen_ac(lx.from_arrays([0], [1], [1], slack=0))


def test_a_limit_on_the_voltage_change(host):
    net, outage, bus = host.build(cases.TRIANGLE), [line(host, 0)], host.label(2)
    before, after = ac.solve(host, net)[0][bus], ac.solve(host, net, outage)[0][bus]
    arguments = {"contingencies": outage, "ratings": 999}
    assert lx.screen_ac(net, max_voltage_change_pu=before - after + 1e-5, **arguments).verdict == "secure"
    result = lx.screen_ac(net, max_voltage_change_pu={bus: before - after - 1e-5}, **arguments)
    assert result.verdict == "insecure"
    found = result.voltage_violations[["bus", "base_vm_pu", "vm_pu", "limit_pu", "criterion"]].to_numpy().tolist()
    assert found == [[bus, pytest.approx(before), pytest.approx(after), pytest.approx(after + 1e-5), "change"]]

    # The margin hides a further fall of a voltage that is too low already, but not too large a change.
    arguments |= {"min_vm_pu": {bus: 1.0}, "margin": 0.5}
    assert lx.screen_ac(net, **arguments).voltage_violations["contingency"].tolist() == ["base"]
    found = lx.screen_ac(net, max_voltage_change_pu={bus: 0.001}, **arguments).voltage_violations
    assert dict(found[["contingency", "criterion"]].to_numpy()) == {"base": "range", f"{host.LINE}:0": "change"}


def test_a_rise_is_a_change_too(host):
    result = lx.screen_ac(host.build(cases.TRIANGLE), [(host.LOAD, host.label(0))], max_voltage_change_pu=1e-3)
    worst = result.voltage_violations.iloc[0]
    assert (worst["vm_pu"], worst["limit_pu"]) == pytest.approx((1, worst["base_vm_pu"] + 1e-3))


def test_a_diverged_outage_names_the_buses_with_the_largest_mismatch(host, tmp_path):
    """A ring that is sound, and apart from it the weak pair of lines to bus 1."""
    ring = [(0, 3, 0.05, 500), (3, 4, 0.05, 500), (4, 0, 0.05, 500)]
    net = host.build(WEAK._replace(lines=WEAK.lines + ring, loads=WEAK.loads | {3: 200, 4: 100}))
    result = lx.screen_ac(net)
    worst = result.mismatches.groupby("contingency").first()
    assert worst["bus"].to_dict() == {f"{host.LINE}:{number}": host.label(1) for number in (0, 1)}
    assert "largest mismatch" in repr(result)
    lx.report(net, result, page := tmp_path / "report.html")
    assert "the buses with the largest mismatch" in page.read_text()
    assert lx.screen_ac(net, [line(host, 3)]).mismatches.empty


def test_validate_finds_a_false_divergence(on_pandapower, monkeypatch):
    monkeypatch.setattr(batches, "solve_alone", lambda _, __, contingency, ___: Unsolved(contingency.case, None))
    result = lx.validate(on_pandapower.build(cases.SIX_BUS), [0, lx.Split(3, [1])], ac=True)
    assert (result.ok, result.max_error_pu) == (False, np.inf)
