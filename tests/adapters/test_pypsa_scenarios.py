"""Stochastic networks, scenario by scenario."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from support import assert_same_flows, cases, seeds

import lodf_ext as lx

pypsa = pytest.importorskip("pypsa")
WEIGHTS = {"wet": 0.5, "dry": 0.5}


@pytest.fixture(scope="module")
def solved(on_pypsa):
    n = on_pypsa.build(cases.SIX_BUS, range(3))
    n.generators["p_set"] = np.nan
    n.loads_t.p_set["0"] = [50.0, 70.0, 90.0]
    n.set_scenarios(WEIGHTS)
    n.loads_t.p_set["dry", "0"] += 10
    n.optimize(log_to_console=False)
    return n


@settings(max_examples=max(settings().max_examples // 3, 1))
@given(seed=seeds)
def test_each_scenario_is_its_own_network(on_pypsa, seed):
    n = on_pypsa.random_network(seed)
    plain = {name: on_pypsa.clone(n) for name in WEIGHTS}
    n.set_scenarios(WEIGHTS)
    n.loads_t.p_set["dry", "1"] = plain["dry"].loads_t.p_set["1"] = [5.0, 80.0]
    n.lines.loc[("dry", "dc 0"), "r"] = plain["dry"].lines.loc["dc 0", "r"] = 9.0
    n.lines.loc[("wet", "dc 1"), "active"] = plain["wet"].lines.loc["dc 1", "active"] = False
    n.lines.loc[("dry", "dc 2"), "s_nom"] = plain["dry"].lines.loc["dc 2", "s_nom"] = 0.5
    out = on_pypsa.branches(plain["wet"])[:1]
    after, result = lx.flows(n, out), lx.screen(n)
    for name, own in plain.items():
        assert_same_flows(after.loc[name], on_pypsa.solve(own, out))
        found = result.violations.query("scenario == @name").drop(columns="scenario").reset_index(drop=True)
        key = ["contingency", "element_type", "element", "snapshot"]
        tables = (table.sort_values(key, ignore_index=True) for table in (found, lx.screen(own).violations))
        pd.testing.assert_frame_equal(*tables, check_dtype=False)


def test_a_solved_network_gives_its_dispatch(solved):
    before = lx.flows(solved)
    assert (before.attrs["base"], before.index.names) == ("dispatch", ["scenario", "snapshot"])
    for name in WEIGHTS:
        np.testing.assert_allclose(before.loc[name, "Line"], solved.lines_t.p0[name][before["Line"].columns], atol=1e-6)
    after = lx.flows(solved, ["1"])
    for same in (lx.flows(lx.prepare(solved), ["1"]), *(lx.flows(solved, ["1"], base=b) for b in ("results", before))):
        assert_same_flows(same, after)
    assert lx.validate(solved, ["Generator:2"]).ok


def test_selections_and_ratings(solved):
    for selection, chosen in (
        ([1], [("wet", 1), ("dry", 1)]),
        ("dry", [("dry", 0), ("dry", 1), ("dry", 2)]),
        ([("dry", 2), ("wet", 0)], [("dry", 2), ("wet", 0)]),
    ):
        assert lx.flows(solved, snapshots=selection).index.tolist() == chosen
    ratings = pd.DataFrame({"4": [900, 0.001, 900]})
    found = lx.screen(solved, [], "4", ratings=ratings, attach=False).violations
    assert sorted(zip(found["scenario"], found["snapshot"], strict=True)) == [("dry", 1), ("wet", 1)]


def test_investment_periods_within_scenarios(on_pypsa):
    n = on_pypsa.build(cases.SIX_BUS, range(2))
    early, late = lx.flows(n, ["4"]), lx.flows(n)
    n.investment_periods = [2030, 2040]
    n.lines.loc["4", "build_year"] = 2035
    n.set_scenarios(WEIGHTS)
    assert_same_flows(lx.flows(n).loc["dry"].loc[2030], early)
    assert_same_flows(lx.flows(n, snapshots=2040).loc["wet"], late)
    assert {period for period, _ in lx.screen(n).violations["snapshot"]} == {2030, 2040}


def test_attached_data_follows_the_hosts_layout(on_pypsa, solved, tmp_path):
    n = on_pypsa.clone(solved)
    result = lx.screen(n)
    assert n.violations is result.violations
    n.export_to_netcdf(tmp_path / "n.nc")
    for name in WEIGHTS:
        own = lx.screen(n, snapshots=name, attach=False).branches["max_loading_percent"]
        np.testing.assert_allclose(n.lines_t.n1_max_loading_percent[name].max(), own)
    assert lx.screen(pypsa.Network(tmp_path / "n.nc")).violation_count == result.violation_count


def test_a_refusal_gives_advice_that_works(on_pypsa):
    n = on_pypsa.build(cases.TRIANGLE)
    factors = lx.lodf(n, attach=False)
    n.generators["p_set"] = np.nan
    n.set_scenarios(WEIGHTS)
    pd.testing.assert_frame_equal(lx.lodf(n), factors)
    assert lx.lodf(n.get_scenario("dry")).equals(factors)
    n.lines.loc[("dry", "0"), "x"] *= 2
    for study in (lx.lodf, lx.secure_dispatch):
        with pytest.raises(lx.UnsupportedError, match=r"prepare\(n, scenario=name\).*n.get_scenario\(name\)"):
            study(n)
    wet, dry = (lx.prepare(n, scenario=name) for name in WEIGHTS)
    assert not np.allclose(lx.ptdf(wet), lx.ptdf(dry))
    assert lx.secure_dispatch(dry).status == "optimal"
    with pytest.raises(lx.InputError, match="none of the scenarios"):
        lx.prepare(n, scenario="damp")
