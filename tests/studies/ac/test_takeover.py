"""Who makes up for lost power in AC, and closures: against the host with the set points changed by hand."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from support import ac, cases, in_turn, pick, seeds

import lodf_ext as lx

# The slack stands behind its step-up branch, line 11.
STEP_UP = cases.Case(
    [*((start + 1, end + 1, x, 999) for start, end, x, _ in cases.SIX_BUS.lines), (0, 1, 0.02, 999)],
    {4: 70, 5: 70, 6: 70},
    [(0, 0, 200, 12), (2, 50, 150, 11), (3, 60, 300, 10)],
)


def regulated(host, case):
    """Without resistance, so that the slack's MW are known."""
    net = host.build(case)
    if host.BUS == "Bus":
        net.lines["r"] = 0.0
        net.generators["control"] = ["Slack"] + ["PV"] * (len(case.generators) - 1)
    return net


def with_set_points(host, net, mw_by_generator):
    net = host.clone(net)
    table, column = (net.gen, "p_mw") if host.BUS == "bus" else (net.generators, "p_set")
    for number, mw in mw_by_generator.items():
        table.loc[host.label(number), column] = mw
    return net


@pytest.mark.parametrize(("balance", "set_points"), [("capacity", {2: 60 + 50 * 300 / 500}), ({2: 1}, {2: 110})])
def test_a_lost_unit_is_shared(host, balance, set_points):
    net, outage = regulated(host, STEP_UP), [(host.GENERATOR, host.label(1))]
    expected = ac.solve(host, with_set_points(host, net, set_points), outage)
    balance = balance if isinstance(balance, str) else {host.label(number): 1 for number in balance}
    result = ac.assert_agrees(host, net, [outage], [expected], balance=balance)
    assert (result.contingencies["status"].tolist(), result.solved_by_host) == (["ok"], 0)
    assert lx.validate(net, [outage], ac=True, balance=balance).ok


def test_what_finds_no_room_falls_to_the_slack(host):
    net = regulated(host, STEP_UP._replace(generators=[(0, 0, 200, 12), (2, 50, 70, 11), (3, 60, 300, 10)]))
    outage = [(host.GENERATOR, host.label(2))]
    expected = ac.solve(host, with_set_points(host, net, {1: 70}), outage)
    result = ac.assert_agrees(host, net, [outage], [expected], balance={host.label(1): 1})
    assert (result.contingencies["status"].tolist(), result.verdict) == (["unbalanced"], "unproven")


@pytest.mark.parametrize("kind", ["unit", "step-up branch"])
def test_the_grid_outlives_its_slack(host, kind):
    net = regulated(host, STEP_UP)
    outage = [(host.GENERATOR, host.label(0)) if kind == "unit" else (host.LINE, host.label(11))]
    by_hand = with_set_points(host, net, {1: 50 + 100 / 3, 2: 60 + 200 / 3})
    if host.BUS == "bus":
        assert lx.screen_ac(net, [outage]).contingencies["lost_load_mw"].tolist() == [210]
        by_hand.gen.loc[2, "slack"] = True
    result = ac.assert_agrees(host, net, [outage], [ac.solve(host, by_hand, outage)], balance="capacity")
    columns = ["status", "lost_load_mw", "lost_generation_mw"]
    in_dc = lx.screen(net, [outage], balance="capacity").contingencies[columns].iloc[0].tolist()
    assert result.contingencies[columns].iloc[0].tolist() == pytest.approx(in_dc, abs=1e-4)
    assert (result.verdict, result.solved_by_host) == ("secure", 0)
    assert ("gen:2 is the angle reference" in repr(result)) == (host.BUS == "bus")
    assert lx.validate(net, [outage], ac=True, balance="capacity").ok


def test_a_new_slack_beyond_its_reactive_limits_is_not_secure(on_pandapower):
    net = regulated(on_pandapower, STEP_UP)
    net.gen[["min_q_mvar", "max_q_mvar"]] = -5.0, 5.0
    net.load["q_mvar"] = 10.0
    result = lx.screen_ac(net, ["gen:0"], balance="capacity", options={"enforce_q_lims": True})
    assert result.verdict == "unproven"
    assert "gen:2 is" in result.caveats.query("decisive")["message"].iloc[0]


def test_sgens_alone_hold_no_voltage(on_pandapower):
    net = on_pandapower.build(cases.TRIANGLE)
    on_pandapower.pp.create_sgen(net, 1, 10, max_p_mw=500, controllable=True)
    assert lx.screen_ac(net, ["gen:0"], balance="capacity").contingencies["lost_load_mw"].tolist() == [90]


@given(seed=seeds)
def test_random_outages_with_balance_equal_the_hosts(on_pandapower, seed):
    host, rng = on_pandapower, np.random.default_rng(seed)
    net = ac.random_network(host, seed)
    options = in_turn(seed, [dict, lambda: ac.vary_loads(net, rng)])()
    intact = ac.solve(host, net, **options)
    assume(intact is not None and intact[0].min() > 0.7 and net.gen["in_service"].any())
    outages = [pick(rng, host.elements(net), most) for most in (1, 1, 2, 4)] + [ac.random_split(host, net, rng)]
    result = lx.validate(net, outages, ac=True, balance=dict.fromkeys(net.gen.index, 1.0), options=options)
    assume(result.table["max_error_pu"].notna().any())
    assert result.ok, result


@pytest.mark.parametrize("weights", ["p_set", "p_nom", "by generator", "by bus"])
def test_a_distributed_slack_on_pypsa(on_pypsa, weights):
    n = regulated(on_pypsa, cases.SPUR)
    n.generators.index = "g" + n.generators.index
    n.generators.loc["g0", "p_set"], n.lines["r"] = 30.0, 0.2 * n.lines["x"]
    given = {"by generator": n.generators.index, "by bus": ["0", "1", "2", "5"]}
    if weights in given:
        weights = {"0": pd.Series([1.0, 2, 3, 4], given[weights]).rename_axis("name")}
    options = {"distribute_slack": True, "slack_weights": weights}
    assert ac.assert_agrees(on_pypsa, n, [[("Line", "1")]], options=options).solved_by_host == 0
    result = lx.validate(n, ["Line:4", "Generator:g0", "Generator:g1"], ac=True, options=options)
    assert (result.ok, result.table["solved_by_host"].any()) == (True, False)


def test_a_share_of_the_slack_beyond_a_units_maximum_is_not_secure(on_pandapower):
    net = regulated(on_pandapower, STEP_UP)
    net.gen["slack_weight"], net.gen.loc[1, "max_p_mw"] = [0.0, 1, 1], 120.0
    result = lx.screen_ac(net, ["gen:2"], options={"distributed_slack": True})
    assert (result.verdict, result.solved_by_host) == ("unproven", 0)
    assert "gen:1 is 90.00 MW above its maximum without gen:2" in repr(result)


def test_balance_is_refused_with_a_distributed_slack_or_for_a_shunt(host):
    net = host.build(cases.SIX_BUS)
    option = "distributed_slack" if host.BUS == "bus" else "distribute_slack"
    with pytest.raises(lx.InputError, match=f"balance and {option} both say"):
        lx.screen_ac(net, balance="capacity", options={option: True})
    if host.BUS == "bus":
        shunt = "shunt", host.pp.create_shunt(net, 1, 1)
    else:
        net.add(*(shunt := ("ShuntImpedance", "s")), bus="1")
    with pytest.raises(lx.InputError, match="cannot take a share in AC"):
        lx.screen_ac(net, balance={shunt: 1})


def test_closures_equal_the_edited_network(host):
    whole = regulated(host, cases.SIX_BUS)
    net = regulated(host, cases.SIX_BUS._replace(lines=cases.SIX_BUS.lines[:-1]))
    closed = (host.LINE, host.label(4))
    host.switch_off(net, closed)
    before = host.clone(net)
    kv = 100.0 if host.BUS == "bus" else net.buses["v_nom"].iloc[0]
    new_line = lx.NewLine(host.label(4), host.label(5), 0.3 * kv**2 / 100, rating_mw=0.1, name="new")
    for outage, same in (((host.LINE, host.label(8)),) * 2, (("new_line", "new"), (host.LINE, host.label(10)))):
        result = lx.screen_ac(net, [outage], closures=[closed, new_line])
        vm, loading = ac.solve(host, whole, [same])
        np.testing.assert_allclose(result.buses["min_vm_pu"], vm, rtol=0, atol=ac.EXACT_PU)
        assert result.branches.loc[closed, "max_loading_percent"] == pytest.approx(loading[closed])
        assert ("new_line" in set(result.violations["element_type"]), result.solved_by_host) == (True, 0)
    split = lx.Split(host.label(4), [("new_line", "new"), (host.LINE, host.label(9))])
    assert lx.validate(net, [split, ("new_line", "new"), closed], ac=True, closures=[closed, new_line]).ok
    lx.detach(net)
    host.assert_unchanged(net, before)


@pytest.mark.parametrize("options", [{}, {"run_control": True}], ids=["kernels", "host"])
@pytest.mark.parametrize("outage", ["line:0", "load:2"])
def test_a_slack_feeds_what_the_zip_load_at_its_bus_really_draws(on_pandapower, outage, options):
    """Without resistance it gives 90 MW and the 50 MW at its own bus times 1.08 squared, less a negative load."""
    net = on_pandapower.build(cases.Case(cases.TRIANGLE.lines, {2: 90, 0: 50}, [(0, 0, 120, 1)]))
    on_pandapower.pp.create_load(net, 0, -10)
    net.gen["vm_pu"] = 1.08
    net.load.loc[1:, net.load.filter(like="const_z").columns] = 100.0
    excess_mw = 90 + (50 if outage == "load:2" else 40) * 1.08**2 - 120
    assert f"gen:0 is {excess_mw:.2f} MW above its maximum" in repr(lx.screen_ac(net, [outage], options=options))
