"""Each host's own switches, taps, limits and time series."""

import numpy as np
import pandas as pd
import pytest
from support import cases, relief

import lodf_ext as lx

TIGHT = cases.TRIANGLE._replace(lines=[(0, 2, 0.1, 50), *cases.TRIANGLE.lines[1:]])


def _overload_in_results(net):
    loading = net.res_line["loading_percent"]
    return (net.res_line["p_from_mw"].abs() * (1 - 100 / loading))[loading > 100 + 1e-9].sum(), loading.max()


def test_a_line_with_switches_is_opened_and_closed_by_them(on_pandapower):
    pp, net = on_pandapower.pp, on_pandapower.build(TIGHT)
    _, spare = on_pandapower.add_line(net, 0, 2, 10.0)
    pp.create_switch(net, 0, 0, "l")
    pp.create_switch(net, 2, spare, "l", closed=False)
    result = lx.remedies(net)
    assert result.table["action"].tolist() == ["close switch:1", "open line:0"]
    for position, closed in enumerate([[True, True], [False, False]]):
        changed = result.apply(position)
        assert changed.switch["closed"].tolist() == closed
        assert changed.line["in_service"].all()
    assert lx.remedies(net, candidates="switch:0").table["action"].tolist() == ["open switch:0"]
    assert lx.remedies(net, "switch:0", kinds="close", ratings=70).table["action"].tolist() == ["close switch:1"]


@pytest.mark.parametrize("voltage", [0.95, 1.05])
def test_ratings_follow_the_voltage_of_each_half(on_pandapower, voltage):
    pp, net = on_pandapower.pp, on_pandapower.build(cases.SIX_BUS)
    net.gen["vm_pu"] = voltage
    for bus in (3, 4, 5):
        pp.create_gen(net, bus, 1.0, vm_pu=voltage)
    result = lx.remedies(net, "line:1", kinds="split")
    assert len(result.table)
    for position, row in result.table.iterrows():
        changed = result.apply(position)
        changed.line.loc[1, "in_service"] = False
        pp.rundcpp(changed, numba=False)
        assert _overload_in_results(changed) == pytest.approx((row["overload_mw"], row["max_loading_percent"]))


def test_a_coupler_between_different_voltage_set_points_stays_open(on_pandapower):
    pp, net = on_pandapower.pp, on_pandapower.build(TIGHT)
    pp.create_switch(net, 0, 1, "b", closed=False)
    pp.create_gen(net, 1, 0.0, vm_pu=1.0)
    assert lx.remedies(net, kinds="close").table["action"].tolist() == ["close switch:0"]
    net.gen.loc[1, "vm_pu"] = 1.03
    assert lx.remedies(net, kinds="close").status == "no_remedy"


def test_a_rated_coupler_is_relieved_and_is_not_closed_into_an_overload(on_pandapower):
    """Lines of equal reactance feed two halves of a busbar, so the coupler carries half of their loads' difference."""
    pp, units = on_pandapower.pp, [(0, 0, 500, 1), (2, 0, 50, 1)]
    net = on_pandapower.build(cases.Case([(0, 1, 0.1, 100), (0, 2, 0.1, 70)], {1: 20, 2: 80}, units))
    pp.create_switch(net, 1, 2, "b", in_ka=15 / (np.sqrt(3) * on_pandapower.KV))
    result = lx.remedies(net)
    assert result.before["overload_mw"] == pytest.approx(15)
    assert result.table["action"].tolist() == ["redispatch 30.00 MW", "open switch:0"]
    assert result.table["overload_mw"].tolist() == pytest.approx([0, 10])
    assert lx.remedies(result.apply(1), kinds="close").status == "no_remedy"


def test_a_load_is_moved_to_another_feeder_by_closing_and_opening(on_pandapower):
    lines = [(0, 1, 0.1, 50), (1, 2, 0.1, 100), (0, 2, 1.0, 100)]
    net = on_pandapower.build(cases.Case(lines, {1: 40, 2: 40}, [(0, 0, 200, 1)]))
    on_pandapower.pp.create_switch(net, 2, 2, "l", closed=False)
    result = lx.remedies(net, max_actions=2)
    assert result.table["action"][0] == "close switch:0 + open line:1"
    assert result.table["overload_mw"].tolist()[::2] == pytest.approx([0, 20])


def test_profiles_sum_the_snapshots_and_one_of_them_can_be_redispatched(on_pandapower):
    net = on_pandapower.build(TIGHT._replace(generators=[(0, 0, 500, 10), (2, 0, 50, 20)]))
    net.gen["scaling"] = 0.5
    profiles = {("load", "p_mw"): pd.DataFrame({0: [90.0, 60.0, 96.0]}, ["a", "b", "c"])}
    result = lx.remedies(net, profiles=profiles)
    assert result.before["overload_mw"] == pytest.approx(24)
    assert "No redispatch was tried" in repr(result)
    peak = lx.remedies(net, profiles=profiles, snapshots="c", kinds="redispatch")
    assert peak.actions["change_mw"].tolist() == pytest.approx([-21, 21])
    assert on_pandapower.solve(peak.apply(0))["line", 0].item() == pytest.approx(50)


def test_each_of_several_slacks_moves_as_reported_and_within_its_limits(on_pandapower):
    pp, net = on_pandapower.pp, on_pandapower.build(cases.SIX_BUS)
    pp.create_ext_grid(net, 5, min_p_mw=-100, max_p_mw=100)
    net.line.loc[8, "in_service"] = False
    pp.rundcpp(net, numba=False)
    net.ext_grid["max_p_mw"] = net.res_ext_grid["p_mw"] + 2
    result = lx.remedies(net, kinds="redispatch", ratings={"line:7": 0.8 * abs(net.res_line.p_from_mw[7])})
    changed = result.apply(0)
    pp.rundcpp(changed, numba=False)
    moves = result.actions.set_index(["element_type", "element"])["change_mw"]
    assert moves["ext_grid", 0] == pytest.approx(2)
    for (kind, label), mw in moves.items():
        assert changed[f"res_{kind}"].p_mw[label] - net[f"res_{kind}"].p_mw[label] == pytest.approx(mw)


def test_stored_results_become_the_set_points_of_the_copy(on_pandapower):
    pp, net = on_pandapower.pp, on_pandapower.build(TIGHT._replace(generators=[(0, 0, 500, 10), (2, 6, 50, 20)]))
    pp.rundcpp(net, numba=False)
    net.gen.loc[1, "p_mw"] = 0.0
    with pytest.warns(lx.LodfWarning, match="out of date"):
        result = lx.remedies(net, base="results", kinds="open")
    assert on_pandapower.solve(result.apply(0))["line", 1].item() == pytest.approx(84)


def _with_shifter(host):
    """TIGHT with a transformer of the same reactance for line 0. It carries 60 MW, less 5.82 per degree."""
    net = host.build(TIGHT._replace(lines=TIGHT.lines[1:]))
    if relief.is_pandapower(host):
        host.pp.create_transformer_from_parameters(net, 0, 2, 50, host.KV, host.KV, 0, 5, 0, 0)
    else:
        net.add("Transformer", "0", bus0="0", bus1="2", x=0.05, s_nom=50)
    return net


@pytest.mark.parametrize(
    ("degrees", "angle", "left"), [((-9, 9), 1.718873, 0), ((-9, 1), 1, 4.182236), ((-4, 2, 2), 2, 0)]
)
def test_a_shifter_moves_within_the_given_range_and_steps(host, degrees, angle, left):
    net = _with_shifter(host)
    result = lx.remedies(net, kinds="shift", shift_range={host.label(0): degrees})
    assert result.actions["shift_degree"].tolist() == pytest.approx([angle])
    assert result.table["overload_mw"].tolist() == pytest.approx([left])
    flow = host.solve(result.apply(0))[host.TRANSFORMER, host.label(0)].item()
    assert flow == pytest.approx(60 - np.radians(angle) / 0.003, abs=1e-5)


def test_a_pypsa_shifter_brings_its_own_range(on_pypsa):
    n = _with_shifter(on_pypsa)
    assert "No phase shifter has a range" in repr(lx.remedies(n, kinds="shift"))
    n.transformers["phase_shift_min"], n.transformers["phase_shift_max"] = -1.0, 1.0
    assert lx.remedies(n, kinds="shift").table["action"].tolist() == ["shift Transformer:0 to 1.00 degrees"]


def test_an_optimised_phase_shift_reaches_the_copy(on_pypsa):
    n = _with_shifter(on_pypsa)
    if "phase_shift_min" not in n.transformers:
        pytest.skip("this PyPSA does not optimise phase shifts")
    n.transformers["phase_shift_min"], n.transformers["phase_shift_max"] = -9.0, 9.0
    n.lines["s_nom"] = 45.0
    n.optimize(log_to_console=False)
    result = lx.remedies(n, kinds="shift", ratings={"Transformer:0": 30, "Line:0": 100, "Line:1": 100})
    changed = result.apply(0)
    assert lx.flows(changed)["Transformer", "0"].item() == pytest.approx(30)
    assert on_pypsa.solve(changed)["Transformer", "0"].item() == pytest.approx(30)


def test_an_optimised_dispatch_is_moved_snapshot_by_snapshot_and_lpf_gives_the_figures(on_pypsa):
    n = on_pypsa.build(cases.TRIANGLE._replace(generators=[(0, 0, 500, 10), (2, 0, 50, 20), (1, 0, 6, 1)]), range(3))
    n.loads_t.p_set["0"] = [90.0, 60.0, 96.0]
    n.optimize(log_to_console=False)
    ratings = pd.Series({("Line", "0"): 50.0, ("Line", "1"): 100.0, ("Line", "2"): 100.0})
    result = lx.remedies(n, ratings=ratings)
    assert result.base == "dispatch"
    assert result.table["kind"].tolist() == ["open", "redispatch"]
    moves = result.actions[result.actions["element"] == "1"].set_index("snapshot")["change_mw"]
    assert moves.to_dict() == pytest.approx({0: 12, 2: 18})
    for position in (0, 1):
        changed = result.apply(position)
        assert lx.screen(changed, [], ratings=ratings).secure
        changed.lpf()
        assert 100 * (changed.lines_t.p0.abs() / ratings["Line"]).max().max() == pytest.approx(
            result.table["max_loading_percent"][position]
        )


def test_a_remedy_is_for_one_investment_period(on_pypsa):
    n = on_pypsa.build(TIGHT)
    n.add("Line", "later", bus0="0", bus1="2", x=10, s_nom=100, build_year=2040)
    n.investment_periods = [2030, 2040]
    with pytest.raises(lx.UnsupportedError, match="one investment period"):
        lx.remedies(n)
    result = lx.remedies(n, snapshots=2030)
    assert result.table["action"].tolist() == ["open Line:0"]
    assert result.apply(0).lines["active"].tolist() == [False, True, True, False]
