"""Bus splits, against the host's power flow on a network whose bus was really split."""

import numpy as np
import pytest
from hypothesis import given
from support import assert_same_flows, cases, loops, pick, seeds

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
