"""Transfer capability, against the host's power flow with the transfer really applied."""

import numpy as np
import pytest
from hypothesis import given, settings
from support import cases, one_row, seeds

import lodf_ext as lx


def with_transfer(host, net, source, sink, mw):
    net = host.clone(net)
    host.inject(net, host.label(source), mw)
    host.inject(net, host.label(sink), -mw)
    return net


@settings(max_examples=max(settings().max_examples // 3, 1))
@given(seed=seeds)
def test_the_capability_is_secure_and_more_is_not(host, seed):
    case, rng = cases.random_market(seed), np.random.default_rng(seed)
    net = host.build(case)
    ratings = lx.screen(net, base="setpoints", ratings=100.0).branches.filter(like="loading_percent").max(axis=1)
    ratings += rng.uniform(1, 40, len(ratings))
    source, sink = rng.choice(len(case.loads) + 1, 2, replace=False).tolist()
    result = lx.transfer_capability(net, source, sink, base="setpoints", ratings=ratings)
    assert result.status == "ok"

    at_it, beyond = (with_transfer(host, net, source, sink, factor * result.mw) for factor in (1, 1.001))
    for outages in ([], *([branch] for branch in host.branches(net))):
        assert (host.solve(at_it, outages).iloc[0].abs().to_numpy() <= ratings.to_numpy() + 1e-6).all()
    outages = [] if result.contingency == "base" else [(host.LINE, host.label(int(result.contingency.split(":")[1])))]
    assert abs(host.solve(beyond, outages)[result.branch].iloc[0]) > result.limit_mw + 1e-6
    assert result.limit_mw == pytest.approx(ratings[result.branch])


def test_an_interface_can_bind(host):
    net, into_bus_2 = host.build(cases.TRIANGLE), lx.Interface("import", [0, 2], 95)
    result = lx.transfer_capability(net, 0, 2, monitored=[..., into_bus_2])
    assert (result.branch, float(result)) == (("interface", "import"), pytest.approx(5))
    assert one_row(lx.flows(with_transfer(host, net, 0, 2, 5), monitored=into_bus_2)).iloc[0] == pytest.approx(95)


def test_insecure_and_unlimited(host):
    net = host.build(cases.TRIANGLE)
    insecure = lx.transfer_capability(net, 0, 2, ratings={0: 80})
    assert (insecure.status, insecure.mw, insecure.branch) == ("insecure", 0, (host.LINE, host.label(0)))
    assert "Insecure before any transfer" in repr(insecure)
    unlimited = lx.transfer_capability(net, 0, 2, ratings=np.inf)
    assert (unlimited.status, unlimited.mw, unlimited.unrated) == ("unlimited", np.inf, 3)
