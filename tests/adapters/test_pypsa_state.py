"""Networks that were edited, sliced or saved after solving: the right flows, or a warning that says why not."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from support import assert_same_flows, seeds

import lodf_ext as lx
from lodf_ext.adapters.versions import version_of

pypsa = pytest.importorskip("pypsa")
QUIET = {"log_to_console": False, "solver_options": {"threads": 1}}


def needs(*version):
    return pytest.mark.skipif(version_of("pypsa") < version, reason=f"needs PyPSA {version}")


def triangle():
    """Wind at A serves the city at C, whose gas unit is the slack."""
    n = pypsa.Network()
    n.set_snapshots(range(2))
    n.add("Bus", ["A", "B", "C", "H"], v_nom=380)
    n.add("Line", ["BC", "AC"], bus0=["B", "A"], bus1="C", x=20, r=2, s_nom=700)
    n.add("Transformer", "T", bus0="A", bus1="B", x=0.1, r=0.002, s_nom=700)
    n.add("Generator", ["gas", "wind"], bus=["C", "A"], p_nom=1500, marginal_cost=[80, 0])
    n.add("Generator", "boiler", bus="H", p_nom=100, marginal_cost=50)
    n.add("Link", "pump", bus0="B", bus1="H", p_nom=50, efficiency=3)
    n.add("Load", "city", bus="C", p_set=[600, 900])
    n.add("Load", "heat", bus="H", p_set=60)
    return n


def put(table, label, column, value):
    def edit(n):
        getattr(n, table).loc[label, column] = value

    return edit


def in_time(table, column, label, values):
    def edit(n):
        getattr(n, f"{table}_t")[column][label] = values

    return edit


def reloaded(n, folder):
    n.export_to_netcdf(folder / "n.nc")
    return pypsa.Network(folder / "n.nc")


@pytest.fixture(scope="module")
def _optimised(on_pypsa):
    n = triangle()
    n.optimize(**QUIET)
    return n


@pytest.fixture
def n(on_pypsa, _optimised):
    return on_pypsa.clone(_optimised)


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda n: n.add("Generator", "new", bus="B", p_nom=500, p_set=400), "Generator:new"),
        (lambda n: n.add("Generator", "new", bus="B", p_nom=500), "Generator:new came after"),
        (lambda n: n.add("StorageUnit", "new", bus="B", p_set=[40, 0]), "StorageUnit:new"),
        (lambda n: n.add("Store", "new", bus="B", p_set=-40), "Store:new"),
        (lambda n: n.add("Link", "new", bus0="A", bus1="B", p_set=40), "Link:new"),
        (lambda n: n.add("Load", "new", bus="B", p_set=40), "p_set of Load:new changed"),
        (in_time("generators", "p_set", "wind", [100.0, 100.0]), "p_set of Generator:wind"),
        (in_time("links", "p_set", "pump", [1.0, 1.0]), "p_set of Link:pump"),
        (in_time("generators", "p_max_pu", "wind", [1, 0.2]), "Generator:wind is outside its limits"),
        (put("generators", "gas", "p_min_pu", 0.1), "Generator:gas is outside its limits"),
        (put("links", "pump", "p_nom", 5), "Link:pump is outside its limits"),
        (put("links", "pump", "efficiency", 2), "efficiency or a port of Link:pump"),
        (put("generators", "wind", "active", False), "misses the balance by up to 920"),
        (put("generators", "wind", "sign", 0.5), "misses the balance"),
        (lambda n: n.remove("Load", "city"), "misses the balance by up to 900"),
        (lambda n: n.remove("Link", "pump"), "island of bus A, H"),
        (lambda n: n.lpf(), "power flow without set points has overwritten it"),
    ],
)
def test_an_edit_that_outdates_the_dispatch_is_named(n, edit, cause):
    edit(n)
    with pytest.warns(lx.LodfWarning, match=f"{cause}.*Optimise again") as caught:
        lx.screen(n)
    assert len(caught) == 1


def test_edits_that_leave_the_dispatch_valid_give_its_flows(on_pypsa, n):
    n.transformers.loc["T", ["phase_shift", "tap_ratio"]] = 20.0, 1.1
    n.lines.loc["BC", "x"], n.lines.loc["AC", "active"] = 5.0, False
    n.generators.loc["wind", ["bus", "p_nom"]] = "B", 2000
    n.add("Line", "new", bus0="A", bus1="C", x=9)
    assert_same_flows(lx.flows(n), on_pypsa.solve(on_pypsa.with_dispatch(n)))
    assert lx.validate(n, ["Generator:boiler"]).ok


@pytest.mark.parametrize("solve", ["distributed", "losses"])
def test_a_healthy_network_gets_no_warning(on_pypsa, n, solve):
    n.add("ShuntImpedance", "shunt", bus="B", g=1e-5)
    if solve == "losses":
        n.optimize(transmission_losses=2, **QUIET)
    else:
        n = on_pypsa.with_dispatch(n)
        n.generators_t.p_set = n.generators_t.p_set.copy()
        n.generators["control"] = ["Slack", "PV", "Slack"]
        n.remove("Load", "heat")
        n.remove("Link", "pump")
        n.pf(distribute_slack=True)
    assert lx.screen(n).base == "dispatch"
    np.testing.assert_allclose(lx.flows(n, base="results")["Line"], n.lines_t.p0, atol=1e-9)


def test_a_slice_keeps_its_dispatch(n):
    whole = n.slice_network(buses=list(n.buses.index), snapshots=[1])
    assert not whole.is_solved
    result = lx.screen(whole)
    assert (result.base, result.secure) == ("dispatch", False)
    assert_same_flows(lx.flows(whole), lx.flows(n, snapshots=[1]))
    with pytest.warns(lx.LodfWarning, match="misses the balance"):
        lx.screen(n.slice_network(buses=["B", "C"]))


def test_a_slice_with_set_points_follows_them(on_pypsa, n):
    part = on_pypsa.with_dispatch(n).slice_network(buses=list(n.buses.index))
    part.generators_t.p_set["wind"] = 100.0
    assert_same_flows(lx.flows(part), on_pypsa.solve(part))


def test_neither_dispatch_nor_set_points():
    n = triangle()
    with pytest.warns(lx.LodfWarning, match=r"slack at bus C, H makes up for up to 900.0 MW. Run n.optimize"):
        lx.screen(n)
    assert not lx.flows(n, base="setpoints").to_numpy().any()
    n.generators_t.p_set["wind"] = [500, np.nan]
    with pytest.warns(lx.LodfWarning, match="slack at bus H makes up for up to 60.0 MW"):
        lx.screen(n, snapshots=[0])
    n.remove("Link", "pump")
    lx.screen(n, snapshots=[0])
    with pytest.warns(lx.LodfWarning, match="no p_set"):
        lx.screen(n)
    n.remove("Generator", "wind")
    assert lx.screen(n).secure


@needs(1, 3)
def test_chosen_and_scheduled_phase_shifts(on_pypsa, tmp_path):
    n = triangle()
    n.lines.loc["AC", "s_nom"] = 350
    n.transformers.loc["T", ["phase_shift_min", "phase_shift_max"]] = -20.0, 20.0
    n.optimize(**QUIET)
    for each in (n, reloaded(n, tmp_path)):
        np.testing.assert_allclose(lx.flows(each)["Line"], n.lines_t.p0, atol=1e-6)
    assert lx.validate(n, ["Generator:wind"]).ok
    n.transformers.loc["T", "phase_shift_min"] = 19.0
    with pytest.warns(lx.LodfWarning, match="phase_shift_opt of Transformer:T"):
        lx.flows(n)
    n.transformers.loc["T", ["phase_shift_min", "phase_shift_max"]] = 0.0
    n.transformers_t.phase_shift["T"] = [0.0, 7.0]
    fixed = on_pypsa.with_dispatch(n)
    fixed.transformers.loc["T", "phase_shift"] = 7.0
    assert_same_flows(lx.flows(n, snapshots=[1]), on_pypsa.solve(fixed).iloc[1:])
    assert lx.validate(n, ["Generator:wind"]).ok


def test_validate_does_not_share_the_adapters_phase_shifts(n, monkeypatch):
    from lodf_ext.adapters.pypsa.host import PypsaHost

    monkeypatch.setattr(PypsaHost, "shift", lambda host, source, times: np.full((3, len(times)), 0.1))
    assert not lx.validate(n, ["Generator:wind"]).ok


def test_a_line_sized_to_zero_has_that_limit(on_pypsa, tmp_path):
    n = pypsa.Network()
    n.add("Bus", ["A", "B", "C"], v_nom=380)
    n.add("Line", ["AB", "AC"], bus0="A", bus1=["B", "C"], x=20, s_nom=500)
    n.add("Line", "BC", bus0="B", bus1="C", x=20, s_nom=300, s_nom_extendable=True, capital_cost=10)
    n.add("Generator", "g", bus="A", p_nom=900, marginal_cost=1)
    n.add("Load", ["b", "c"], bus=["B", "C"], p_set=200)
    n.optimize(**QUIET)
    fixed = on_pypsa.clone(n)
    fixed.optimize.fix_optimal_capacities()
    for each in (n, fixed, n.slice_network(buses=["A", "B", "C"]), reloaded(n, tmp_path)):
        result = lx.screen(each)
        assert (result.secure, result.unrated) == (False, 0)
        found = result.violations.assign(flow_mw=result.violations["flow_mw"].abs().round(6))
        assert found[["element", "flow_mw", "limit_mw"]].to_numpy().tolist() == [["BC", 200, 0]] * 2
    assert lx.screen(n, ratings={"BC": 250}).secure
    assert lx.describe(n)["rating_mw"].tolist() == [500, 500, 0]
    n.add("Line", "late", bus0="A", bus1="B", x=20)
    assert lx.screen(n).unrated == 1


@needs(1, 1)
def test_a_modular_unit_has_only_its_running_modules():
    n = triangle()
    n.remove("Link", "pump")
    n.lines["s_nom"] = 5000.0
    n.loads_t.p_set["city"] = [600.0, 195.0]
    n.generators_t.p_max_pu["wind"] = [1, 0.1]
    n.generators.loc[["gas", "wind"], "p_nom"] = 0, 450
    modular = {"p_nom_mod": 100, "committable": True, "p_min_pu": 0.5, "stand_by_cost": 10, "p_nom_extendable": True}
    n.add("Generator", "mod", bus="B", p_nom_min=1000, marginal_cost=1, capital_cost=1, **modular)
    n.optimize(**QUIET)
    assert n.generators_t.status["mod"].round().tolist() == [2, 2]
    results = (lx.screen(n, ["Generator:wind"], balance="capacity", snapshots=[time]) for time in range(2))
    assert [result.contingencies["status"].item() for result in results] == ["unbalanced", "ok"]


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (put("lines", "AC", "x", 20.2), "does not follow from the reactances"),
        (put("transformers", "T", "phase_shift", 0.1), "does not follow from the reactances"),
        (lambda n: n.remove("Line", "BC"), "power at bus B does not balance"),
        (put("lines", "BC", "active", False), "power at bus B does not balance"),
        (put("generators", "wind", "bus", "B"), "power at bus A, B does not balance"),
        (in_time("loads", "p_set", "city", [601.0, 900.0]), "p_set of Load:city changed"),
    ],
)
def test_a_small_edit_outdates_the_results(n, edit, cause):
    edit(n)
    with pytest.warns(lx.LodfWarning, match=cause):
        lx.flows(n, base="results")


@pytest.mark.parametrize("side", [0, 1])
def test_an_edit_outdates_ac_results(side):
    n = triangle()
    n.remove("Link", "pump")
    n.generators.loc["wind", "p_set"] = 500
    n.transformers.loc["T", ["tap_ratio", "tap_side", "phase_shift", "b"]] = 1.04, side, 3.0, -0.01
    n.lines["b"] = 2e-4
    n.pf()
    np.testing.assert_allclose(lx.flows(n, base="results")["Line"], n.lines_t.p0, atol=1e-9)
    n.lines.loc["AC", "x"] = 20.4
    with pytest.warns(lx.LodfWarning, match="flow on Line:AC does not follow"):
        lx.flows(n, base="results")


@settings(max_examples=max(settings().max_examples // 3, 1))
@given(seed=seeds)
def test_fresh_results_of_random_networks_get_no_warning(on_pypsa, seed):
    n = on_pypsa.random_network(seed)
    for branch in ("Line", "Transformer"):
        n.remove(branch, on_pypsa.static(n, branch).query("not active").index)
    on_pypsa.store_results(n)
    assert_same_flows(lx.flows(n, base="results"), lx.flows(n))


def test_clustering_works_after_screen():
    n = triangle()
    n.generators["p_set"] = 0.0, 600.0, 60.0
    n.remove("Transformer", "T")
    n.add("Line", "AB", bus0="A", bus1="B", x=20, s_nom=400, carrier="AC")
    n.calculate_dependent_values()
    n.lines["length"], n.buses["x"] = 90.0, [0.0, 1, 1, 2]
    lx.screen(n)
    merged = n.cluster.spatial if hasattr(n.cluster, "spatial") else n.cluster
    clustered = merged.cluster_by_busmap(pd.Series({"A": "A", "B": "B", "C": "B", "H": "H"}))
    assert clustered.lines["n1_violations"].tolist() == [n.lines.loc[["AB", "AC"], "n1_violations"].sum()]
