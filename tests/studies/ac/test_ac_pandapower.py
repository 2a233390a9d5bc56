"""What only pandapower has: switches, profiles, and all that runpp can be told."""

import numpy as np
import pandas as pd
import pytest
from support import ac, cases

import lodf_ext as lx
from lodf_ext.cli import main

pp = pytest.importorskip("pandapower")
LINES = [[("line", 1)], [("line", 4)]]


@pytest.fixture
def net(on_pandapower):
    net = on_pandapower.build(cases.SIX_BUS)
    net.line[["r_ohm_per_km", "c_nf_per_km"]] = 3.0, 800.0
    net.load["q_mvar"] = 30.0
    return net


def test_every_element_of_a_substation_model(on_pandapower):
    from pandapower.networks import example_multivoltage

    net = example_multivoltage()
    net.switch["in_ka"] = np.where(net.switch["et"] == "b", np.nan, 0.4)
    outages = [("trafo3w", 0), ("trafo3w_mv", 0), ("xward", 0), ("gen", 0), ("shunt", 0), ("bus", 34), ("trafo", 1)]
    outages.append(("switch", int(net.switch.query("et == 'l' and closed").index[0])))
    result = lx.validate(net, outages, ac=True)
    assert result.ok, result
    assert not result.table["solved_by_host"].any()


def test_an_opened_line_stays_charged(on_pandapower, net):
    pp.create_switch(net, 0, 1, "l", in_ka=0.5)
    result = ac.assert_agrees(on_pandapower, net, [[("switch", 0)]])
    assert (result.branches["max_loading_percent"][[("line", 1), ("switch", 0)]] > 1).tolist() == [True, False]


def test_one_circuit_of_two(on_pandapower, net):
    net.line.loc[1, "parallel"] = 2
    single = on_pandapower.clone(net)
    single.line.loc[1, "parallel"] = 1
    ac.assert_agrees(on_pandapower, net, LINES[:1], [ac.solve(on_pandapower, single)], single_circuit=True)


def test_an_interface_sums_active_power(net):
    interface = lx.Interface("east", {("line", 1): 1, ("line", 2): 1, ("line", 0): -1}, limit_mw=10)
    result = lx.screen_ac(net, [0], [interface], attach=False)
    net.line.loc[0, "in_service"] = False
    pp.runpp(net, numba=False)
    assert result.violations["flow_mva"].iloc[0] == pytest.approx(net.res_line["p_from_mw"][[1, 2]].sum())


def add_tcsc(net):
    pp.create_tcsc(net, 0, 5, 1, -10, 20, 140, controllable=False)


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        (lambda net: pp.set_user_pf_options(net, enforce_q_lims=2), "reactive limits that are enforced one"),
        (lambda net: pp.set_user_pf_options(net, enforce_q_lims=True, algorithm="fdbx"), "the algorithm fdbx"),
        (lambda net: pp.create_svc(net, 4, 1, -10, 1.0, 145), "FACTS"),
        (add_tcsc, "FACTS"),
    ],
)
def test_what_the_kernels_lack_goes_to_the_host(on_pandapower, net, edit, reason):
    edit(net)
    result = ac.assert_agrees(on_pandapower, net, LINES[:1])
    assert result.solved_by_host == 1
    assert f"1 for {reason}" in repr(result)


def test_a_lost_slack_and_an_opened_coupler_need_no_host(on_pandapower, net):
    pp.create_switch(net, 3, 4, "b")
    result = ac.assert_agrees(on_pandapower, net, [[("gen", 0)], [("switch", 0)], [("line", 9)]])
    assert result.solved_by_host == 0
    assert result.contingencies.loc["case 0", ["status", "lost_load_mw"]].tolist() == ["islanding", 210]


def test_profiles_of_reactive_power_count(on_pandapower, net):
    profile = pd.DataFrame({0: [10.0, 70.0]}, ["night", "day"])
    result = lx.screen_ac(net, LINES, profiles={("load", "q_mvar"): profile}, min_vm_pu=0.9, attach=False)
    net.load.loc[0, "q_mvar"] = 70.0
    lowest = min(ac.solve(on_pandapower, net, case)[0].min() for case in LINES)
    assert result.voltage_violations[["vm_pu", "snapshot"]].iloc[0].tolist() == [pytest.approx(lowest), "day"]


def test_the_buses_own_limits_hold_before_and_after(net):
    net.bus[["min_vm_pu", "max_vm_pu", "min_vm_nminus1_pu"]] = 0.999, 2.0, 0.5
    found = lx.screen_ac(net, LINES).voltage_violations
    assert (set(found["contingency"]), set(found["bus"])) == ({"base"}, {3, 4, 5})
    assert pp.from_json_string(pp.to_json(net)).res_bus_n1_ac["violations"].tolist() == [0] * 6


def test_the_command(net, tmp_path, capsys):
    net.line["max_i_ka"] = 10.0
    pp.to_json(net, path := str(tmp_path / "net.json"))
    out = tmp_path / "found.csv"
    assert main(["screen", path, "--ac", "--min-vm-pu", "0.5"]) == 0
    assert main(["screen", path, "--ac", "--min-vm-pu", "0.95", "--out", str(out)]) == 1
    assert pd.read_csv(out)["vm_pu"].tolist() == pytest.approx(
        lx.screen_ac(net, min_vm_pu=0.95).voltage_violations["vm_pu"].tolist()
    )
    net.line.loc[4, "max_i_ka"] = 0.01
    pp.to_json(net, path)
    assert (
        main(["screen", path, "--ac", "--balance", "capacity", "--max-voltage-change-pu", "0.01", "--out", str(out)])
        == 1
    )
    found = pd.read_csv(out, dtype=str)
    assert (set(found["element"].dropna()), set(found["criterion"].dropna())) == ({"4"}, {"change"})
    assert main(["screen", path, "--min-vm-pu", "0.95"]) == 2
    assert "Add --ac" in capsys.readouterr().err


@pytest.mark.parametrize("table", ["svc", "ssc"])
def test_a_compensator_can_go_out(on_pandapower, net, table):
    if table == "svc":
        pp.create_svc(net, 4, 1, -10, 1.0, 145)
    else:
        pp.create_ssc(net, 4, 0, 5, 1.0)
    result = ac.assert_agrees(on_pandapower, net, [[(table, 0)]])
    assert result.buses.loc[4, "min_vm_pu"] < result.buses.loc[4, "base_min_vm_pu"] - 0.01


def test_taps_start_where_the_intact_grid_has_left_them(on_pandapower):
    from pandapower.control import DiscreteTapControl

    net = pp.create_empty_network()
    pp.create_buses(net, 3, [110, 110, 20.0])
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 0], [1, 1], 40, "149-AL1/24-ST1A 110.0")
    DiscreteTapControl(net, pp.create_transformer(net, 1, 2, "63 MVA 110/20 kV"), 0.98, 1.02)
    pp.create_loads(net, [2, 1], [10, 60], [2, 25])
    solved = on_pandapower.clone(net)
    pp.runpp(solved, run_control=True, numba=False)
    expected = ac.solve(on_pandapower, solved, [("load", 1)], run_control=True)
    assert expected[0][2] > ac.solve(on_pandapower, net, [("load", 1)], run_control=True)[0][2] + 0.01
    ac.assert_agrees(on_pandapower, net, [[("load", 1)]], [expected], options={"run_control": True})
    assert net.trafo["tap_pos"].tolist() == [0]


@pytest.mark.parametrize("options", [{}, {"trafo3w_losses": "mv"}, {"run_control": True}])
@pytest.mark.parametrize("n_transformers", [1, 2])
def test_the_bus_on_a_windings_iron_loss_side_goes_out(on_pandapower, options, n_transformers):
    """Each side has a supply of its own, so plain runpp solves the net with any one bus out of service."""
    net = pp.create_empty_network()
    for kv in (110, 20, 10):
        source, bus = pp.create_buses(net, 2, kv)
        pp.create_ext_grid(net, source)
        pp.create_line_from_parameters(net, source, bus, 1, kv**2 / 500, kv**2 / 200, 0, 1)
    for _ in range(n_transformers):
        pp.create_transformer3w_from_parameters(
            net, 1, 3, 5, 110, 20, 10, 63, 25, 38, 10, 10, 10, 0.3, 0.3, 0.3, 300, 2
        )
    for bus in (1, 3):
        after = on_pandapower.clone(net)
        after.bus.loc[bus, "in_service"] = False
        pp.runpp(after, numba=False, **options)
        result = lx.screen_ac(net, [("bus", bus)], options=options)
        np.testing.assert_allclose(result.buses["min_vm_pu"], after.res_bus["vm_pu"], rtol=0, atol=1e-8)
