"""Remedies on random grids, against the host's power flow with each action really made."""

import warnings
from unittest import mock

import numpy as np
import pytest
from hypothesis import example, given, settings
from support import EXACT_MW, pick, relief, seeds

import lodf_ext as lx
from lodf_ext.core.remedies.bounds import OverloadBounds
from lodf_ext.core.remedies.problem import RemedyProblem

# A loop over the host takes seconds.
seldom = settings(max_examples=max(settings().max_examples // 3, 1))


def _study(host, net, seed, *, most=2, anything=False):
    rng = np.random.default_rng(seed)
    outages = pick(rng, host.elements(net) if anything else host.branches(net), most)[: rng.integers(6)]
    ratings = relief.tight_ratings(host, net, outages, rng)
    return outages, ratings, {"ratings": ratings, "monitored": ratings.index}


def _best(result):
    return result.table["overload_mw"].iloc[0] if len(result.table) else result.before["overload_mw"]


@seldom
@given(seeds)
def test_each_row_gives_its_figures_on_the_host(host, seed):
    net = host.random_network(seed)
    outages, ratings, limits = _study(host, net, seed, anything=True)
    before = host.clone(net)
    result = lx.remedies(net, outages, max_actions=2, top=20, beam_width=2, **limits)

    np.testing.assert_allclose(result.before.iloc[:2], relief.figures(host, net, ratings, outages), atol=EXACT_MW)
    one_of_each_kind = result.table.drop_duplicates("kind").index[:4]
    relief.assert_rows_hold(host, net, result, ratings, outages, rows=one_of_each_kind)
    assert result.table["overload_mw"].is_monotonic_increasing
    assert (result.table["overload_mw"] < result.before["overload_mw"]).all()
    host.assert_unchanged(net, before)


@seldom
@given(seeds)
def test_the_best_switching_equals_that_of_a_loop_over_pandapower(on_pandapower, seed):
    host, net = on_pandapower, on_pandapower.random_network(seed)
    outages, ratings, limits = _study(host, net, seed)
    for kind, changed in (("open", relief.openings(host, net, outages)), ("close", relief.closings(host, net))):
        least = min(relief.figures(host, each, ratings, outages)[0] for each in [net, *changed])
        assert _best(lx.remedies(net, outages, kinds=kind, top=1, **limits)) == pytest.approx(least, abs=EXACT_MW)


@seldom
@given(seeds)
def test_the_best_tap_equals_that_of_a_loop_over_pandapower(on_pandapower, seed):
    host, net = on_pandapower, on_pandapower.random_network(seed)
    net.trafo[["tap_min", "tap_max"]] = -3.0, 3.0
    net.trafo["tap_step_degree"], net.trafo3w["tap_step_degree"] = 0.0, 60.0
    turning = net.trafo.index[:2]
    net.trafo.loc[turning, "tap_step_degree"] = 80.0
    net.trafo.loc[turning[:1], ["tap_changer_type", "tap_step_percent", "tap_step_degree"]] = "Ideal", np.nan, 1.5
    outages, ratings, limits = _study(host, net, seed)

    def overload(kind, label, position):
        changed = host.clone(net)
        changed[kind].loc[label, "tap_pos"] = position
        return relief.figures(host, changed, ratings, outages)[0]

    result = lx.remedies(net, outages, kinds="shift", **limits)
    tried = [("trafo", label, position) for label in turning for position in range(-3, 4)]
    tried += [("trafo3w", label, position) for label in net.trafo3w.index for position in range(-4, 5)]
    least = min([result.before["overload_mw"], *(overload(*each) for each in tried)])
    assert _best(result) == pytest.approx(least, abs=EXACT_MW)
    relief.assert_rows_hold(host, net, result, ratings, outages)


@seldom
@given(seeds)
def test_the_best_split_equals_that_of_a_loop_over_pandapower(on_pandapower, seed):
    host, net = on_pandapower, on_pandapower.build(relief.meshed_case(seed, size=7))
    outages, ratings, limits = _study(host, net, seed, most=1)
    least = min(relief.figures(host, each, ratings, outages)[0] for each in [net, *relief.splits(host, net, outages)])
    result = lx.remedies(net, outages, kinds="split", top=1, **limits)
    assert not result.cut_short
    assert _best(result) == pytest.approx(least, abs=EXACT_MW)


def test_the_best_single_action_equals_that_of_a_loop_over_pypsa(on_pypsa):
    host, n = on_pypsa, on_pypsa.build(relief.meshed_case(3, size=7))
    outages = [(host.LINE, "1")]
    host.switch_off(n, (host.LINE, "8"))
    ratings = relief.tight_ratings(host, n, outages, np.random.default_rng(1))
    made = relief.openings(host, n, outages), relief.closings(host, n), relief.splits(host, n, outages)
    for kind, changed in zip(("open", "close", "split"), made, strict=True):
        least = min(relief.figures(host, each, ratings, outages)[0] for each in changed)
        result = lx.remedies(n, outages, kinds=kind, ratings=ratings)
        assert _best(result) == pytest.approx(min(least, result.before["overload_mw"]), abs=EXACT_MW)


@given(seeds)
def test_the_redispatch_equals_the_smallest_that_the_hosts_factors_allow(on_pandapower, seed):
    from scipy.optimize import linprog

    host, net = on_pandapower, on_pandapower.build(relief.meshed_case(seed))
    outages, ratings, limits = _study(host, net, seed, most=1)
    flows, columns = host.solve(net, outages)[ratings.index].iloc[0].to_numpy(), []
    for bus in net.gen.bus:
        changed = host.clone(net)
        host.inject(changed, bus, 1.0)
        columns.append(host.solve(changed, outages)[ratings.index].iloc[0].to_numpy() - flows)
    factors, count = np.array(columns).T, len(flows)
    rows = np.block([[factors, -factors, -np.eye(count)], [-factors, factors, -np.eye(count)]])
    room, moves = np.r_[ratings - flows, ratings + flows], np.r_[np.ones(6), np.zeros(count)]
    rest = {
        "A_eq": [np.r_[np.ones(3), -np.ones(3), np.zeros(count)]],
        "b_eq": [0],
        "bounds": [(0, mw) for mw in [*(net.gen.max_p_mw - net.gen.p_mw), *net.gen.p_mw, *[None] * count]],
    }
    least = linprog(1 - moves, rows, room, **rest).fun
    moved = linprog(moves, np.vstack([rows, 1 - moves]), np.r_[room, least + 1e-9], **rest).fun

    result = lx.remedies(net, outages, kinds="redispatch", **limits)
    assert _best(result) == pytest.approx(least, abs=EXACT_MW)
    assert result.table["redispatch_mw"].sum() == pytest.approx(moved / 2, abs=1e-4)
    relief.assert_rows_hold(host, net, result, ratings, outages)


@seldom
@given(seeds)
def test_preventive_actions_are_judged_on_the_whole_list(on_pandapower, seed):
    host, net = on_pandapower, on_pandapower.build(relief.meshed_case(seed))
    rng = np.random.default_rng(seed)
    listed = [[host.branches(net)[k]] for k in rng.permutation(len(net.line))[:2]] + [[(host.GENERATOR, 1)]]
    ratings, sets = relief.tight_ratings(host, net, listed[0], rng), [[], *listed]
    result = lx.remedies(net, contingencies=listed, ratings=ratings, max_actions=2, top=20, beam_width=2)
    relief.assert_rows_hold(host, net, result, ratings, *sets, rows=result.table.drop_duplicates("kind").index[:3])

    def keeps_supply(changed):
        return all(relief.supplied(host, changed, out) == relief.supplied(host, net, out) for out in listed)

    allowed = [net, *filter(keeps_supply, relief.openings(host, net, []))]
    least = min(relief.figures(host, changed, ratings, *sets)[0] for changed in allowed)
    opening = lx.remedies(net, contingencies=listed, ratings=ratings, kinds="open", top=1)
    assert _best(opening) == pytest.approx(least, abs=EXACT_MW)


def _exhaustive(net, outages=(), **options):
    with (
        mock.patch.object(OverloadBounds, "coarse", lambda _, actions: (0.0 * actions.group, actions.group >= -1)),
        mock.patch.object(OverloadBounds, "tight", lambda _, actions, positions: (0.0 * positions, 0.0 * positions)),
        mock.patch.object(RemedyProblem, "can_evaluate_from_flows", False),
    ):
        return lx.remedies(net, outages, **options).table


@pytest.mark.parametrize("balance", ["host", "capacity"])
@given(seed=seeds)
@example(seed=2)  # PyPSA: an opening strands an idle unit that would share the loss
@example(seed=9)  # PyPSA: it breaks up an island that is cut off already
@example(seed=6)  # pandapower: it gives a second slack room to share the loss
def test_the_bounds_lose_no_preventive_opening_unsaid(host, balance, seed):
    net, rng = host.random_network(seed), np.random.default_rng(seed)
    if relief.is_pandapower(host):
        net.line["df"] = 0.5
    listed = dict.fromkeys(pick(rng, host.elements(net), 2) + pick(rng, host.branches(net), 3))
    options = {"contingencies": [[each] for each in listed], "kinds": "open", "top": 20, "balance": balance}
    result, every = lx.remedies(net, **options), set(_exhaustive(net, **options)["action"])
    if result.cut_short:
        assert "guided by estimates" in repr(result)
        assert set(result.table["action"]) <= every
    else:
        assert set(result.table["action"]) == every


@seldom
@given(seeds)
def test_the_bounds_lose_no_remedy(on_pandapower, seed):
    """Against a search that factorizes the grid anew for every action, with the net's own ratings."""
    net, rng = on_pandapower.random_network(seed), np.random.default_rng(seed)
    net.switch["in_ka"], net.line["df"] = 0.15, 0.5
    for table, columns in ((net.gen, "vm_pu"), (net.ext_grid, "vm_pu"), (net.dcline, ["vm_from_pu", "vm_to_pu"])):
        table[columns] = 0.95
    outages, *listed = ([each] for each in pick(rng, on_pandapower.elements(net), 3))
    options = {"contingencies": listed, "max_splits": 8, "top": 3}

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The flow through .* is undetermined")
        bounded = lx.remedies(net, outages, **options).table["overload_mw"]
        exhaustive = _exhaustive(net, outages, **options)["overload_mw"]
    np.testing.assert_allclose(bounded, exhaustive, rtol=0, atol=EXACT_MW)
