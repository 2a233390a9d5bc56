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
