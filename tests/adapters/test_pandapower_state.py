"""Results that are older than the net, groups, controllers and the host's versions."""

import numpy as np
import pytest
from hypothesis import given
from support import assert_same_flows, cases, in_turn, seeds

import lodf_ext as lx

pp = pytest.importorskip("pandapower")
networks = pytest.importorskip("pandapower.networks")


def scale(table, row, column, factor):
    def edit(net):
        net[table].loc[row, column] *= factor

    return edit


def put(table, row, column, value):
    def edit(net):
        net[table].loc[row, column] = value

    return edit


@pytest.fixture(scope="module", params=["rundcpp", "runpp"])
def solved(request):
    net = networks.case14()
    getattr(pp, request.param)(net, numba=False)
    return net


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (scale("load", 3, "p_mw", 1.01), "power of load:3 changed"),
        (put("gen", 0, "scaling", 0.99), "power of gen:0 changed"),
        (lambda net: pp.create_sgen(net, 9, 0.1), "bus 9 does not balance"),
        (put("load", 7, "in_service", False), "bus 10 does not balance"),
        (put("load", 7, "bus", 4), "bus 4, 10 does not balance"),
        (put("line", 13, "in_service", False), "line:13 carried power"),
        (lambda net: pp.create_switch(net, net.line.to_bus[13], 13, "l", closed=False), "line:13 carried power"),
        (lambda net: net.line.drop(13, inplace=True), "bus 11, 12 does not balance"),
    ],
)
def test_a_small_edit_outdates_the_results(on_pandapower, solved, edit, cause):
    net = on_pandapower.clone(solved)
    edit(net)
    with pytest.warns(lx.LodfWarning, match=cause):
        lx.flows(net, base="results")


@pytest.mark.parametrize(
    "edit",
    [
        scale("line", 3, "length_km", 1.02),
        put("line", 3, "parallel", 2),
        put("trafo", 0, "shift_degree", 0.1),
        put("trafo", 0, "tap_pos", 1),
        lambda net: pp.create_switch(net, 1, 3, "b"),
    ],
)
def test_an_edited_impedance_outdates_the_results(on_pandapower, solved, edit):
    net = on_pandapower.clone(solved)
    edit(net)
    with pytest.warns(lx.LodfWarning, match="does not follow from|but had different voltages"):
        lx.flows(net, base="results")


@given(seed=seeds)
def test_fresh_results_of_random_nets_get_no_warning(on_pandapower, seed):
    net = on_pandapower.random_network(seed)
    pp.create_asymmetric_load(net, net.bus.index[1], p_a_mw=4, p_c_mw=1, scaling=0.9)
    pp.create_asymmetric_sgen(net, net.bus.index[2], p_b_mw=3)
    pp.rundcpp(net, numba=False)
    assert_same_flows(lx.flows(net), on_pandapower.solve(net))
    assert_same_flows(lx.flows(net, base="results"), on_pandapower.solve(net))
    net.load[net.load.filter(regex="^const_z").columns] = in_turn(seed, [0.0, 30.0])
    try:
        pp.runpp(net, numba=False)
    except pp.LoadflowNotConverged:
        return
    ours = lx.flows(net, base="results", monitored={"line": net.line.index}).to_numpy()
    np.testing.assert_allclose(ours[ours != 0], net.res_line.p_from_mw[ours != 0], atol=1e-9)


def share_the_slack(net):
    net.gen.loc[[0, 1], "slack_weight"] = 1.0
    pp.runpp(net, distributed_slack=True, lightsim2grid=False, numba=False)


@pytest.mark.parametrize(
    ("name", "solve"),
    [
        ("case145", lambda net: pp.runpp(net, numba=False)),
        ("case9", pp.rundcopp),
        ("GBreducednetwork", lambda net: pp.rundcpp(net, trafo_model="pi")),
        ("case9", share_the_slack),
    ],
)
def test_other_solvers_results_get_no_warning(name, solve):
    net = getattr(networks, name)()
    solve(net)
    ours = lx.flows(net, base="results")["line"]
    np.testing.assert_allclose(ours[ours != 0], net.res_line.p_from_mw[ours != 0], atol=1e-9)


@pytest.mark.parametrize("mw", [-30, 0, 30])
def test_a_dcline_loses_what_this_version_says(on_pandapower, mw):
    net = on_pandapower.build(cases.SIX_BUS)
    pp.create_dcline(net, 3, 5, mw, 5, 1, 1, 1)
    assert_same_flows(lx.flows(net), on_pandapower.solve(net))


def test_a_group_is_an_outage(on_pandapower):
    net = on_pandapower.build(cases.SIX_BUS)
    net.gen["name"] = ["a", "b", "c"]
    tower = pp.create_group(net, ["line", "poly_cost"], [[1, 4, 6], [0]], name="tower", index=5)
    plant = pp.create_group(net, ["gen"], [["c"]], reference_columns="name")
    net.line.loc[6, "in_service"] = False
    assert_same_flows(lx.flows(net, [("group", tower)]), on_pandapower.solve(net, [("line", 1), ("line", 4)]))
    assert_same_flows(lx.flows(net, [f"group:{plant}", 0]), on_pandapower.solve(net, [("gen", 2), ("line", 0)]))
    by_hand = lx.screen(net, {"group:5": [1, 4], "group:6": "gen:2"})
    for listed in ([("group", 5), ("group", 6)], {"group": [5, 6]}):
        assert lx.screen(net, listed).violations.equals(by_hand.violations)
    assert lx.validate(net, ["group:5", "group:6"]).ok
    assert lx.flows(net, monitored="group:5")["line"].index.tolist() == [1, 4, 6]
    net.line = net.line.drop(4)
    with pytest.raises(lx.NetworkError, match="group:5 holds line:4"):
        lx.flows(net, ["group:5"])


def test_a_dc_time_series_warns_of_tap_controllers():
    from pandapower.control import DiscreteTapControl
    from pandapower.timeseries import OutputWriter, run_timeseries

    net = networks.example_simple()
    net.gen["in_service"] = False
    DiscreteTapControl(net, 0, 1.01, 1.04)
    OutputWriter(net, range(2), output_path=None, log_variables=[])
    run_timeseries(net, range(2), run=lx.run_screen, verbose=False, power_flow=pp.runpp, base="results")
    assert net.trafo.tap_min[0] < net.trafo.tap_pos[0] < net.trafo.tap_max[0]
    with pytest.warns(lx.LodfWarning, match="controller:0.*end stop.*runpp") as caught:
        run_timeseries(net, range(2), run=lx.run_screen, verbose=False)
    assert sum(issubclass(warning.category, lx.LodfWarning) for warning in caught) == 1
