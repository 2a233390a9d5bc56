"""PyPSA's load-shedding generators are no reserve, move only when named or as a last resort, and are called that."""

import numpy as np
import pandas as pd
import pytest
from support import cases

import lodf_ext as lx

# Wind, coal and gas on a triangle, with the load at the gas plant.
TRIANGLE = cases.Case(
    [(0, 1, 0.1, 700), (1, 2, 0.1, 700), (0, 2, 0.1, 700)],
    {2: 1000},
    [(0, 0, 1500, 0), (1, 0, 400, 40), (2, 0, 400, 80)],
)
# Only 100 MW of gas, so that 200 MW must be shed while a line is out.
SHORT = TRIANGLE._replace(generators=[(0, 0, 1500, 0), (1, 0, 400, 40), (2, 0, 100, 80)])
PLANTS = ["0", "1", "2"]


@pytest.fixture(params=["add_load_shedding", "PyPSA-Eur in MW", "eTraGo"])
def with_shedding(request, on_pypsa):
    def build(case):
        n = on_pypsa.build(case)
        if request.param == "add_load_shedding":
            n.optimize.add_load_shedding()
        else:
            carrier = "load shedding" if request.param == "eTraGo" else "load"
            n.add("Carrier", carrier)
            n.add("Generator", n.buses.index, " load", bus=n.buses.index, carrier=carrier, p_nom=1e9, marginal_cost=1e5)
        return n

    return build


def optimised(n):
    n.optimize()
    return n


def shed_mw(n):
    shedding = n.generators.index.difference(PLANTS)
    return (n.generators_t.p[shedding] * n.generators.sign[shedding]).to_numpy().sum()


def shedding_caveats(result):
    table = result.caveats
    return table[table["kind"] == "load_shedding"]


def test_results_are_those_of_the_grid_without_them(on_pypsa, with_shedding):
    found = []
    for build in (with_shedding, on_pypsa.build):
        corrective = lx.secure_dispatch(build(TRIANGLE), corrective=100)
        n = optimised(build(TRIANGLE))
        remedy = lx.remedies(n, "Line:2", kinds="redispatch")
        with pytest.warns(lx.LodfWarning, match="lack room for 200.000 MW"):
            flows = lx.flows(n, "Generator:0", balance="capacity").iloc[0]
        redispatch = lx.secure_dispatch(n, redispatch=1)
        assert corrective.verdict == redispatch.verdict == "secure"
        moves = [result.actions.set_index("element")["change_mw"] for result in (remedy, redispatch)]
        found.append(pd.concat([pd.Series([corrective.objective]), flows.droplevel(0), *moves]))
    pd.testing.assert_series_equal(*found, atol=1e-5)


def test_shed_load_is_no_reserve(with_shedding):
    """Coal and gas can make up for 800 MW of wind, so the other 200 MW of load have to be shed beforehand."""
    n = with_shedding(TRIANGLE)
    result = lx.secure_dispatch(n, {"Generator": PLANTS}, balance="capacity")
    assert shed_mw(n) == pytest.approx(200)
    assert (result.verdict, result.secure) == ("insecure", False)
    assert "it sheds up to 200.00 MW of load" in repr(result)
    assert shedding_caveats(lx.screen(n))["decisive"].item()

    screened = lx.screen(optimised(with_shedding(TRIANGLE)), ["Generator:0"], balance="capacity")
    assert screened.contingencies["status"].tolist() == ["unbalanced"]


def test_a_weight_does_not_make_it_reserve(with_shedding):
    n = optimised(with_shedding(TRIANGLE._replace(loads={2: 600})))
    with pytest.warns(lx.LodfWarning, match="takes no share of a loss"):
        flows = lx.flows(n, "Generator:0", balance=n.generators.p_nom)
    np.testing.assert_allclose(flows, lx.flows(n, "Generator:0", balance="capacity"))


def test_a_blackout_is_not_hidden(with_shedding):
    """Without the plants, lpf makes a load-shedding generator the slack."""
    result = lx.screen(optimised(with_shedding(TRIANGLE)), {"all": [("Generator", name) for name in PLANTS]})
    assert result.contingencies["lost_load_mw"].item() == pytest.approx(1000)
    assert not result.secure


def test_a_remedy_sheds_only_what_plants_cannot_cure(on_pypsa, with_shedding):
    result = lx.remedies(optimised(with_shedding(SHORT)), "Line:2", kinds="redispatch")
    assert result.table["kind"].tolist() == ["redispatch+shed", "redispatch"]
    assert result.table["action"][0] == "redispatch 100.00 MW and shed 200.00 MW of load"
    np.testing.assert_allclose(result.table["shed_mw"], [200, 0])
    assert result.actions.query("kind == 'shed'")["change_mw"].tolist() == pytest.approx([200])
    assert "the best remedy sheds 200.00 MW of load" in shedding_caveats(result)["message"].item()
    after = on_pypsa.solve(result.apply(0), [("Line", "2")])
    assert after.abs().max(axis=None) == pytest.approx(700)


def test_any_cure_without_shedding_ranks_first(on_pypsa, with_shedding):
    n = with_shedding(SHORT)
    spare = on_pypsa.add_line(n, 0, 2, 10, 700)[1]
    n.lines.loc[spare, "active"] = False
    n.generators.loc[PLANTS, "p_set"] = [1000.0, 0.0, 0.0]
    table = lx.remedies(n, "Line:2", kinds=["close", "redispatch"]).table
    assert table["kind"].tolist()[:2] == ["close", "redispatch+shed"]


def test_no_more_is_shed_than_the_bus_draws(with_shedding):
    """Bus 1 has no load, so shedding there would be generation from nothing."""
    weak = cases.Case([(0, 1, 0.1, 100), (1, 2, 0.1, 700)], {2: 300}, [(0, 300, 1500, 0)])
    n = with_shedding(weak)
    n.generators.loc[n.generators.bus == "1", "marginal_cost"] /= 2
    remedy = lx.remedies(n, kinds="redispatch")
    dispatch = lx.secure_dispatch(n, ratings={"0": 100}, redispatch=1, contingencies=[])
    for shed in (remedy.actions.query("kind == 'shed'"), dispatch.actions.query("shed_mw > 0")):
        assert n.generators.bus[shed["element"]].tolist() == ["2"]
        assert shed["change_mw"].tolist() == pytest.approx([200])
    assert dispatch.verdict == "insecure"


def test_named_shedding_is_a_corrective_move_in_mw(with_shedding):
    n = with_shedding(SHORT)
    at_load = n.generators.index[n.generators.bus == "2"].difference(PLANTS).item()
    result = lx.secure_dispatch(n, ["Line:2"], corrective={"0": 500, "2": 500, at_load: 500})
    assert result.objective == pytest.approx(0, abs=1e-6)
    assert result.actions.set_index("element")["change_mw"].to_dict() == pytest.approx(
        {"0": -300, "2": 100, at_load: 200}
    )
    assert result.actions["shed_mw"].sum() == pytest.approx(200)
    assert "shed up to 200.00 MW of load" in shedding_caveats(result)["message"].item()
    assert (result.verdict, result.secure) == ("unproven", True)


def test_a_flexible_load_with_that_carrier_is_no_shedding(on_pypsa):
    n = on_pypsa.build(SHORT)
    n.add("Carrier", "load")
    n.add("Generator", "flexible", bus="2", carrier="load", p_nom=300, p_min_pu=-1, marginal_cost=100)
    assert shedding_caveats(lx.secure_dispatch(n)).empty


def two_circuits(*, shedding_is_slack=False, rating_mw=60, wind_mw=100, gas_mw=0, town_mw=100, **shedding):
    """Wind at A feeds a town at B, which has 10 MW of gas and a load-shedding generator."""
    import pypsa

    n = pypsa.Network()
    n.add("Bus", ["A", "B"], v_nom=380)
    n.add("Line", ["north", "south"], bus0="A", bus1="B", x=1, s_nom=rating_mw)
    n.add("Generator", ["wind", "gas"], bus=["A", "B"], p_nom=[100, 10], marginal_cost=[0, 50], p_set=[wind_mw, gas_mw])
    shedding = {"bus": "B", "carrier": "load", "p_nom": 1e9, "marginal_cost": 1e4} | shedding
    n.add("Generator", "shed", control="Slack" if shedding_is_slack else "PQ", **shedding)
    n.add("Load", "town", bus="B", p_set=town_mw)
    return n


def with_works_at_own_bus(n):
    """Move the load-shedding generator to a bus with a load of 20 MW."""
    n.add("Bus", "C", v_nom=380)
    n.add("Line", ["c1", "c2"], bus0="B", bus1="C", x=1, s_nom=500)
    n.add("Load", "works", bus="C", p_set=20)
    n.generators.loc["shed", "bus"] = "C"
    return n


def without_set_points(n):
    n.generators["p_set"] = np.nan
    return n


@pytest.mark.usefixtures("on_pypsa")
@pytest.mark.parametrize(("sign", "p_set"), [(1.0, 0.0), (1e-3, 0.0), (1e-3, 400.0)])
def test_a_slack_that_sheds_load_is_reported_in_mw_also_in_ac(sign, p_set):
    n = two_circuits(shedding_is_slack=True, rating_mw=200, wind_mw=99.1, sign=sign, p_set=p_set)
    for result in (lx.screen(n), lx.screen_ac(n, min_vm_pu=0.9, max_vm_pu=1.1)):
        assert result.verdict == "unproven"
        assert "sheds up to 0.90 MW" in shedding_caveats(result)["message"].item()


@pytest.mark.usefixtures("on_pypsa")
@pytest.mark.parametrize(("rating_mw", "status"), [(60, "relieved"), (200, "no_overload")])
def test_remedies_say_what_the_slack_sheds(rating_mw, status):
    n = two_circuits(shedding_is_slack=True, rating_mw=rating_mw, wind_mw=90, gas_mw=10)
    n.add("Generator", "reserve", bus="B", p_nom=100, p_set=0)
    result = lx.remedies(n, ["north", "Generator:gas"], kinds="redispatch")

    changed = result.apply(0) if len(result.table) else n
    changed.remove("Line", "north")
    changed.remove("Generator", "gas")
    changed.lpf()
    assert result.status == status
    assert changed.generators_t.p["shed"].item() == pytest.approx(10)
    assert "sheds up to 10.00 MW" in shedding_caveats(result)["message"].item()


@pytest.mark.usefixtures("on_pypsa")
def test_load_that_has_gone_out_cannot_be_shed():
    n = with_works_at_own_bus(two_circuits(town_mw=80))
    n.generators.loc["gas", "p_nom"] = 0
    outage = ["Line:north", "Load:works"]
    remedy = lx.remedies(n, outage, kinds="redispatch")
    assert (remedy.status, remedy.before["overload_mw"]) == ("no_remedy", pytest.approx(20))

    moves = {"wind": 100, "shed": 100}
    dispatch = lx.secure_dispatch(without_set_points(n), [outage], balance="host", corrective=moves)
    assert dispatch.verdict == "insecure"
    assert not dispatch.actions["shed_mw"].any()


@pytest.mark.usefixtures("on_pypsa")
def test_two_at_one_bus_share_its_load_and_the_cheaper_goes_first():
    n = with_works_at_own_bus(two_circuits(town_mw=80))
    n.add("Generator", "cheaper", bus="C", carrier="load", p_nom=15, marginal_cost=5e3)
    remedy = lx.remedies(n, "north", kinds="redispatch")
    best = remedy.actions.query("position == 0 and kind == 'shed'")
    assert dict(zip(best["element"], best["change_mw"], strict=True)) == pytest.approx({"cheaper": 15, "shed": 5})
    assert remedy.table["overload_mw"][0] == pytest.approx(10)

    assert lx.secure_dispatch(n, ["north"], redispatch=1).status == "infeasible"


@pytest.mark.usefixtures("on_pypsa")
def test_an_extendable_one_is_not_held_to_its_last_optimum():
    n = optimised(without_set_points(two_circuits(p_nom=0, p_nom_extendable=True, sign=1e-3, marginal_cost=10)))
    remedy = lx.remedies(n, "north", kinds="redispatch")
    assert remedy.table["shed_mw"][0] == pytest.approx(30)
    assert "stale" not in lx.screen(remedy.apply(0)).caveats["kind"].tolist()

    assert lx.secure_dispatch(n, redispatch=1).actions["shed_mw"].sum() == pytest.approx(30)
