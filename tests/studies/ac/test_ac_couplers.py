"""The current through ideal couplers, against runpp with a tiny impedance in their place."""

import numpy as np
import pytest
from support import ac, cases

import lodf_ext as lx

pp = pytest.importorskip("pandapower")


@pytest.fixture
def net(on_pandapower):
    """Buses 1 and 3 each have a second bar behind a coupler, with a line and several kinds of unit."""
    net = on_pandapower.build(cases.SIX_BUS)
    net.line[["r_ohm_per_km", "c_nf_per_km", "max_i_ka"]] = 3.0, 800.0, 10.0
    net.load["q_mvar"] = 20.0
    for bus, line in ((1, 5), (3, 9)):
        net.line.loc[line, "from_bus"] = bar = pp.create_bus(net, 100.0)
        pp.create_switch(net, bus, bar, "b", in_ka=0.3)
    net.gen.loc[1, "bus"] = 6
    pp.create_load(net, 7, 15, 5)
    pp.create_shunt(net, 7, -10, 1)
    pp.create_xward(net, 7, 2, 1, 1, 1, 1, 50, 1.0)
    return net


OUTAGES = [("line", 1), ("line", 9), ("gen", 1), ("load", 3), ("xward", 0), ("switch", 1), ("bus", 4)]


@pytest.mark.parametrize("outage", [*OUTAGES, lx.Split(7, ["line:9"])], ids=str)
@pytest.mark.parametrize("study", ["plain", "limits", "shared", "controllers"])
def test_the_current_is_that_of_a_tiny_impedance(on_pandapower, net, outage, study):
    net.gen[["min_q_mvar", "max_q_mvar", "slack_weight"]] = -30.0, 30.0, 1.0
    names = {"limits": "enforce_q_lims", "shared": "distributed_slack", "controllers": "run_control"}
    options = {names[study]: True} if study in names else {}
    result = lx.screen_ac(net, [outage], options=options, attach=False)
    assert result.solved_by_host == (study == "controllers")

    net.switch["z_ohm"] = 1e-4
    if isinstance(outage, lx.Split):
        outage = lx.Split(7, [("line", 9)])
    for column, outages in (("max_loading_percent", [outage]), ("base_loading_percent", [])):
        _, loading = ac.solve(on_pandapower, net, outages, tolerance_mva=1e-6, **options)
        np.testing.assert_allclose(result.branches[column]["switch"], loading["switch"].fillna(0), atol=1e-2)


def test_a_load_behind_it_follows_the_voltage(on_pandapower, net):
    net.load[net.load.filter(like="const_z").columns] = 100.0
    net.xward["in_service"] = False
    result = lx.screen_ac(net, [1], attach=False)
    assert lx.validate(net, [1], ac=True).ok
    net.switch["z_ohm"] = 1e-4
    _, loading = ac.solve(on_pandapower, net, [("line", 1)], tolerance_mva=1e-6)
    np.testing.assert_allclose(result.branches["max_loading_percent"]["switch"], loading["switch"], atol=1e-2)


@pytest.mark.parametrize("options", [{}, {"enforce_q_lims": True}])
def test_gens_on_both_sides_share_as_runpp_reports(net, options):
    net.gen[["min_q_mvar", "max_q_mvar"]] = -30.0, 60.0
    pp.create_gen(net, 1, 5, min_q_mvar=-5, max_q_mvar=10)
    result = lx.screen_ac(net, [1], options=options, attach=False)
    net.line.loc[1, "in_service"] = False
    pp.runpp(net, numba=False, **options)
    mva = np.hypot(
        *(net.res_gen.loc[1, ["p_mw", "q_mvar"]].to_numpy() - net.res_line.loc[5, ["p_from_mw", "q_from_mvar"]])
    )
    current_ka = mva / (np.sqrt(3) * 100 * net.res_bus["vm_pu"][6])
    assert result.branches.loc[("switch", 0), "max_loading_percent"] == pytest.approx(100 * current_ka / 0.3)


def test_a_limited_gen_beside_the_slack(net):
    net.line.loc[0, "from_bus"] = bar = pp.create_bus(net, 100.0)
    pp.create_gen(net, bar, 5, min_q_mvar=-1, max_q_mvar=1)
    pp.create_switch(net, 0, bar, "b", in_ka=0.3)
    result = lx.screen_ac(net, [1], options={"enforce_q_lims": True})
    assert "1 for the reactive limits of a gen at a slack's bus" in repr(result)


def test_an_overloaded_one_is_a_violation_and_one_in_a_loop_is_not_passed(net):
    assert lx.screen_ac(net, [10]).secure
    net.switch.loc[1, "in_ka"] = 0.01
    assert set(lx.screen_ac(net, [10]).violations["element"]) == {1}
    net.switch.loc[1, "in_ka"] = 10.0
    pp.create_switch(net, 3, 7, "b")
    result = lx.screen_ac(net, [10])
    assert (result.secure, result.unchecked.tolist()) == (False, [("switch", 1)])
    assert "Not checked, so not secure: switch:1" in repr(result)
