"""Ideal couplers as monitored rows."""

import warnings

import numpy as np
import pytest
from hypothesis import assume, given
from support import cases, loops, pick, seeds

import lodf_ext as lx


def with_couplers(host, seed):
    """A random net in which some lines and units hang on a chain of couplers, and those of them that are determined."""
    net, rng = host.random_network(seed), np.random.default_rng(seed)
    for _ in range(4):
        bus, items = pick(rng, [entry for entry in host.connections(net).items() if len(entry[1]) > 1], 1)[0]
        host.split_bus(net, bus, pick(rng, items, len(items) - 1))
        host.pp.create_switch(net, *rng.permutation([bus, net.bus.index[-1]]), "b", in_ka=0.1)
    ideal = [("switch", k) for k in net.switch.index[(net.switch.et == "b") & (net.switch.z_ohm == 0)].tolist()]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lx.LodfWarning)
        known = lx.flows(net, monitored=ideal).dropna().index.tolist()
    assume(known)
    return net, rng, known


def through(host, net, coupler, outages):
    """With an impedance z, the flow is a / (b + z). Two of the host's solutions give it for z = 0."""
    flows = []
    for ohm in (10.0, 20.0):
        changed = host.clone(net)
        changed.switch.loc[coupler[1], "z_ohm"] = ohm
        flows.append(host.solve(changed, outages)[coupler].iloc[0])
    return 0.0 if abs(flows[0]) < 1e-9 else 1 / (2 / flows[0] - 1 / flows[1])


@given(seed=seeds)
def test_the_flow_is_the_limit_of_the_hosts(on_pandapower, seed):
    net, rng, couplers = with_couplers(on_pandapower, seed)
    for outages in ([], *(pick(rng, on_pandapower.elements(net), 3) for _ in range(2))):
        coupler = pick(rng, couplers, 1)[0]
        expected = through(on_pandapower, net, coupler, outages)
        assert lx.flows(net, outages, monitored=[coupler]).iloc[0] == pytest.approx(expected, abs=1e-6)


@given(seed=seeds)
@pytest.mark.parametrize("snapshots", [1, 3])
def test_couplers_are_screened(on_pandapower, snapshots, seed):
    net, rng, couplers = with_couplers(on_pandapower, seed)
    profiles = {("load", "p_mw"): on_pandapower.pd.DataFrame(rng.uniform(0, 40, (snapshots, len(net.load))))}
    model, listed = lx.prepare(net), loops.named(pick(rng, on_pandapower.elements(net), 60))
    options, limits = {"monitored": couplers, "profiles": profiles}, {"ratings": dict.fromkeys(couplers, 15.0)}
    for balance in ("host", "capacity"):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The participating units lack room")
            expected = loops.overloads(model, listed, 15.0, balance=balance, **options)
        found = lx.screen(model, listed, balance=balance, **options, **limits).violations
        loops.assert_same_overloads(found, couplers, expected)
    few = dict(list(listed.items())[:9])
    found = lx.screen_n2(model, few, **options, **limits).violations
    loops.assert_same_overloads(found, couplers, loops.pair_overloads(model, few, 15.0, **options))


@given(seed=seeds)
def test_factors_on_couplers(on_pandapower, seed):
    net, rng, couplers = with_couplers(on_pandapower, seed)
    before, bus, more = lx.flows(net, monitored=couplers), rng.choice(net.bus.index[-4:]), on_pandapower.clone(net)
    on_pandapower.inject(more, bus, 1.0)
    np.testing.assert_allclose(lx.ptdf(net, couplers)[bus], lx.flows(more, monitored=couplers) - before, atol=1e-9)
    factors, carried, model = lx.lodf(net, couplers).dropna(axis=1), lx.flows(net), lx.prepare(net)
    for branch in set(on_pandapower.branches(net)) & set(factors.columns):
        after = lx.flows(model, branch, monitored=couplers)
        np.testing.assert_allclose(before + factors[branch] * carried[branch], after, atol=1e-6)


@pytest.fixture
def bar(on_pandapower):
    """Line 0 of the triangle, which carries 60 MW, starts behind a coupler rated 80 MW."""
    net = on_pandapower.build(cases.TRIANGLE)
    on_pandapower.split_bus(net, 0, [("line", 0)])
    on_pandapower.pp.create_switch(net, 0, 3, "b", in_ka=0.8 / np.sqrt(3))
    return net


def test_a_rated_coupler_is_a_limit_but_no_default_row(bar):
    result = lx.screen(bar)
    assert not result.secure
    assert result.violations[["element_type", "element"]].drop_duplicates().to_numpy().tolist() == [["switch", 0]]
    assert result.violations["loading_percent"].tolist() == pytest.approx([112.5, 112.5])
    assert bar.res_switch_n1.loc[0, "violations"] == 2
    assert lx.transfer_capability(bar, 0, 2, []).mw == pytest.approx(30)
    assert lx.lodf(bar).shape == (3, 3)
    assert len(lx.flows(bar)) == len(lx.ptdf(bar)) == 3
    assert lx.lcdf(bar, lx.NewLine(3, 2, 10.0), "switch:0").iloc[0, 0] == pytest.approx(1 / 3)


def test_a_rating_for_an_unmonitored_coupler_is_refused(bar):
    bar.switch["in_ka"] = np.nan
    with pytest.raises(lx.InputError, match="Monitor it too"):
        lx.screen(bar, ratings={"switch:0": 80})
    assert not lx.screen(bar, monitored=[..., "switch:0"], ratings={"switch:0": 80}).secure


def test_a_loop_of_couplers_is_undetermined(on_pandapower, bar):
    on_pandapower.pp.create_switch(bar, 3, 0, "b", in_ka=5.0)
    with pytest.warns(lx.LodfWarning, match="switch:0, switch:1 is undetermined"):
        result = lx.screen(bar)
    assert (result.secure, result.undetermined, result.unrated, result.violation_count) == (False, 2, 0, 0)
    assert "undetermined" in repr(result)
    for call in (lx.flows, lx.ptdf, lx.lodf):
        with pytest.warns(lx.LodfWarning, match="undetermined"):
            assert np.isnan(call(bar, monitored="switch:0").to_numpy()).all()
    assert lx.flows(bar, "switch:0", monitored=["switch:0", "switch:1"]).tolist() == pytest.approx([0, -60])
