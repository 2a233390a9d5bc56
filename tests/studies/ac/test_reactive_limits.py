"""Reactive limits, alone and with the other options, against runpp with the elements really taken out."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from support import ac, cases, in_turn, pick, seeds

import lodf_ext as lx
from lodf_ext.core.ac import lane_data

ENFORCED = {"enforce_q_lims": True}
COLUMNS = ["min_q_mvar", "max_q_mvar"]


def messages(result, kind, *, decisive):
    return " ".join(result.caveats.query("kind == @kind and decisive == @decisive")["message"])


@given(seed=seeds)
def test_random_outages_with_any_options_equal_runpp(on_pandapower, seed):
    host, rng = on_pandapower, np.random.default_rng(seed)
    net = ac.random_network(host, seed)
    assume(ac.solve(host, net) is not None)
    features = in_turn(seed, ["limits", "limits slack", "limits zip", "slack zip", "limits slack zip", "slack"])
    options = {"max_iteration": 60}
    if "limits" in features:
        net.gen[COLUMNS] = ac.limit_reactive_power(host, net, rng)
        options |= ENFORCED
    if "zip" in features:
        ac.vary_loads(net, rng)
    if "slack" in features:
        options |= ac.distribute_slack(host, net, rng)

    def reference(outage):
        try:
            return ac.solve(host, net, outage, **options)
        except (NotImplementedError, ValueError, IndexError):  # runpp cannot distribute the slack there
            return None

    intact = reference([])
    assume(intact is not None and intact[0].min() > 0.7)
    outages = [pick(rng, host.elements(net), most) for most in (1, 1, 1, 3)] + [[ac.random_split(host, net, rng)]]
    solved = [(outage, found) for outage in outages if (found := reference(outage)) and found[0].notna().any()]
    assume(solved)
    ac.assert_agrees(host, net, *map(list, zip(*solved, strict=True)), options=options)


def test_every_unit_and_the_lines_that_free_one_on_case118(on_pandapower):
    """After lines 7, 30 and 105 a unit is back at its voltage that the intact grid holds at a limit."""
    net = pytest.importorskip("pandapower.networks").case118()
    outages = [[("line", line)] for line in (7, 30, 105)] + [[("gen", gen)] for gen in net.gen.index[::6]]
    assert ac.assert_agrees(on_pandapower, net, outages, options=ENFORCED).solved_by_host == 0


def test_an_outage_that_differs_at_too_many_units_is_solved_alone(on_pandapower):
    """Each of many feeders has a gen that reaches its limit once the voltage at the hub falls."""
    n_feeders = lane_data.MAX_CHANGED_ROWS + 5
    feeders = range(2, n_feeders + 2)
    lines = [(0, 1, 0.05, 999), (0, 1, 0.05, 999), *((1, bus, 0.1, 999) for bus in feeders)]
    net = on_pandapower.build(cases.Case(lines, {1: 300}, [(0, 0, 999, 1), *((bus, 0, 9, 1) for bus in feeders)]))
    net.gen[COLUMNS] = -1.0, 0.13
    result = ac.assert_agrees(on_pandapower, net, [[("line", 0)]], options=ENFORCED)
    assert result.solved_by_host == 0
    assert result.buses.loc[2, "min_vm_pu"] < result.buses.loc[2, "base_min_vm_pu"] - 1e-3


@pytest.fixture
def six_bus(host):
    """Bus 1 has two generators. The load's Mvar drive them to `limits` after some outages."""
    net = host.build(cases.SIX_BUS._replace(generators=[*cases.SIX_BUS.generators, (1, 10, 50, 9)]))
    if host.BUS == "bus":
        net.load["q_mvar"] = 30.0
    else:
        net.loads["q_set"], net.lines["r"], net.generators["control"] = 30.0, 0.0, ["Slack", "PV", "PV", "PV"]
    return net


def test_q_limits_give_runpps_answer_on_either_host(host, six_bus, on_pandapower):
    limits = pd.DataFrame([[-10, 40], [-5, 45], [-3, 8]], [1, 2, 3], COLUMNS)
    twin = on_pandapower.build(cases.SIX_BUS._replace(generators=[*cases.SIX_BUS.generators, (1, 10, 50, 9)]))
    twin.load["q_mvar"], twin.gen[COLUMNS] = 30.0, limits
    before, n_changed = host.clone(six_bus), 0
    for kind, own_kind, number in [*(("line", host.LINE, line) for line in (1, 4, 8)), ("gen", host.GENERATOR, 3)]:
        outage = [(own_kind, host.label(number))]
        result = lx.screen_ac(six_bus, outage, q_limits=limits.rename(host.label), attach=False)
        vm, _ = ac.solve(on_pandapower, twin, [(kind, number)], **ENFORCED)
        np.testing.assert_allclose(result.buses["min_vm_pu"], vm, rtol=0, atol=ac.EXACT_PU)
        assert result.solved_by_host == 0
        n_changed += (vm - ac.solve(on_pandapower, twin, [(kind, number)])[0]).abs().max() > 1e-3
    assert n_changed >= 3
    host.assert_unchanged(six_bus, before)


@given(seed=seeds)
def test_the_kernels_and_rounds_of_pf_agree(on_pypsa, seed):
    n, rng = ac.random_network(on_pypsa, seed), np.random.default_rng(seed)
    arguments = {"q_limits": ac.limit_reactive_power(on_pypsa, n, rng)}
    arguments |= in_turn(seed, [{}, {"balance": "capacity"}, {"options": ac.distribute_slack(on_pypsa, n, rng)}])
    outages = [pick(rng, on_pypsa.elements(n), 2), ac.random_split(on_pypsa, n, rng)]
    try:
        result = lx.validate(n, outages, ac=True, **arguments)
    except lx.NetworkError:
        assume(False)
    assume(result.table["max_error_pu"].notna().any())
    assert result.ok, result


def test_limits_that_are_not_enforced_leave_it_unproven(host, six_bus):
    limits = pd.DataFrame([[-5, 5]], [host.label(2)], COLUMNS)
    arguments = {"contingencies": [(host.LINE, host.label(10))], "ratings": 999, "q_limits": limits}
    assert lx.screen_ac(six_bus, **arguments).verdict == "secure"
    if host.BUS == "bus":
        arguments["options"] = {"enforce_q_lims": False}
    else:
        six_bus.generators.loc["2", ["control", "q_set"]] = "PQ", 20.0
    result = lx.screen_ac(six_bus, **arguments)
    assert result.verdict == "unproven"
    assert f"{host.GENERATOR}:2 is" in messages(result, "unit_limits", decisive=True)


@pytest.mark.parametrize("alone", [False, True])
def test_a_unit_on_the_wrong_side_of_its_target_is_named(on_pandapower, alone):
    """Two gens work against each other, and both are fixed at once. Then the voltage falls below both targets."""
    lines = [(0, 1, 0.2, 999), (0, 1, 0.2, 999), (1, 2, 0.02, 999)]
    net = on_pandapower.build(cases.Case(lines, {1: 50}, [(0, 0, 999, 1), (1, 0, 9, 1), (2, 0, 9, 1)]))
    net.load["q_mvar"], net.gen["vm_pu"] = 10.0, [1.0, 1.0, 0.99]
    assert "wrong side" not in repr(lx.screen_ac(net, [], options=ENFORCED))
    net.gen.loc[1:, COLUMNS] = [[-99, 20], [-20, 99]]
    outage = [lx.Split(1, [("line", 0)])] if alone else [("line", 0)]
    result = ac.assert_agrees(on_pandapower, net, [outage], options=ENFORCED)
    below_target = 0.99 - result.buses.loc[2, "min_vm_pu"]
    expected = f"gen:2 stays at a reactive limit without case 0, though its voltage is {below_target:.2g} pu"
    assert expected in messages(result, "model", decisive=False)


def test_a_capability_curve_counts(on_pandapower):
    from pandapower.control import util

    net = on_pandapower.build(cases.SIX_BUS)
    net.load["q_mvar"] = 30.0
    net["q_capability_curve_table"] = pd.DataFrame(
        {"id_q_capability_curve": 0, "p_mw": [0.0, 200], "q_min_mvar": [-20.0, -20], "q_max_mvar": [30.0, 10]}
    )
    is_new = hasattr(util.auxiliary, "create_q_capability_characteristics_object")
    name = "q_capability_characteristic" if is_new else "q_capability_curve_characteristic"
    net.gen.loc[2, [f"id_{name}", "curve_style"]] = 0, "straightLineYValues"
    getattr(util.auxiliary, f"create_{name}s_object")(net)
    net.gen["reactive_capability_curve"] = [False, False, True]
    assert "gen:2 is" in messages(lx.screen_ac(net, [1]), "unit_limits", decisive=True)
    result = ac.assert_agrees(on_pandapower, net, [[("line", 1)]], options=ENFORCED)
    assert (result.solved_by_host, result.buses.loc[2, "min_vm_pu"] < 0.99) == (0, True)

    # A share of lost power moves the unit along its curve, and a given limit replaces the curve.
    moved = on_pandapower.clone(net)
    moved.gen.loc[2, "p_mw"] += 50
    expected = [ac.solve(on_pandapower, moved, [("gen", 1)], **ENFORCED)]
    ac.assert_agrees(on_pandapower, net, [[("gen", 1)]], expected, options=ENFORCED, balance={2: 1})
    net.gen["slack_weight"] = 1.0
    result = lx.screen_ac(net, [1], options=ENFORCED | {"distributed_slack": True})
    assert "gen:2: the capability curve is read at the set point" in messages(result, "unit_limits", decisive=True)
    wide = pd.DataFrame([[-99, 99]], [2], COLUMNS)
    assert lx.screen_ac(net, [1], q_limits=wide).buses.loc[2, "min_vm_pu"] == pytest.approx(1)


def test_each_snapshot_starts_without_limited_units(on_pypsa):
    n = on_pypsa.build(cases.SIX_BUS, ["day", "night"])
    n.generators["control"] = ["Slack", "PV", "PV"]
    n.loads_t.q_set = pd.DataFrame({"2": [70.0, 0.0]}, n.snapshots)
    limits = pd.DataFrame([[-30, 30]], ["2"], COLUMNS)
    buses = lx.screen_ac(n, ["Line:10"], q_limits=limits).buses
    assert buses.loc["2", "base_min_vm_pu"] < 0.99
    assert buses.loc["2", "base_max_vm_pu"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({1: (0, 1)}, "must be a DataFrame"),
        (pd.DataFrame({"max_q_mvar": [1]}), "with the columns min_q_mvar and max_q_mvar"),
        (pd.DataFrame([[5, -5]], ["GENERATOR:1"], COLUMNS), "5 to -5 Mvar, which is empty"),
        (pd.DataFrame([[0, "much"]], ["GENERATOR:1"], COLUMNS), "must be numbers"),
        (pd.DataFrame([[0, 1]], ["LOAD:1"], COLUMNS), "is no generator"),
        (pd.DataFrame([[0, 1]] * 2, ["GENERATOR:1"] * 2, COLUMNS), "twice"),
    ],
)
def test_bad_limits_are_named(host, limits, message):
    if isinstance(limits, pd.DataFrame):
        limits = limits.rename(lambda name: str(name).replace("GENERATOR", host.GENERATOR).replace("LOAD", host.LOAD))
    with pytest.raises(lx.InputError, match=message):
        lx.screen_ac(host.build(cases.SIX_BUS), q_limits=limits)


def test_validate_takes_them_only_in_ac(host):
    with pytest.raises(lx.InputError, match="Pass ac=True"):
        lx.validate(host.build(cases.TRIANGLE), balance="capacity")


def test_a_unit_exactly_at_its_limit_is_left_to_the_host(on_pandapower):
    """Gen 2 has its neighbour's set point and no power, so it gives exactly its lowest Mvar until gen 1 is limited."""
    lines = [(0, 1, 0.2, 999), (0, 1, 0.2, 999), (1, 2, 0.05, 999)]
    net = on_pandapower.build(cases.Case(lines, {1: 50}, [(0, 0, 999, 1), (1, 0, 9, 1), (2, 0, 9, 1)]))
    net.load["q_mvar"] = 10.0
    net.gen.loc[1:, COLUMNS] = [[-99, 12], [0, 99]]
    result = ac.assert_agrees(on_pandapower, net, [[("line", 0)]], options=ENFORCED)
    assert "1 for a unit that is exactly at a reactive limit" in repr(result)
    net.gen.loc[1, "max_q_mvar"] = 99.0
    assert ac.assert_agrees(on_pandapower, net, [[("line", 0)]], options=ENFORCED).solved_by_host == 0


def test_a_set_point_that_is_far_off_behind_a_short_line(on_pandapower):
    """The kernels start from the host's last round, in which some gens are far from their set points."""
    net = pytest.importorskip("pandapower.networks").case2848rte()
    assert ac.assert_agrees(on_pandapower, net, [[("line", 0)]], options=ENFORCED).solved_by_host == 0


def test_an_sgen_beyond_its_limits_leaves_it_unproven(on_pandapower):
    net = on_pandapower.build(cases.TRIANGLE)
    on_pandapower.pp.create_sgen(net, 2, 10, 30, max_q_mvar=5)
    assert "sgen:0 is 25.00 Mvar above" in messages(lx.screen_ac(net, ratings=999), "unit_limits", decisive=True)
    assert lx.screen_ac(net, ratings=999, options=ENFORCED).verdict == "secure"
