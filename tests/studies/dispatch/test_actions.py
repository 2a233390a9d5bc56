"""balance, corrective and redispatch on grids small enough to work out by hand."""

import numpy as np
import pandas as pd
import pytest
from support import cases

import lodf_ext as lx

# Either line alone carries 60 MW. Generator 0 is the slack.
TWO_AREAS = cases.Case(
    [(0, 1, 0.1, 60), (0, 1, 0.1, 60)], {1: 100}, [(0, 0, 200, 10), (1, 0, 100, 50), (1, 0, 100, 70)]
)


def moves(result, contingency):
    own = result.actions[result.actions["contingency"] == contingency]
    return {int(row.element): round(row.change_mw, 6) for row in own.itertuples()}


def test_a_lost_link(on_pypsa):
    n = on_pypsa.build(cases.Case([(0, 1, 0.1, 500)], {1: 900}, [(0, 0, 1000, 1), (1, 0, 1000, 80)]))
    n.add("Link", "dc", bus0="0", bus1="1", p_nom=400)
    assert lx.secure_dispatch(n, ["Link:dc"], balance="host").objective == pytest.approx(32_500)


def test_headroom_is_kept_or_named(on_pandapower):
    host = on_pandapower
    case = TWO_AREAS._replace(generators=[(0, 0, 200, 10), (1, 0, 110, 5), (1, 0, 100, 70)])
    lost, weights = [(host.GENERATOR, 0)], {host.label(1): 1, host.label(2): 1}
    # Generator 1 is cheapest and serves all, so nothing is lost with generator 0.
    assert lx.secure_dispatch(host.build(case), lost, balance=weights).objective == pytest.approx(500)
    short = case._replace(generators=[(0, 0, 200, 10), (1, 0, 20, 5), (1, 0, 30, 70)])
    result = lx.secure_dispatch(host.build(short), lost, balance=weights)
    assert result.status == "infeasible"
    assert "headroom" in result.message
    assert f"without {host.GENERATOR}:0" in result.message


def test_a_unit_without_a_range_takes_no_share(on_pypsa):
    n = on_pypsa.build(TWO_AREAS, range(2))
    n.add("Generator", "solar", bus="0", p_nom=300, p_max_pu=[0.0, 0.5])
    listed = ["Generator:0", "Generator:1", "Line:0"]
    assert lx.secure_dispatch(n, listed, balance="capacity").secure
    assert (lx.screen(n, listed, balance="capacity").contingencies[["status", "violations"]] == ["ok", 0]).all(
        axis=None
    )
    n.generators.loc["solar", "p_nom_extendable"] = True
    with pytest.raises(lx.UnsupportedError, match=r"Generator:solar.*Give weights"):
        lx.secure_dispatch(n, listed, balance="capacity")


def test_corrective_moves_are_the_fewest(on_pandapower):
    host = on_pandapower
    net = host.build(TWO_AREAS)
    result = lx.secure_dispatch(net, corrective={host.label(0): 500, host.label(2): 500})
    assert (result.objective, result.rounds["rows_added"].sum()) == (pytest.approx(1000), 0)
    assert moves(result, f"{host.LINE}:0") == moves(result, f"{host.LINE}:1") == {0: -40, 2: 40}
    assert result.actions.columns[:4].tolist() == ["contingency", "element_type", "element", "change_mw"]
    assert len(host.attached(net, "actions")) == 4
    assert "Units move after 2 contingencies" in repr(result)
    lx.detach(net)
    assert host.attached(net, "actions") is None


def test_corrective_with_a_penalty_and_single_circuits(on_pandapower):
    net = on_pandapower.build(cases.Case([(0, 1, 0.1, 60)], {1: 100}, [(0, 0, 200, 10), (1, 0, 30, 50)]))
    net.line["parallel"] = 2
    options = {"corrective": 25, "single_circuit": True}
    assert lx.secure_dispatch(net, **options).status == "infeasible"
    result = lx.secure_dispatch(net, penalty=1000, **options)
    assert (result.status, result.objective) == ("overloaded", pytest.approx(950 + 250 + 10 * 1000))
    assert result.violations["flow_mw"].tolist() == pytest.approx([70])
    assert moves(result, "line:0") == {0: -25, 1: 25}


def test_storage_and_links_move_in_their_own_sign(on_pandapower):
    net = on_pandapower.build(TWO_AREAS._replace(generators=TWO_AREAS.generators[:1]))
    pp = on_pandapower.pp
    pp.create_poly_cost(
        net, pp.create_storage(net, 1, 0, 9, controllable=True, min_p_mw=-15, max_p_mw=0), "storage", -90
    )
    pp.create_poly_cost(net, pp.create_dcline(net, 0, 1, 1, 4, 0, 1, 1, max_p_mw=26.05), "dcline", 1)
    result = lx.secure_dispatch(net, [0], corrective=50)
    assert result.objective == pytest.approx(1000)
    fixed = on_pandapower.with_dispatch(net)
    fixed.dcline["p_mw"] = net.res_dcline.p_from_mw
    for row in result.actions.itertuples():
        fixed[row.element_type].loc[row.element, "p_mw"] += row.change_mw
    assert set(result.actions["element_type"]) == {"gen", "storage", "dcline"}
    fixed.line.loc[0, "in_service"] = False
    pp.rundcpp(fixed, numba=False)
    assert (fixed.res_line.p_from_mw[1], fixed.res_gen.p_mw[0]) == pytest.approx((60, fixed.gen.p_mw[0]))


def test_corrective_moves_respect_commitment_and_storage(on_pypsa):
    n = on_pypsa.build(TWO_AREAS._replace(generators=TWO_AREAS.generators[:2]))
    n.generators.loc["1", ["committable", "p_min_pu", "stand_by_cost"]] = True, 0.05, 7.0
    n.add("StorageUnit", "battery", bus="1", p_nom=10)
    result = lx.secure_dispatch(n, [0], corrective=100)
    assert result.objective == pytest.approx(95 * 10 + 5 * 50 + 7)
    assert result.actions["change_mw"].abs().sum() == pytest.approx(70)
    assert result.rounds["relaxed"].any()
    assert not result.rounds["relaxed"].iloc[-1]


def test_links_between_islands_and_a_split(on_pypsa):
    """Island 0-1 feeds island 2-3 through two links, each of which delivers 90%."""
    lines = [(0, 1, 0.1, 500), (2, 3, 0.1, 40), (2, 3, 0.1, 40)]
    n = on_pypsa.build(cases.Case(lines, {3: 90}, [(0, 0, 200, 10), (3, 0, 100, 50)]))
    n.add("Link", ["a", "b"], bus0="1", bus1=["2", "3"], p_nom=[200, 20], efficiency=0.9)
    listed = {"link": "Link:a", "split": lx.Split("3", ["Line:1"])}
    result = lx.secure_dispatch(n, listed, balance="capacity", corrective={"Link:a": 10, "0": 10, "1": 10})
    assert result.objective == pytest.approx(10 * (49 + 18) / 0.9 + 50 * 23)
    assert result.actions["contingency"].tolist() == ["split"] * 3
    assert result.actions["change_mw"].tolist() == pytest.approx([-10, 9, -10])


def test_redispatch_from_set_points_and_from_a_schedule(host):
    net = host.build(TWO_AREAS._replace(generators=[(0, 0, 200, 10), (1, 5, 100, 50), (1, 20, 100, 70)]))
    prices = {host.label(0): 1, host.label(2): 3}
    result = lx.secure_dispatch(net, redispatch=prices)
    assert (result.objective, moves(result, "base")) == (pytest.approx(60), {0: -15, 2: 15})
    np.testing.assert_allclose(np.ravel(result.schedule), [60, 5, 35])
    assert lx.screen(net, base="results" if host.LINE == "line" else "auto").secure
    schedule = {host.GENERATOR: pd.Series([90.0, 10, 0], map(host.label, range(3)))}
    if host.LINE == "Line":
        net.generators["p_set"] = np.nan
    result = lx.secure_dispatch(net, redispatch={"up": prices, "down": 2}, schedule=schedule)
    assert (result.objective, moves(result, "base")) == (pytest.approx(150), {0: -30, 2: 30})


def test_redispatch_builds_nothing_and_counts_hours(on_pypsa):
    n = on_pypsa.build(TWO_AREAS, range(2))
    n.snapshot_weightings["objective"] = [1.0, 3.0]
    n.lines[["s_nom_extendable", "capital_cost"]] = True, 1.0
    with pytest.raises(lx.InputError, match="needs a dispatch to start from"):
        lx.secure_dispatch(n, redispatch=1)
    n.optimize(log_to_console=False)
    result = lx.secure_dispatch(n, redispatch=2)
    assert result.objective == pytest.approx(2 * 100 * 4)
    np.testing.assert_allclose(n.lines.s_nom_opt, 50)
    assert result.actions.groupby("snapshot")["change_mw"].min().tolist() == pytest.approx([-50, -50])
    assert n.generators.marginal_cost.tolist() == [10, 50, 70]


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"corrective": -1}, "0 MW or more"),
        ({"corrective": "all"}, "must be a number"),
        ({"corrective": np.nan}, "must be a number"),
        ({"corrective": {"line:0": 5}}, "line:0, which is no unit"),
        ({"corrective": {"load:0": 5}}, "load:0, which cannot be dispatched"),
        ({"corrective": {0: 5, "gen:0": 6}}, "gen:0 twice"),
        ({"corrective": {0: np.nan}}, "NaN for gen:0"),
        ({"redispatch": -1}, "would earn money"),
        ({"redispatch": np.inf}, "infinite"),
        ({"redispatch": {}}, "prices no unit"),
        ({"redispatch": pd.DataFrame({0: [1.0]})}, "schedule="),
        ({"schedule": {0: 5}}, "redispatch=1"),
        ({"balance": "everyone"}, "balance must be"),
    ],
)
def test_bad_arguments(on_pandapower, options, complaint):
    net = on_pandapower.build(TWO_AREAS)
    with pytest.raises(lx.InputError, match=complaint):
        lx.secure_dispatch(net, **options)
    on_pandapower.assert_unchanged(net, on_pandapower.build(TWO_AREAS))
