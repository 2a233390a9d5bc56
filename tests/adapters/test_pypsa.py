"""What is particular to PyPSA."""

import gc
import pickle
import weakref

import numpy as np
import pandas as pd
import pytest
from support import assert_same_flows, cases

import lodf_ext as lx
from lodf_ext.adapters.versions import version_of

pypsa = pytest.importorskip("pypsa")


@pytest.fixture
def market(on_pypsa):
    n = on_pypsa.build(cases.SIX_BUS, range(3))
    n.loads_t.p_set["0"] = [50.0, 70.0, 90.0]
    return n


def test_an_optimised_dispatch_is_the_default_base(on_pypsa, market):
    market.generators["p_set"] = np.nan
    unsolved = on_pypsa.solve(market, [("Line", "1")])
    market.optimize(log_to_console=False)
    after = lx.flows(market, ["1"])
    assert after.attrs["base"] == "dispatch"
    assert_same_flows(after, on_pypsa.solve(on_pypsa.with_dispatch(market), [("Line", "1")]))
    assert_same_flows(lx.flows(market, ["1"], base="results"), after)
    assert_same_flows(lx.flows(market, ["1"], base="setpoints"), unsolved)
    assert lx.validate(market, ["1", "Generator:2"]).ok


def test_a_stale_or_partial_dispatch_is_noticed(market):
    market.generators["p_set"] = np.nan
    market.optimize([0, 1], log_to_console=False)
    with pytest.raises(lx.InputError, match="Snapshot 2 has no optimised dispatch"):
        lx.screen(market)
    market.loads_t.p_set["0"] += 5
    with pytest.warns(lx.LodfWarning, match="p_set of Load:0 changed"):
        lx.screen(market, snapshots=[0, 1])


def test_an_extendable_line_added_after_the_optimisation_keeps_its_rating(market):
    market.generators["p_set"] = np.nan
    market.optimize(log_to_console=False)
    market.add("Line", "late", bus0="0", bus1="5", x=5, s_nom=1, s_nom_extendable=True)
    assert set(lx.screen(market, [], "late").violations["limit_mw"]) == {1}


def test_limits_vary_in_time(market):
    market.lines_t.s_max_pu["4"] = [1.0, 0.01, 1.0]
    found = lx.screen(market, [], ["4"]).violations
    assert found[["snapshot", "limit_mw"]].to_numpy().tolist() == [[1, 0.5]]
    ratings = pd.DataFrame({"4": [90.0, 90.0, 0.05]})
    assert lx.screen(market, [], ["4"], ratings=ratings).violations["snapshot"].tolist() == [2, 1]


def test_each_investment_period_has_its_topology(on_pypsa, market):
    early, late = on_pypsa.solve(market, [("Line", "1"), ("Line", "4")]), on_pypsa.solve(market, [("Line", "1")])
    market.investment_periods = [2030, 2040]
    market.lines.loc["4", "build_year"] = 2035
    after = lx.flows(market, ["1"])
    assert_same_flows(after.loc[2030], early)
    assert_same_flows(after.loc[2040], late)
    assert lx.validate(market, ["1", "4"]).ok
    assert {period for period, _ in lx.screen(market).violations["snapshot"]} == {2030, 2040}
    assert not lx.lodf(lx.prepare(market, period=2030)).loc["Line", "4"].any()
    with pytest.warns(lx.LodfWarning, match="differ between investment periods"):
        lx.lodf(market)


@pytest.mark.skipif(version_of("pypsa") < (1, 2), reason="has no Process")
def test_a_process_injects_at_its_ports(on_pypsa, market):
    market.add("Process", "pump", bus0="1", bus1="4", rate0=-1, rate1=0.8, p_set=30)
    assert_same_flows(lx.flows(market, ["0"]), on_pypsa.solve(market, [("Line", "0")]))
    assert_same_flows(lx.flows(market, ["Process:pump"]), on_pypsa.solve(market, [("Process", "pump")]))


def test_validate_covers_an_island_without_transformers(on_pypsa):
    n = on_pypsa.build(cases.SPUR)
    n.add("Transformer", "T", bus0="0", bus1="1", x=0.1, s_nom=100)
    assert lx.validate(n, ["4"]).table["status"].tolist() == ["islanding"]


def test_tables_are_attached_and_detached(on_pypsa, market):
    before = on_pypsa.clone(market)
    matrix, result = lx.lodf(market), lx.screen(market)
    assert market.lodf is matrix
    assert market.violations is result.violations
    np.testing.assert_allclose(market.lines.n1_max_loading_percent, result.branches["max_loading_percent"])
    np.testing.assert_allclose(market.lines_t.n1_max_loading_percent.max(), market.lines.n1_max_loading_percent)
    assert market.equals(market.copy())
    assert market.equals(pickle.loads(pickle.dumps(market)))
    lx.detach(market)
    assert not hasattr(market, "lodf")
    on_pypsa.assert_unchanged(market, before)


@pytest.mark.parametrize(("kind", "name"), [("netcdf", "n.nc"), ("csv_folder", "folder")])
def test_summaries_survive_saving(market, tmp_path, kind, name):
    lx.lodf(market)
    lx.screen(market)
    getattr(market, f"export_to_{kind}")(tmp_path / name)
    loaded = pypsa.Network(tmp_path / name)
    np.testing.assert_allclose(loaded.lines.n1_max_loading_percent, market.lines.n1_max_loading_percent)
    np.testing.assert_allclose(loaded.lines_t.n1_max_loading_percent, market.lines_t.n1_max_loading_percent)
    loaded.generators["p_set"] = np.nan
    assert loaded.optimize(log_to_console=False) == ("ok", "optimal")


def test_attaching_to_one_network_leaves_others_alone(on_pypsa, market, tmp_path):
    market.lodf = lx.lodf(market)
    other = on_pypsa.build(cases.TRIANGLE)
    assert not hasattr(other, "lodf")
    other.export_to_netcdf(tmp_path / "other.nc")
    other.lodf = "mine"
    assert other.copy().lodf == "mine"
    assert market.equals(market.copy())


def test_a_matrix_goes_with_its_network(on_pypsa):
    n = on_pypsa.build(cases.TRIANGLE)
    matrix = weakref.ref(lx.lodf(n))
    del n
    gc.collect()
    assert matrix() is None


def test_studies_change_nothing_of_the_hosts(on_pypsa):
    n = on_pypsa.random_network(11)
    before = on_pypsa.clone(n)
    lx.validate(n, sample=2)
    for study in (lx.lodf, lx.ptdf, lx.screen, lx.screen_n2):
        study(n, attach=False)
    on_pypsa.assert_unchanged(n, before)
