"""What only PyPSA has: an optimised dispatch, snapshots, and slacks that move."""

import pandas as pd
import pytest
from support import ac, cases

import lodf_ext as lx

pytest.importorskip("pypsa")


def test_it_starts_from_the_optimised_dispatch_of_each_snapshot(on_pypsa):
    n = on_pypsa.build(cases.SIX_BUS, ["day", "night"])
    n.generators["p_set"] = float("nan")
    n.loads_t.p_set = pd.DataFrame({"0": [70.0, 20.0]}, n.snapshots)
    n.optimize(log_to_console=False)
    result = lx.screen_ac(n, [("Line", "4")], min_vm_pu=1.5, margin=0)
    assert (result.base, set(result.voltage_violations["snapshot"])) == ("dispatch", {"day", "night"})
    fixed = on_pypsa.with_dispatch(n)
    fixed.set_snapshots(["night"])
    vm, _ = ac.solve(on_pypsa, fixed, [("Line", "4")])
    ours = result.voltage_violations.query("snapshot == 'night' and contingency != 'base'").set_index("bus")["vm_pu"]
    assert len(ours) > 1
    assert ours.tolist() == pytest.approx(vm[ours.index].tolist(), abs=ac.EXACT_PU)


def test_an_island_without_a_generator_is_dead_and_a_lost_slack_moves(on_pypsa):
    n = on_pypsa.build(cases.SPUR._replace(generators=cases.SPUR.generators[:3]))
    result = ac.assert_agrees(on_pypsa, n, [[("Line", "4")], [("Generator", "0")]])
    assert result.solved_by_host == 0
    assert result.contingencies.loc["case 0", ["status", "lost_load_mw"]].tolist() == ["islanding", 35]
    n.remove("Line", "4")
    with pytest.raises(lx.NetworkError, match="needs a Generator"):
        lx.screen_ac(n)


def test_direct_current_branches_are_refused(on_pypsa):
    with pytest.raises(lx.UnsupportedError, match="Line:dc 0"):
        lx.screen_ac(on_pypsa.random_network(0))


DISTRIBUTED = {"distribute_slack": True}


def triangle(*generators):
    """Each generator is its name, its bus and its attributes."""
    n = pytest.importorskip("pypsa").Network()
    n.add("Bus", list("ABC"), v_nom=220)
    n.add("Line", ["AB", "BC", "AC"], bus0=list("ABA"), bus1=list("BCC"), x=20, r=2, s_nom=500)
    n.add("Load", "c", bus="C", p_set=150, q_set=50)
    for name, bus, attributes in generators:
        n.add("Generator", name, bus=bus, **{"p_nom": 300, "control": "PV"} | attributes)
    return n


def decisive(result):
    return " ".join(result.caveats.query("decisive")["message"])


@pytest.mark.parametrize("outage", ["Generator:b", lx.Split("B", ["Generator:b"])], ids=["out", "split off"])
def test_a_slack_weight_at_a_bus_without_a_generator_is_not_secure(outage):
    n = triangle(("a", "A", {"p_set": 50}), ("b", "B", {"p_set": 100}))
    options = DISTRIBUTED | {"slack_weights": {"A": 1, "B": 9}}
    assert lx.screen_ac(n, ["Line:AB", "Bus:B"], options=options).verdict == "secure"
    assert "has no generator without it" in decisive(lx.screen_ac(n, {"it": outage}, options=options))
    options["slack_weights"]["C"] = 1
    assert "has no generator in the intact grid" in decisive(lx.screen_ac(n, options=options))


def test_a_load_shedding_generator_holds_no_voltage_as_the_slack():
    shedding = {"carrier": "load", "marginal_cost": 1e4, "control": "PQ"}
    n = triangle(("a", "A", {"control": "Slack"}), ("C load shedding", "C", shedding), ("b", "B", {"p_min_pu": 0.2}))
    n.optimize(log_to_console=False)
    assert lx.screen_ac(n, ["Line:AB"], options=DISTRIBUTED).verdict == "secure"
    assert "Generator:C load shedding is" in decisive(lx.screen_ac(n, ["Generator:a"], options=DISTRIBUTED))


def test_a_slack_that_is_switched_off_holds_no_voltage():
    committable = {"committable": True, "p_min_pu": 0.3, "marginal_cost": 99, "control": "Slack"}
    n = triangle(("a", "C", committable), ("b", "B", {"marginal_cost": 1}))
    n.optimize(log_to_console=False)
    assert "It is switched off" in decisive(lx.screen_ac(n, ["Line:BC"], options=DISTRIBUTED))


@pytest.mark.parametrize("form", [dict, pd.Series, lambda weights: {"0": weights}])
def test_slack_weights_may_name_an_inactive_generator_and_leave_one_out(on_pypsa, form):
    n = triangle(("a", "A", {"p_set": 50}), ("b", "B", {"p_set": 60}), ("c", "C", {"active": False}))
    result = lx.screen_ac(n, ["Line:AB"], options=DISTRIBUTED | {"slack_weights": form({"b": 1, "c": 5})})
    weights = {"0": pd.Series({"a": 0.0, "b": 1}).rename_axis("name")}
    _, loading = ac.solve(on_pypsa, n, [("Line", "AB")], slack_weights=weights, **DISTRIBUTED)
    assert result.branches.loc[("Line", "BC"), "max_loading_percent"] == pytest.approx(loading["Line", "BC"])


@pytest.mark.parametrize(
    ("weights", "message"),
    [({"a": 0}, "all zero"), ({"a": 1, "z": 1}, "z is no generator"), ({"a": 1, "b": "x"}, "numbers")],
)
def test_bad_slack_weights_are_named(weights, message):
    with pytest.raises(lx.InputError, match=message):
        lx.screen_ac(triangle(("a", "A", {})), options=DISTRIBUTED | {"slack_weights": weights})
