"""screen and screen_n2 against a plain loop over flows."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from support import in_turn, loops, pick, seeds

import lodf_ext as lx


def tight_ratings(model, rng):
    """Around the intact flows, so that some branches start overloaded and many end up so."""
    size = np.abs(loops.flows(model, ())).max(axis=0)
    return pd.Series(size * rng.uniform(0.9, 2.5, len(size)) + rng.uniform(0.5, 8, len(size)), model.branches)


def unit_allowance(net):
    if hasattr(net, "lines"):
        net.lines["s_max_pu"] = 1.0
    return net


def an_interface(model, rng):
    members = {branch: rng.choice([1, -1, 0.5]) for branch in pick(rng, model.branches.tolist(), 4)}
    size = np.abs(loops.flows(model, (), monitored=lx.Interface("cut", members))).max()
    return lx.Interface("cut", members, size * rng.uniform(0.9, 1.4) + 1)


def check_screen(model, contingencies, rng, **options):
    ratings, interface = tight_ratings(model, rng), an_interface(model, rng)
    limit, monitored = np.append(ratings, interface.limit_mw), [..., interface]
    result = lx.screen(model, contingencies, monitored, ratings=ratings, emergency=1.1, **options)
    expected = loops.overloads(model, contingencies, limit, 1.1, monitored=monitored, **options)
    loops.assert_same_overloads(result.violations, result.branches.index, expected)
    assert result.violation_count == len(expected)

    after = np.stack([loops.flows(model, outage, monitored=monitored, **options) for outage in contingencies.values()])
    loading = (100 * np.abs(after) / limit).max(axis=1)
    table = result.contingencies.loc[list(contingencies)]
    np.testing.assert_allclose(result.branches["max_loading_percent"].fillna(0), loading.max(axis=0), atol=1e-6)
    np.testing.assert_allclose(table["max_loading_percent"], loading.max(axis=1), atol=1e-6)
    causes = result.branches["cause"].dropna()
    at_cause = pd.DataFrame(loading, list(contingencies), result.branches.index)
    np.testing.assert_allclose(
        [at_cause.loc[cause, branch] for branch, cause in causes.items()],
        result.branches["max_loading_percent"][causes.index], atol=1e-6,
    )  # fmt: skip
    rows = result.violations.assign(
        excess=lambda v: v.loading_percent * (1 - np.maximum(v.limit_mw, v.base_mw.abs()) / v.flow_mw.abs())
    )
    totals = rows.groupby("contingency")["excess"].agg(["size", "sum"]).reindex(table.index, fill_value=0)
    np.testing.assert_allclose(table[["violations", "severity"]], totals, atol=1e-6)
    return result


@given(seed=seeds)
@pytest.mark.parametrize("balance", ["host", "capacity"])
def test_screen_equals_a_loop(host, balance, seed):
    net, rng = unit_allowance(host.random_network(seed)), np.random.default_rng(seed)
    contingencies = loops.named(host.elements(net)) | {f"group {k}": pick(rng, host.elements(net), 4) for k in range(5)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The participating units lack room")
        try:
            check_screen(lx.prepare(net), contingencies, rng, balance=balance)
        except lx.InputError as error:
            assume("no generator with a capacity" not in str(error))
            raise


@given(seed=seeds)
def test_a_single_and_a_group_of_one_lose_the_same(host, seed):
    """Bridges take a fast path; with an idle load added they take the general one."""
    net = host.random_network(seed)
    host.inject(net, lx.prepare(net).buses[0], 0.0)
    idle = next(element for element in reversed(host.elements(net)) if element[0] in ("sgen", "Load"))
    singles, columns = loops.named(host.branches(net)), ["status", "lost_load_mw", "lost_generation_mw"]
    fast = lx.screen(net, singles, attach=False).contingencies.loc[list(singles), columns]
    general = lx.screen(net, {name: [branch, idle] for name, branch in singles.items()}, attach=False).contingencies
    pd.testing.assert_frame_equal(fast, general.loc[list(singles), columns], atol=1e-9)
    if host.BUS == "Bus":  # so that only what is cut off is lost, which is what `bridges` counts
        net.add("Generator", net.buses.index, suffix=" spare", bus=net.buses.index, p_nom=1e4, p_set=0.0)
        fast = lx.screen(net, singles, attach=False).contingencies.loc[list(singles), columns]
    splitting = fast[fast["status"] == "islanding"]
    bridges = lx.bridges(net).loc[lambda table: ~table.index.get_level_values(0).str.match("trafo3w|switch")]
    assert splitting.index.tolist() == list(loops.named(bridges.index))
    np.testing.assert_allclose(splitting[columns[1:]], bridges[columns[1:]], atol=1e-9)


@given(seed=seeds)
def test_screen_on_larger_grids(seed):
    model, rng = loops.random_model(seed, 70), np.random.default_rng(seed)
    check_screen(model, loops.named(model.branches), rng)


@given(seed=seeds)
def test_screen_over_many_snapshots(on_pypsa, seed):
    n, rng = unit_allowance(on_pypsa.random_network(seed, snapshots=150)), np.random.default_rng(seed)
    check_screen(lx.prepare(n), loops.named(on_pypsa.elements(n)), rng)


def check_pairs(model, contingencies, rng, *, default=False):
    ratings, interface = tight_ratings(model, rng) * rng.choice([1, 2]), an_interface(model, rng)
    limit, monitored = np.append(ratings, interface.limit_mw), [..., interface]
    outages = None if default else list(contingencies.values())
    result = lx.screen_n2(model, outages, monitored, ratings=ratings)
    expected = loops.pair_overloads(model, contingencies, limit, monitored=monitored)
    loops.assert_same_overloads(result.violations, [*model.branches, ("interface", "cut")], expected)
    assert result.violation_count == len(expected)
    assert result.pair_count == len(contingencies) * (len(contingencies) - 1) // 2

    columns = ["status", "lost_load_mw", "lost_generation_mw"]
    groups = {name: [contingencies[part] for part in name.split("+")] for name in result.pairs.index}
    as_groups = lx.screen(model, groups, ratings=ratings).contingencies.loc[result.pairs.index]
    pd.testing.assert_frame_equal(result.pairs[columns], as_groups[columns], atol=1e-6, check_index_type=False)

    capped = lx.screen_n2(model, outages, monitored, ratings=ratings, max_violations=7)
    pd.testing.assert_frame_equal(capped.violations, result.violations.head(7), check_dtype=False)
    pd.testing.assert_frame_equal(capped.pairs, result.pairs.loc[capped.pairs.index], check_index_type=False)
    assert capped.violation_count == len(expected)


@given(seed=seeds)
def test_n2_equals_a_check_of_every_pair(host, seed):
    net, rng = unit_allowance(host.random_network(seed)), np.random.default_rng(seed)
    elements = dict.fromkeys(host.branches(net) + pick(rng, host.elements(net), 3))
    check_pairs(lx.prepare(net), loops.named(elements), rng)


@given(seed=seeds)
def test_n2_on_larger_grids(seed):
    model = loops.random_model(seed, 25)
    check_pairs(model, loops.named(model.branches), np.random.default_rng(seed), default=True)


@given(seed=seeds)
@pytest.mark.parametrize("tight", [True, False], ids=["overloaded", "secure"])
def test_passing_over_subtrees_changes_nothing(seed, tight):
    """On a grid large enough for that, against every flow that the LODF gives."""
    rng = np.random.default_rng(seed)
    start = np.concatenate([np.arange(1, 600), rng.integers(1, 600, 330)])
    end = np.maximum(start - rng.geometric(0.15, len(start)), 0)  # local, so that outages fade with distance
    x = rng.uniform(0.02, 0.5, len(start)) * np.where(rng.random(len(start)) < 0.03, -0.05, 1)
    slack = rng.choice(600, in_turn(seed, [1, 3]), replace=False).tolist()
    model = lx.from_arrays(start, end, x, slack=slack, injections=dict(enumerate(rng.normal(0, 20, 600))))
    before, factors = lx.flows(model), lx.lodf(model)
    after = (factors * before).add(before, axis=0)
    for bridge in after.columns[after.isna().any()]:
        after[bridge] = lx.flows(model, bridge)
    rating = tight_ratings(model, rng) if tight else after.abs().max(axis=1) * rng.uniform(1.1, 3, len(x)) + 1
    result, loading = lx.screen(model, ratings=rating, margin=0.0), 100 * after.abs().div(rating, axis=0)
    by_outage = result.contingencies.loc[[f"branch:{k}" for k in range(len(x))]]
    np.testing.assert_allclose(result.branches["max_loading_percent"], loading.max(axis=1), rtol=0, atol=1e-6)
    np.testing.assert_allclose(by_outage["max_loading_percent"], loading.max(axis=0), rtol=0, atol=1e-6)
    over = after.abs().gt(np.maximum(rating, before.abs()) + 1e-6, axis=0)
    assert by_outage["violations"].tolist() == over.sum(axis=0).tolist()
    cause = result.branches["cause"].str.removeprefix("branch:").astype(int)
    np.testing.assert_allclose(loading.to_numpy()[range(len(x)), cause], loading.max(axis=1), rtol=0, atol=1e-6)


def test_a_case_that_leaves_every_row_lightly_loaded():
    """The sweep expects the heavy rows to stay heavy. Here they die, and the highest is one far away."""
    ring = np.arange(200)
    start, end = [*ring, 0, 200, 201, 202, 203], [*(ring + 1) % 200, 200, 201, 202, 203, 204]
    model = lx.from_arrays(start, end, np.ones(205), slack=0, injections={100: -2.0, 204: -90.0})
    rating = np.where(np.arange(205) == 77, 10.0, 100.0)
    table = lx.screen(model, [f"injection:{bus}" for bus in (*range(1, 65), 204)], ratings=rating).contingencies
    assert table["max_loading_percent"].tolist() == pytest.approx([90] * 64 + [10])
