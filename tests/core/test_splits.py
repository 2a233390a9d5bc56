"""Bus splits, against the host's power flow on a network whose bus was really split."""

import numpy as np
import pytest
from hypothesis import given
from support import assert_same_flows, cases, loops, one_row, pick, seeds

import lodf_ext as lx


def random_split(host, net, rng):
    """A bus with several connections, and some of them."""
    connected = host.connections(net)
    bus = pick(rng, [bus for bus, items in connected.items() if len(items) > 1], 1)[0]
    return lx.Split(bus, pick(rng, connected[bus], len(connected[bus])))


@given(seed=seeds)
def test_flows_after_splits_and_outages(host, seed):
    net, rng = host.random_network(seed), np.random.default_rng(seed)
    one, other = (random_split(host, net, rng) for _ in range(2))
    for splits, outages in (([one], []), ([other, one], pick(rng, host.branches(net), 2))):
        changed = host.clone(net)
        for split in splits:
            host.split_bus(changed, split.bus, split.elements)
        assert_same_flows(lx.flows(net, splits + outages), host.solve(changed, outages))
    assert lx.validate(net, {"all": [one, other, *pick(rng, host.elements(net), 2)]}).ok


@given(seed=seeds)
def test_splits_are_screened_and_paired_like_any_outage(host, seed):
    net, rng = host.random_network(seed), np.random.default_rng(seed)
    model = lx.prepare(net)
    listed = {f"split {k}": random_split(host, net, rng) for k in range(3)} | loops.named(host.branches(net)[:3])
    options, limit = {"monitored": model.branches, "ratings": 25.0}, 25.0 * host.allowance(net, model.branches)
    for study, loop in ((lx.screen, loops.overloads), (lx.screen_n2, loops.pair_overloads)):
        found = study(model, listed, **options).violations
        found = found.loc[[label in model.branches for label in zip(found.element_type, found.element, strict=True)]]
        loops.assert_same_overloads(found, model.branches, loop(model, listed, limit))


@given(seed=seeds)
def test_splits_without_a_host(seed):
    model, rng = loops.random_model(seed, 40), np.random.default_rng(seed)
    table, listed = lx.describe(model), []
    for bus in rng.choice(model.buses, 25, replace=False).tolist():
        here = [*table.index[(table.from_bus == bus) | (table.to_bus == bus)], ("injection", bus)]
        listed.append(lx.Split(bus, pick(rng, here, len(here))))
    assert lx.validate(model, listed + [listed[k : k + 4] for k in range(20)]).ok


def test_a_split_has_a_name_that_stands_for_it(host):
    net, line, load = host.build(cases.SPUR), f"{host.LINE}:4", f"{host.LOAD}:2"
    table = lx.screen(net, [lx.Split(host.label(4), [line]), lx.Split(host.label(4), [line, load])]).contingencies
    name = f"split {host.BUS}:4 ({line}, {load})"
    assert table.loc[name, ["status", "lost_load_mw", "lost_generation_mw"]].tolist() == ["islanding", 10, 15]
    assert table.loc[f"split {host.BUS}:4 ({line})", "lost_load_mw"] == 35
    assert lx.screen(net, [name]).contingencies.equals(table.loc[[name]])


@pytest.mark.parametrize(
    ("bus", "elements", "message"),
    [
        (0, [4], "4 is not connected to .us:0"),
        (0, [], "moves nothing"),
        ([0, 1], [0], "one bus"),
        (77, [0], "no .us:77"),
    ],
)
def test_bad_splits(host, bus, elements, message):
    with pytest.raises(lx.LodfError, match=message):
        lx.flows(host.build(cases.SPUR), lx.Split(bus, elements))


@given(seed=seeds)
def test_otdf_after_anything(host, seed):
    net, rng = host.random_network(seed), np.random.default_rng(seed)
    split, outages, changed = random_split(host, net, rng), pick(rng, host.elements(net), 3), host.clone(net)
    outages = [item for item in outages if item != (host.BUS, split.bus)]
    host.split_bus(changed, split.bus, split.elements)
    bus, sink = pick(rng, list(host.connections(net)), 1)[0], lx.ptdf(net, attach=False).abs().sum().idxmax()
    before = host.solve(changed, outages)
    host.inject(changed, bus, 100.0)
    factors = lx.otdf(net, [split, *outages], balance="host")
    assert_same_flows(100 * factors[bus], (host.solve(changed, outages) - before).head(1))
    np.testing.assert_allclose(
        lx.otdf(net, [split, *outages], balance="host", slack=sink, buses=[sink]), 0 * factors[[sink]], atol=1e-9
    )


@pytest.mark.parametrize("weight", [0.5, 3.0], ids=["within limits", "one is full"])
def test_otdf_with_a_shared_loss(host, weight):
    """What is injected behind the bridge is lost with it. The slack had made room for it; the others fill in."""
    net, more = host.build(cases.SPUR), host.build(cases.SPUR)
    host.inject(more, host.label(5), 1.0)
    bridge, weights = (host.LINE, host.label(4)), {host.label(1): 1.0, host.label(2): weight}
    change = lx.flows(more, bridge, balance=weights) - lx.flows(net, bridge, balance=weights)
    factors = lx.otdf(net, bridge, balance=weights)[host.label(5)]
    np.testing.assert_allclose(factors, one_row(change), atol=1e-9)
    assert factors.abs().max() > 0.1
    for outage in (bridge, (host.GENERATOR, host.label(1))):
        with pytest.raises(lx.LodfError, match='balance="host"'):
            lx.otdf(net, outage)


def test_psdf_after_a_split(on_pandapower):
    net = on_pandapower.build(cases.SIX_BUS)
    on_pandapower.pp.create_transformer_from_parameters(net, 0, 5, 100, 100, 100, 0, 10, 0, 0)
    split, changed = lx.Split(1, [0, 3]), on_pandapower.clone(net)
    on_pandapower.split_bus(changed, 1, [("line", 0), ("line", 3)])
    before = on_pandapower.solve(changed)
    on_pandapower.shift_phase(changed, 0, 2.0)
    assert_same_flows(2 * lx.psdf(net, outages=split).iloc[:, 0], on_pandapower.solve(changed) - before)
    for call in (lambda: lx.multi_lodf(net, split), lambda: lx.lodf(net, outages=[split])):
        with pytest.raises(lx.InputError, match="otdf"):
            call()
