"""balance, corrective and redispatch on random grids, against one LP with a copy of the grid per contingency."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from support import in_turn, markets, seeds

import lodf_ext as lx

FEW = settings(max_examples=max(settings().max_examples // 4, 1))


def set_points(host, net):
    """Of the generators and the link, from the host's own result tables."""
    if host.LINE == "line":
        return np.append(net.res_gen.p_mw, net.res_dcline.p_from_mw)
    return np.append(net.generators_t.p.iloc[0], net.links_t.p0.iloc[0])


def units_of(host, market):
    return [markets.label(host, ("gen", k)) for k in range(len(market.case.generators))] + [
        markets.label(host, ("link", 0))
    ]


def moves_under(host, market, actions, contingency):
    own = actions[actions["contingency"] == contingency].set_index(["element_type", "element"])["change_mw"]
    return np.array([own.get(unit, 0.0) for unit in units_of(host, market)])


def host_flows(host, market, mw, outage, weights):
    """With the elements removed, and the lost power shared out by hand."""
    case, (piece, sizes), gone = market.case, market.pieces(outage), market.gone(outage)
    main = piece == sizes.argmax()
    load = sum(p for k, (bus, p) in enumerate(case.loads.items()) if main[bus] and ("load", k) not in gone)
    supply = sum(mw[k] for k, unit in enumerate(case.generators) if main[unit[0]] and ("gen", k) not in gone)
    share = np.zeros(len(mw) - 1) if weights is None else markets.shares(market, outage, weights)
    after, net = mw[:-1] + share * (load - supply), markets.build(host, market)
    if host.LINE == "line":
        net.gen["p_mw"], net.dcline["p_mw"] = after, max(mw[-1], 1e-12)
        if share.any() and (("gen", 0) in gone or not main[0]):
            net.gen.loc[share.argmax(), "slack"] = True
    else:
        net.generators["p_set"], net.links["p_set"] = after, mw[-1]
    return host.solve(net, [markets.label(host, item) for item in outage]).abs().to_numpy()[0]


def check(host, seed, *, corrective=0.0, redispatch=False):
    market, rng = markets.random_market(seed), np.random.default_rng(seed)
    net, generators = markets.build(host, market), market.case.generators
    balance = in_turn(seed, ["host", "capacity", "weights"])
    weights = {"host": None, "capacity": [unit[2] for unit in generators]}.get(
        balance, rng.integers(0, 3, len(generators)) + np.eye(len(generators))[0]
    )
    if balance == "weights":
        balance = {host.label(k): weight for k, weight in enumerate(weights)}
    listed = {f"case {k}": [markets.label(host, item) for item in outage] for k, outage in enumerate(market.outages)}
    options, priced = {"corrective": corrective}, None
    if redispatch:
        lx.secure_dispatch(net, [])
        before, (up, down) = set_points(host, net), rng.uniform([[5], [-4]], 30, (2, len(generators) + 1))
        options["redispatch"] = pd.DataFrame(
            {"up": up, "down": down}, pd.MultiIndex.from_tuples(units_of(host, market))
        )
        priced = list(zip(before, up, down, strict=True))

    result = lx.secure_dispatch(net, listed, balance=balance, **options)
    expected = markets.least_cost(
        market, islands_get_own_slack=host.LINE == "Line", weights=weights, corrective=corrective, redispatch=priced
    )
    if expected is None:
        assert result.status == "infeasible"
        return
    assert result.status == "optimal", result.message
    assert result.skipped.empty
    assert result.objective == pytest.approx(expected, rel=1e-7, abs=1e-6)
    mw, rating = set_points(host, net), np.array([line[3] for line in market.case.lines])
    screened = lx.screen(net, listed, balance=balance, base="results" if host.LINE == "line" else "auto", margin=0)
    assert set(result.actions["contingency"]) - {"base"} == set(screened.violations["contingency"])
    assert screened.violations.empty or corrective
    blackout = screened.contingencies["lost_load_mw"].max() > sum(market.case.loads.values()) / 2
    assert result.secure != blackout
    if redispatch:
        np.testing.assert_allclose(before + moves_under(host, market, result.actions, "base"), mw, atol=1e-6)
    for name in screened.contingencies.index[:2]:
        moves = moves_under(host, market, result.actions, name)
        assert np.abs(moves).max() <= corrective + 1e-7
        flows = host_flows(host, market, mw + moves, market.outages[list(listed).index(name)], weights)
        assert (flows <= rating + 1e-5).all()


@FEW
@given(seed=seeds)
def test_lost_power(host, seed):
    check(host, seed)


@FEW
@given(seed=seeds)
def test_corrective_moves(host, seed):
    check(host, seed, corrective=in_turn(seed, [2.0, 8.0, 30.0, 500.0]))


@FEW
@given(seed=seeds)
def test_redispatch(host, seed):
    check(host, seed, corrective=in_turn(seed, [0.0, 5.0]), redispatch=True)
