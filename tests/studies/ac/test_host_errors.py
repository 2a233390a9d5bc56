"""An error of the host is no divergence: what survives is solved, or the host's reason is given."""

import numpy as np
import pandas as pd
import pytest
from support import ac, cases

import lodf_ext as lx
from lodf_ext.cli import main

DISTRIBUTED = {"distributed_slack": True}


@pytest.mark.parametrize("outage", [("line", 0), ("ext_grid", 0), ("bus", 0)])
def test_a_distributed_slack_outlives_its_reference(on_pandapower, outage):
    net = pytest.importorskip("pandapower.networks").case9()
    net.gen["slack_weight"] = [1.0, 3.0]
    result = lx.screen_ac(net, [outage], options=DISTRIBUTED)
    net.gen.loc[0, "slack"] = True
    vm, _ = ac.solve(on_pandapower, net, [outage, ("ext_grid", 0)], **DISTRIBUTED)
    np.testing.assert_allclose(result.buses["min_vm_pu"], vm, atol=ac.EXACT_PU)
    assert result.contingencies["lost_load_mw"].tolist() == [0]


def test_a_slack_that_is_left_alone(on_pandapower):
    net = on_pandapower.build(cases.Case([(0, 1, 0.1, 99)], {0: 30, 1: 10}, [(0, 0, 99, 1)]))
    net.gen["slack_weight"] = 1.0
    row = lx.screen_ac(net, options=DISTRIBUTED).contingencies.iloc[0]
    assert (row["status"], row["lost_load_mw"], row["min_vm_pu"]) == ("islanding", 10, 1)


@pytest.mark.parametrize("controlled", [[[0, 1]], [[0], [1]]])
def test_a_controller_on_a_feeder_that_trips(on_pandapower, controlled):
    der = pytest.importorskip("pandapower.control.controller.DERController")

    def feeders(groups):
        net = on_pandapower.build(cases.Case([(0, 1, 0.3, 99), (0, 2, 0.3, 99)], {1: 10, 2: 30}, [(0, 0, 99, 1)]))
        net.load["q_mvar"] = 20.0
        on_pandapower.pp.create_sgens(net, [1, 2], 5, sn_mva=20)
        for group in groups:
            curve = {"vm_points_pu": (0, 0.93, 0.97, 1.03, 1.07), "q_points_pu": (0.4, 0.4, 0, 0, -0.4)}
            der.DERController(net, group, q_model=der.QModelQVCurve(curve))
        return net

    vm, _ = ac.solve(on_pandapower, feeders([[1]]), [("line", 0)], run_control=True)
    assert vm[2] > ac.solve(on_pandapower, feeders([]), [("line", 0)])[0][2] + 0.005
    result = lx.screen_ac(feeders(controlled), [0], options={"run_control": True})
    np.testing.assert_allclose(result.buses["min_vm_pu"], vm, atol=ac.EXACT_PU)


def test_the_hosts_reason_is_given(on_pandapower, tmp_path, capsys):
    """runpp distributes the slack in one island only."""
    net = on_pandapower.build(cases.Case([(0, 1, 0.1, 99), (1, 2, 0.1, 99), (2, 3, 0.1, 99)], {1: 9}, [(0, 0, 99, 1)]))
    on_pandapower.pp.create_ext_grid(net, 3, slack_weight=1.0)
    net.gen["slack_weight"] = 1.0
    on_pandapower.pp.set_user_pf_options(net, distributed_slack=True)
    with pytest.raises(NotImplementedError) as raised:
        ac.solve(on_pandapower, net, [("line", 1)])
    result = lx.screen_ac(net, [1])
    assert (result.contingencies["status"].tolist(), result.verdict, result.secure) == (
        ["host_failed"],
        "unproven",
        False,
    )
    assert str(raised.value) in result.caveats.query("kind == 'unsolved'")["message"].iloc[0]
    assert lx.validate(net, [1], ac=True).table["status"].tolist() == ["host_failed"]
    on_pandapower.pp.to_json(net, path := str(tmp_path / "net.json"))
    assert main(["screen", path, "--ac", "--out", str(tmp_path / "found.csv")]) in (1, 2)
    assert "host_failed" in pd.read_csv(tmp_path / "found.csv")["kind"].tolist()


@pytest.mark.parametrize("by", ["bus", "generator"])
@pytest.mark.parametrize("outage", [("Line", "5"), ("Line", "4"), ("Generator", "g2")])
def test_slack_weights_for_what_is_gone(on_pypsa, by, outage):
    n = on_pypsa.build(cases.SPUR._replace(generators=cases.SPUR.generators[:3]))
    n.generators.index = "g" + n.generators.index
    n.generators["p_set"] = [10.0, 20, 10]
    weights = pd.Series([1.0, 2, 3], n.generators.index if by == "generator" else ["0", "2", "3"]).rename_axis("name")
    left = weights.drop(outage[1], errors="ignore") if by == "generator" else weights.copy()
    if by == "bus":
        weights["5"] = 0.0
    vm, _ = ac.solve(on_pypsa, n, [outage], distribute_slack=True, slack_weights={"0": left})
    result = lx.screen_ac(n, [outage], options={"distribute_slack": True, "slack_weights": {"0": weights}})
    np.testing.assert_allclose(result.buses["min_vm_pu"], vm, atol=ac.EXACT_PU)


@pytest.mark.parametrize(
    ("component", "columns"),
    [("Generator", {"control": "PV", "active": False}), ("Generator", {"control": "PV", "build_year": 2040}),
     ("ShuntImpedance", {"b": 0.003, "active": False})],
)  # fmt: skip
def test_what_is_not_there_holds_no_voltage(on_pypsa, component, columns):
    n = on_pypsa.build(cases.Case([(0, 1, 0.25, 200)] * 2, {1: 80}, [(0, 80, 500, 1)]))
    n.loads["q_set"] = 35.0
    vm, _ = ac.solve(on_pypsa, n, [("Line", "0")])
    n.set_snapshots(pd.MultiIndex.from_product([[2030, 2040], [0]]))
    n.investment_periods = [2030, 2040]
    n.add(component, "later", bus="1", **columns)
    result = lx.screen_ac(n, [0], snapshots=[(2030, 0)], min_vm_pu=0.9)
    np.testing.assert_allclose(result.buses["min_vm_pu"], vm, atol=ac.EXACT_PU)
    assert result.verdict == "insecure"


@pytest.mark.parametrize("step", [0, 1])
def test_a_shunt_with_a_table(on_pandapower, step):
    net = on_pandapower.build(cases.Case([(0, 1, 0.25, 200)], {1: 80}, [(0, 0, 500, 1)]))
    on_pandapower.pp.create_shunt(net, 1, -1, step=step, max_step=1, vn_kv=105)
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": [0, 1], "q_mvar": [-30.0, -40], "p_mw": 0.5}
    )
    net.shunt["step_dependency_table"], net.shunt["id_characteristic_table"] = True, pd.array([0], dtype="Int64")
    assert ac.assert_agrees(on_pandapower, net, [[("shunt", 0)]]).solved_by_host == 0


def test_run_control_has_no_effect_among_the_nets_own_options(on_pandapower):
    from pandapower.control import DiscreteTapControl

    net = on_pandapower.build(cases.Case([(0, 1, 0.25, 200)] * 2, {}, [(0, 0, 500, 1)]))
    low = on_pandapower.pp.create_bus(net, 20)
    on_pandapower.pp.create_load(net, low, 60, 25)
    on_pandapower.pp.create_transformer_from_parameters(
        net, 1, low, 120, 100, 20, 0.3, 10, 0, 0, tap_side="hv", tap_neutral=0, tap_min=-9, tap_max=9, tap_pos=0,
        tap_step_percent=1.5, tap_changer_type="Ratio",
    )  # fmt: skip
    DiscreteTapControl(net, 0, 0.98, 1.02)
    on_pandapower.pp.set_user_pf_options(net, run_control=True)
    result = ac.assert_agrees(on_pandapower, net, [[("line", 0)]])
    assert result.buses["min_vm_pu"][low] < 0.95
    assert "Controllers do not act" in repr(result)
