"""secure_dispatch on both hosts, against a full formulation and the hosts' power flows."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from scipy.optimize import linprog
from support import cases, in_turn, seeds

import lodf_ext as lx


def market(host, case):
    return host.build(case._replace(generators=[(bus, 0, most, cost) for bus, _, most, cost in case.generators]))


def least_cost(case, outages, emergency=1.0):
    """One LP with a set of angles for the intact grid and for each outage. No distribution factors."""
    start, end, x, rating = map(np.array, zip(*case.lines, strict=True))
    bus, _, most, cost = map(np.array, zip(*case.generators, strict=True))
    size, states = 1 + max(*start, *end), [[], *outages]
    incidence = np.eye(size)[start] - np.eye(size)[end]
    equal, within, limits = [], [], []
    for number, out in enumerate(states):
        flows = (~np.isin(np.arange(len(x)), out) / x)[:, None] * incidence
        own = np.eye(len(states))[[number]]
        equal.append(np.hstack([np.eye(size)[:, bus], -np.kron(own, incidence.T @ flows)]))
        within += [np.hstack([np.zeros((len(x), len(bus))), sign * np.kron(own, flows)]) for sign in (1, -1)]
        limits += [rating * (emergency if number else 1)] * 2
    load = np.tile([case.loads.get(k, 0) for k in range(size)], len(states))
    bounds = [(0, mw) for mw in most] + [(None, None)] * (size * len(states))
    return linprog(
        [*cost, *np.zeros(size * len(states))], np.vstack(within), np.hstack(limits), np.vstack(equal), load, bounds
    ).fun


def assert_secure(host, net, case, outages, emergency=1.0):
    fixed, rating = host.with_dispatch(net), np.array([line[3] for line in case.lines])
    for out in [[], *outages]:
        flows = host.solve(fixed, [(host.LINE, host.label(k)) for k in out])
        assert (flows.abs().to_numpy() <= rating * (emergency if out else 1) + 1e-5).all()


@settings(max_examples=max(settings().max_examples // 3, 1))
@given(seed=seeds)
def test_random_markets(host, seed):
    case, emergency = cases.random_market(seed), in_turn(seed, [1.0, 1.2])
    net, outages = market(host, case), [[k] for k in range(len(case.lines))] + [[0, len(case.lines) - 1]]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", lx.LodfWarning)
        result = lx.secure_dispatch(net, dict(enumerate(outages)), emergency=emergency)
    assert any(each.category is lx.LodfWarning for each in caught) == (len(result.skipped) > 0)
    screened = lx.screen(result.apply(), dict(enumerate(outages)))
    splitting = screened.contingencies.query("status == 'islanding'").index
    assert result.skipped["reason"].to_dict() == dict.fromkeys(splitting, "splits the grid")
    secured = [out for name, out in enumerate(outages) if name not in splitting]
    assert result.status == "optimal"
    assert result.objective == pytest.approx(least_cost(case, secured, emergency), rel=1e-7)
    assert result.security_cost == pytest.approx(result.objective - least_cost(case, []), abs=1e-4)
    assert_secure(host, net, case, secured, emergency)


TWO_AREAS = cases.Case([(0, 1, 0.1, 60), (0, 1, 0.1, 80)], {1: 100}, [(0, 0, 200, 10), (1, 0, 100, 50)])
SHORT = TWO_AREAS._replace(generators=[(0, 0, 200, 10), (1, 0, 30, 50)])


def test_tables_and_prices(host):
    net = market(host, TWO_AREAS)
    result = lx.secure_dispatch(net)
    assert (result.objective, result.security_cost) == pytest.approx((2600, 1600))
    assert result.rounds.columns.tolist() == ["objective", "violations", "rows_added", "seconds", "relaxed"]
    assert result.rounds["objective"].tolist() == pytest.approx([1000, 2600])
    binding = result.binding[["contingency", "element", "shadow_price"]].to_numpy().tolist()
    assert binding == [[f"{host.LINE}:1", host.label(0), pytest.approx(40)]]
    prices = net.res_bus.lam_p if host.LINE == "line" else net.buses_t.marginal_price.iloc[0]
    np.testing.assert_allclose(prices, [10, 50])
    assert len(host.attached(net, "binding")) == 1
    assert "security costs 1,600.00" in repr(result)


def test_a_monitored_subset_and_an_interface(host):
    assert lx.secure_dispatch(market(host, TWO_AREAS), monitored=[1]).objective == pytest.approx(800 + 20 * 50)
    result = lx.secure_dispatch(market(host, TWO_AREAS), monitored=[..., lx.Interface("tie", [0, 1], 45)])
    assert result.objective == pytest.approx(450 + 55 * 50)
    assert set(result.binding["element"]) == {"tie"}


def test_an_infeasible_problem_names_the_limit(host):
    net = market(host, SHORT)
    result = lx.secure_dispatch(net)
    assert (result.status, result.secure) == ("infeasible", False)
    assert f"{host.LINE}:0 without {host.LINE}:1" in result.message
    assert np.isnan(result.objective)
    with warnings.catch_warnings(action="ignore", category=lx.LodfWarning):  # of the set points that are missing
        assert lx.flows(net).attrs["base"] == "setpoints"
    with pytest.raises(lx.InputError, match="no results"):
        lx.flows(net, base="results")


def test_too_little_generation(host):
    result = lx.secure_dispatch(market(host, TWO_AREAS._replace(loads={1: 900})))
    assert result.status == "infeasible"
    assert "even without added limits" in result.message


def test_soft_limits_list_what_remains(host):
    result = lx.secure_dispatch(market(host, SHORT), penalty=1000)
    assert (result.status, result.objective) == ("overloaded", pytest.approx(700 + 1500 + 10 * 1000))
    assert result.violations[["element", "flow_mw"]].to_numpy().tolist() == [[host.label(0), pytest.approx(70)]]
    assert lx.secure_dispatch(market(host, TWO_AREAS), penalty=1000).status == "optimal"


@pytest.mark.parametrize(
    ("option", "status"), [({"max_rounds": 1}, "round_limit"), ({"time_limit": 1e-9}, "time_limit")]
)
def test_a_run_that_stops_early_writes_no_dispatch(host, option, status):
    net = market(host, TWO_AREAS)
    result = lx.secure_dispatch(net, **option)
    assert (result.status, result.secure) == (status, False)
    with pytest.raises(lx.InputError, match="no results"):
        lx.flows(net, base="results")


def test_what_cannot_be_secured_is_listed(host):
    with pytest.warns(lx.LodfWarning, match=f"{host.LINE}:4 .splits the grid.*balance="):
        result = lx.secure_dispatch(market(host, cases.SPUR), [0, 4, (host.GENERATOR, 1)])
    skipped = result.skipped["reason"]
    assert result.secure
    assert skipped.index.tolist() == [f"{host.LINE}:4", f"{host.GENERATOR}:1"]
    assert "unit" in skipped.iloc[1]


def test_nothing_secured_is_not_secure(host):
    with pytest.warns(lx.LodfWarning, match="Not secured"):
        result = lx.secure_dispatch(market(host, cases.SPUR), [(host.GENERATOR, 1)])
    assert (result.status, result.secure) == ("optimal", False)
    assert "every contingency was skipped" in repr(result)
    radial = TWO_AREAS._replace(lines=TWO_AREAS.lines[:1])
    assert not lx.secure_dispatch(market(host, radial)).secure
    assert lx.secure_dispatch(market(host, radial), []).secure
