"""Flows and factors on random grids, against the host's power flow on a network that was really changed."""

import numpy as np
import pandas as pd
from hypothesis import assume, given
from support import EXACT_MW, assert_same_flows, in_turn, pick, seeds

import lodf_ext as lx


def whole_after(net, outages):
    try:
        return lx.multi_lodf(net, outages)
    except lx.IslandingError:
        return None


def live_buses(model, rng):
    """Two buses of one island that has a slack."""
    for _ in range(30):
        pair = pick(rng, model.buses.tolist(), 2)
        try:
            if len(pair) == 2 and lx.transfer_ptdf(model, [tuple(pair)]).to_numpy().any():
                return pair
        except lx.IslandingError:
            continue
    return assume(False)


@given(seed=seeds)
def test_flows_after_any_elements_go_out(host, seed):
    net, rng = host.random_network(seed), np.random.default_rng(seed)
    model = lx.prepare(net)
    for outages in (
        [],
        pick(rng, host.branches(net), 4),
        pick(rng, host.elements(net), 1),
        pick(rng, host.elements(net), 5),
    ):
        assert_same_flows(lx.flows(model, outages), host.solve(net, outages))


@given(seed=seeds)
def test_stored_dc_results_are_as_good_as_set_points(host, seed):
    net, rng = host.random_network(seed), np.random.default_rng(seed)
    host.store_results(net)
    model = lx.prepare(net)
    for _ in range(8):
        outages = pick(rng, host.elements(net), 4)
        np.testing.assert_allclose(
            lx.flows(model, outages, base="results"), lx.flows(model, outages), rtol=0, atol=EXACT_MW
        )


@given(seed=seeds)
def test_lodf_predicts_single_outages(host, seed):
    net, rng = host.random_network(seed), np.random.default_rng(seed)
    factors, splitting = lx.lodf(net, attach=False), lx.bridges(net).index
    before = host.solve(net)[factors.index.tolist()]
    assert factors.columns[factors.isna().any()].tolist() == splitting.tolist()
    for branch in pick(rng, host.branches(net), 3):
        if branch not in splitting:
            assert_same_flows(before + np.outer(before[branch], factors[branch]), host.solve(net, [branch]))


@given(seed=seeds)
def test_multi_lodf_predicts_joint_outages(host, seed):
    net, rng = host.random_network(seed), np.random.default_rng(seed)
    outages = pick(rng, host.branches(net), 3)
    factors = whole_after(net, outages)
    assume(factors is not None)
    before = host.solve(net)[factors.index.tolist()]
    assert_same_flows(before + before[outages].to_numpy() @ factors.to_numpy().T, host.solve(net, outages))


@given(seed=seeds)
def test_ptdf_and_otdf_predict_an_injection(host, seed):
    net, rng = host.random_network(seed), np.random.default_rng(seed)
    bus, outages = rng.choice(lx.prepare(net).buses), pick(rng, host.branches(net), 2)
    changed = host.clone(net)
    host.inject(changed, bus, 100.0)
    assert_same_flows(100 * lx.ptdf(net, attach=False)[bus], (host.solve(changed) - host.solve(net)).head(1))
    if whole_after(net, outages) is not None:
        change = host.solve(changed, outages) - host.solve(net, outages)
        assert_same_flows(100 * lx.otdf(net, outages)[bus], change.head(1))


@given(seed=seeds)
def test_transfers_and_chosen_slacks(host, seed):
    net, rng = host.random_network(seed), np.random.default_rng(seed)
    model, changed = lx.prepare(net), host.clone(net)
    source, sink = live_buses(model, rng)
    host.inject(changed, source, 100.0)
    host.inject(changed, sink, -100.0)
    change = (host.solve(changed) - host.solve(net)).head(1)
    assert_same_flows(100 * lx.transfer_ptdf(model, [(source, sink)]).iloc[:, 0], change)
    assert_same_flows(100 * lx.ptdf(model, slack=sink)[source], change)
    assert_same_flows(400 * lx.ptdf(model, slack={sink: 1, source: 3})[source], change)


@given(seed=seeds)
def test_psdf_predicts_a_phase_shift(host, seed):
    net, rng = host.random_network(seed), np.random.default_rng(seed)
    shifters = [branch for branch in host.branches(net) if branch[0] == host.TRANSFORMER]
    assume(shifters)
    shifter, outages, changed = pick(rng, shifters, 1)[0], pick(rng, host.branches(net), 2), host.clone(net)
    host.shift_phase(changed, shifter[1], 4.0)
    assert_same_flows(4 * lx.psdf(net)[shifter], (host.solve(changed) - host.solve(net)).head(1))
    if whole_after(net, outages) is not None:
        change = host.solve(changed, outages) - host.solve(net, outages)
        assert_same_flows(4 * lx.psdf(net, outages=outages)[shifter], change.head(1))


@given(seed=seeds)
def test_closing_a_branch(host, seed):
    closed, rng = host.random_network(seed), np.random.default_rng(seed)
    own = lx.lodf(closed, attach=False)
    meshed = [branch for branch in host.branches(closed) if own.loc[branch, branch] == -1]
    assume(meshed)
    branch, net = pick(rng, meshed, 1)[0], host.clone(closed)
    host.switch_off(net, branch)
    try:
        factors = lx.lcdf(net, [branch]).iloc[:, 0]
    except lx.IslandingError:  # each side has a slack of its own
        return assume(False)
    after, outages = host.solve(closed), pick(rng, host.elements(net), 2)
    assert_same_flows(factors * after[branch].iloc[0], (after - host.solve(net)).head(1))
    assert_same_flows(lx.flows(net, outages, closures=[branch]), host.solve(closed, outages))


@given(seed=seeds)
def test_a_new_line(host, seed):
    net, rng = host.random_network(seed), np.random.default_rng(seed)
    ends, built = live_buses(lx.prepare(net), rng), host.clone(net)
    line, outages = host.add_line(built, *ends, 17.0), pick(rng, host.branches(net), 2)
    if host.BUS == "Bus":
        built.lines.loc[line[1], "r"] = 17.0  # between DC buses, this is what counts
    candidate, after = lx.NewLine(*ends, 17.0, name="new"), host.solve(built)
    factors = lx.lcdf(net, candidate).iloc[:, 0]
    assert_same_flows(factors * after[line].iloc[0], (after.drop(columns=[line]) - host.solve(net)).head(1))
    expected = host.solve(built, outages)
    expected["new_line", "new"] = expected[line]
    assert_same_flows(lx.flows(net, outages, closures=candidate), expected)


@given(seed=seeds)
def test_subsets_are_parts_of_the_whole(host, seed):
    model, rng = lx.prepare(host.random_network(seed)), np.random.default_rng(seed)
    labels, buses = model.branches.tolist(), pick(rng, model.buses.tolist(), 20)
    for rows, columns in ((pick(rng, labels, 2), pick(rng, labels, 30)), (pick(rng, labels, 30), pick(rng, labels, 2))):
        for part, whole in (
            (lx.lodf(model, rows, columns), lx.lodf(model).loc[rows, columns]),
            (lx.ptdf(model, rows, buses), lx.ptdf(model).loc[rows, buses]),
        ):
            pd.testing.assert_frame_equal(part, whole, atol=1e-9, check_index_type=False, check_column_type=False)


@given(seed=seeds)
def test_validate_agrees_on_mixed_contingencies(host, seed):
    net, rng = host.random_network(seed), np.random.default_rng(seed)
    contingencies = {number: pick(rng, host.elements(net), 3) for number in range(2)} | {
        "x": pick(rng, host.branches(net), 3)
    }
    result = lx.validate(net, contingencies, single_circuit=in_turn(seed, [False, True]))
    assert result.ok, result
    assert result.max_error_mw < EXACT_MW
