"""Faults in pandapower's tables, and the elements that few nets have."""

import numpy as np
import pandas as pd
import pytest
from support import cases

import lodf_ext as lx

pp = pytest.importorskip("pandapower")


def with_three_winding_transformer(on_pandapower):
    """Return a meshed net whose trafo3w joins bus 1 to two new loaded buses, each of which has a second supply."""
    net = on_pandapower.build(cases.SIX_BUS)
    mv, lv = (pp.create_bus(net, on_pandapower.KV) for _ in range(2))
    pp.create_transformer3w_from_parameters(
        net, 1, mv, lv, *[on_pandapower.KV] * 3, *[100] * 3, 10, 11, 12, *[0] * 3, pfe_kw=0, i0_percent=0
    )
    for bus, neighbour in ((mv, 3), (lv, 4)):
        pp.create_load(net, bus, 10)
        on_pandapower.add_line(net, bus, neighbour, 20.0)
    return net


def set_cell(table, column, value):
    def edit(net):
        net[table][column] = net[table][column].astype(object if isinstance(value, str) else net[table][column].dtype)
        net[table].at[net[table].index[0], column] = value

    return edit


def drop_column(net):
    net.line = net.line.drop(columns="x_ohm_per_km")


def repeat_label(net):
    net.load = net.load.set_axis([0] * len(net.load))


def open_switch_on_nothing(net):
    pp.create_switch(net, net.line.from_bus.iloc[0], net.line.index[0], "l", closed=False)
    net.switch["element"] = 99


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (drop_column, "no column 'x_ohm_per_km'"),
        (set_cell("load", "p_mw", "much"), "net.load.p_mw must hold numbers"),
        (set_cell("load", "bus", 99), "load:0"),
        (lambda net: pp.create_ext_grid(net, 5, va_degree=np.nan), "ext_grid:0: va_degree is NaN"),
        (set_cell("trafo3w", "vk_hv_percent", np.nan), "trafo3w"),
        (repeat_label, "load:0.* the label stands twice"),
        (open_switch_on_nothing, "switch:0: open on a line that does not exist"),
    ],
)
def test_a_faulty_table_is_named(on_pandapower, edit, message):
    net = with_three_winding_transformer(on_pandapower)
    edit(net)
    with pytest.raises(lx.NetworkError, match=message):
        lx.screen(net)


@pytest.mark.parametrize(
    ("profiles", "message"),
    [
        (pd.DataFrame({0: [1.0]}), "must be a dict"),
        ({"load": pd.DataFrame({0: [1.0]})}, "load"),
        ({("load", "q_mvar"): pd.DataFrame({0: [1.0]})}, "no series that a DC power flow depends on"),
        ({("load", "p_mw"): pd.DataFrame({0: [1.0, 2.0]}, index=[0, 0])}, "one row for each snapshot"),
        ({("load", "p_mw"): pd.DataFrame([[1.0, 2.0]], columns=[0, 0])}, "twice|once"),
        ({("load", "p_mw"): pd.DataFrame({0: ["much"]})}, "must hold numbers"),
        ({("line", "length_km"): pd.DataFrame({0: [1.0]})}, "length_km"),
    ],
)
def test_faulty_profiles_are_refused(on_pandapower, profiles, message):
    with pytest.raises(lx.LodfError, match=message):
        lx.screen(on_pandapower.build(cases.SIX_BUS), profiles=profiles)


@pytest.mark.parametrize(
    ("add_fault", "message"),
    [
        (lambda net, gen: set_cell("gen", "min_p_mw", 1000.0)(net), "min_p_mw is above max_p_mw"),
        (lambda net, gen: pp.create_poly_cost(net, gen, "gen", np.nan), "is NaN or infinite"),
        (lambda net, gen: pp.create_pwl_cost(net, gen, "gen", [[0, 50]]), "pwl_cost"),
        (lambda net, gen: pp.create_pwl_cost(net, gen, "gen", [[0, 20, 1], [30, 50, 2]]), "pwl_cost"),
        (lambda net, gen: pp.create_pwl_cost(net, gen, "gen", [[0, 20, 2], [20, 50, 1]]), "not convex"),
    ],
)
def test_faulty_offers_are_refused(on_pandapower, add_fault, message):
    net = on_pandapower.build(cases.SIX_BUS)
    gen = pp.create_gen(net, 3, 10, min_p_mw=0, max_p_mw=50, controllable=True)
    add_fault(net, gen)
    with pytest.raises(lx.LodfError, match=message):
        lx.secure_dispatch(net)


def assert_line_flows_equal(flows, solved):
    pp.rundcpp(solved)
    np.testing.assert_allclose(flows["line"].loc[solved.line.index], solved.res_line.p_from_mw, atol=1e-8)


def test_a_split_moves_a_winding_and_a_line_named_by_its_switch(on_pandapower):
    net = with_three_winding_transformer(on_pandapower)
    line = net.line.index[net.line.from_bus == 1][0]
    switch = pp.create_switch(net, 1, line, "l")
    split = lx.Split(1, [("trafo3w_hv", 0), ("switch", switch)])

    by_hand = on_pandapower.clone(net)
    new_bus = pp.create_bus(by_hand, on_pandapower.KV)
    by_hand.trafo3w["hv_bus"] = by_hand.switch["bus"] = new_bus
    by_hand.line.loc[line, "from_bus"] = new_bus
    assert_line_flows_equal(lx.flows(net, [split]).squeeze(), by_hand)
    assert lx.validate(net, [split]).ok


def test_validate_takes_out_one_circuit_of_two(on_pandapower):
    net = on_pandapower.build(cases.SIX_BUS)
    net.line.loc[2, "parallel"] = 2
    assert lx.validate(net, [2], single_circuit=True).ok

    by_hand = on_pandapower.clone(net)
    by_hand.line.loc[2, "parallel"] = 1
    others = lx.flows(net, [2], single_circuit=True).squeeze()["line"].drop(2)
    pp.rundcpp(by_hand)
    np.testing.assert_allclose(others, by_hand.res_line.p_from_mw.drop(2), atol=1e-8)


def test_an_opened_winding_is_open_in_the_applied_net(on_pandapower):
    net = with_three_winding_transformer(on_pandapower)
    pp.rundcpp(net)
    net.trafo3w["max_loading_percent"] = 100.0
    ratings = {("trafo3w_lv", 0): abs(net.res_trafo3w.p_lv_mw.iloc[0]) / 2}
    monitored = [("trafo3w_lv", 0)]
    result = lx.remedies(net, kinds="open", candidates=monitored, monitored=monitored, ratings=ratings)
    applied = result.apply()
    pp.rundcpp(applied)
    assert np.nan_to_num(applied.res_trafo3w.p_lv_mw.iloc[0]) == pytest.approx(0, abs=1e-8)
    assert abs(applied.res_trafo3w.p_mv_mw.iloc[0]) > 0.1


def test_ac_screening_counts_a_coupler_with_an_impedance(on_pandapower):
    net = on_pandapower.build(cases.SIX_BUS)
    pp.create_switch(net, 1, 4, "b", z_ohm=15.0)
    assert lx.validate(net, ac=True).ok


def test_ac_screening_warns_of_an_opf_that_only_moved_voltages(on_pandapower):
    net = pytest.importorskip("pandapower.networks").case9()
    pp.runopp(net)
    net.gen["p_mw"] = net.res_gen["p_mw"]
    with pytest.warns(lx.LodfWarning, match="changed reactive power or voltages"):
        lx.screen_ac(net, [1])


def test_a_tabulated_shifter_moves_only_to_the_positions_in_its_table(on_pandapower):
    net = on_pandapower.build(cases.SIX_BUS)
    kv = on_pandapower.KV
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 0, "tap_min": -3, "tap_max": 3}
    pp.create_transformer_from_parameters(net, 0, 4, 100, kv, kv, 0, 10, 0, 0, **taps, tap_changer_type="Tabular")
    net.trafo["tap_dependency_table"] = True
    net.trafo["id_characteristic_table"] = pd.array([0], dtype="Int64")
    net["trafo_characteristic_table"] = pd.DataFrame({"step": [-1, 0, 1], "angle_deg": [-1.0, 0.0, 1.0]}).assign(
        id_characteristic=0, voltage_ratio=1.0, vk_percent=10.0, vkr_percent=0.0
    )
    shifter = ("trafo", 0)
    result = lx.remedies(net, kinds="shift", monitored=[shifter], ratings={shifter: 1.0})
    applied = result.apply()
    assert applied.trafo["tap_pos"].tolist() == [1]
    pp.rundcpp(applied)
    assert result.table["overload_mw"].iloc[0] == pytest.approx(abs(applied.res_trafo.p_hv_mw.iloc[0]) - 1.0)
