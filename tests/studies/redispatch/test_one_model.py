"""`remedies` and `secure_dispatch` move the same units by the same rules."""

import numpy as np
import pytest
from hypothesis import given
from support import cases, relief, seeds

import lodf_ext as lx

# A spur that carries 70 MW on a 40 MW line: 10 MW of a generator, and 60 MW that cannot move.
SPUR = cases.Case([(0, 1, 0.1, 500), (1, 2, 0.1, 40)], {0: 100, 2: -60}, [(0, 30, 500, 10), (2, 10, 100, 10)])


def raised_mw(dispatch):
    return dispatch.actions["change_mw"].clip(lower=0).sum()


def several_islands(host, rng):
    """Two or three meshed islands, each with a slack and three more generators, all far from their limits."""
    lines, loads, generators, slacks = [], {}, [], []
    for island in range(rng.integers(2, 4)):
        first = 5 * island
        ring = [(first + k, first + (k + 1) % 5) for k in range(5)]
        lines += [(*ends, rng.uniform(0.05, 0.3), 1e4) for ends in [*ring, (first, first + 2)]]
        mw = rng.uniform(900, 1100, 4)
        slacks.append(len(generators))
        generators += [(first + k, mw[k], rng.uniform(4000, 8000), 10) for k in range(4)]
        loads |= {first + k: mw[k] - 30 for k in range(4)} | {first + 4: 120}
    net = host.build(cases.Case(lines, loads, generators))
    if relief.is_pandapower(host):
        net.gen.loc[slacks, "slack"] = True
    return net, len(lines), [number for number in range(len(generators)) if number not in slacks]


def tight_ratings(host, net, outages, balance, rng):
    """In two islands, one line has a rating a little below its worst flow, so that few MW cure it."""
    worst = np.max([np.abs(np.ravel(lx.flows(net, outage, balance=balance))) for outage in [[], *outages]], axis=0)
    ratings = 10 * worst + 100
    for line in (rng.integers(6), 6 + rng.integers(6)):
        ratings[line] = max(worst[line] - rng.uniform(0.5, 3), worst[line] * 0.95)
    return {(host.LINE, host.label(line)): mw for line, mw in enumerate(ratings)}


@pytest.mark.parametrize("balance", ["host", "capacity"])
@given(seed=seeds)
def test_a_preventive_redispatch_moves_equal_mw(host, balance, seed):
    rng = np.random.default_rng(seed)
    net, n_lines, generators = several_islands(host, rng)
    outages = [[(host.GENERATOR, host.label(int(k)))] for k in rng.choice(generators, 3, replace=False)]
    outages += [[(host.LINE, host.label(int(k)))] for k in rng.choice(n_lines, 2, replace=False)]
    outages.append([(host.GENERATOR, host.label(generators[0])), (host.GENERATOR, host.label(generators[-1]))])
    options = {"balance": balance, "ratings": tight_ratings(host, net, outages, balance, rng)}
    listed = dict(enumerate(outages))

    remedy = lx.remedies(net, contingencies=listed, kinds="redispatch", **options)
    dispatch = lx.secure_dispatch(host.clone(net), listed, redispatch=1, **options)
    assert (remedy.status == "relieved") == (dispatch.status == "optimal")
    if dispatch.status == "optimal":
        assert remedy.table["redispatch_mw"][0] == pytest.approx(raised_mw(dispatch), abs=1e-4)
        assert lx.screen(remedy.apply(0), listed, **options).violation_count == 0


@given(seed=seeds)
def test_corrective_moves_equal_the_remedy_for_that_outage(host, seed):
    rng = np.random.default_rng(seed)
    net, n_lines, _ = several_islands(host, rng)
    outage = [(host.LINE, host.label(int(rng.integers(n_lines))))]
    after = host.solve(net, outage)[host.LINE].iloc[0].abs()
    line = after.iloc[np.arange(n_lines) % 6 < 3].idxmax()  # one with a generator at each end
    emergency = {(host.LINE, label): 1e4 for label in after.index} | {(host.LINE, line): after[line] - 5}

    remedy = lx.remedies(net, outage, kinds="redispatch", emergency=emergency)
    dispatch = lx.secure_dispatch(host.clone(net), outage, redispatch=1, corrective=1000, emergency=emergency)
    assert dispatch.objective == pytest.approx(0, abs=1e-6)
    assert remedy.table["redispatch_mw"][0] == pytest.approx(raised_mw(dispatch), abs=1e-5)
    flows = host.solve(remedy.apply(0), outage)[host.LINE].iloc[0].abs()
    assert flows[line] == pytest.approx(after[line] - 5)


@pytest.mark.parametrize("capacity", [400, 4000])
def test_another_island_takes_no_share_of_a_loss(on_pypsa, capacity):
    """Without generator 1, half of its 100 MW comes over the 40 MW line. Moving 20 MW off it beforehand cures that."""
    generators = [(0, 1e-9, 200, 0), (0, 100, 200, 0), (1, 1e-9, 200, 0), (2, 10, capacity, 0)]
    n = on_pypsa.build(cases.Case([(0, 1, 0.1, 40), (2, 3, 0.1, 99)], {0: 100, 3: 10}, generators))
    remedy = lx.remedies(n, contingencies=["Generator:1"], kinds="redispatch", balance="capacity")
    assert remedy.table["redispatch_mw"][0] == pytest.approx(20)
    assert raised_mw(lx.secure_dispatch(n, ["Generator:1"], balance="capacity", redispatch=1)) == pytest.approx(20)


def unit_caveats(result):
    table = result.caveats
    return table[table["kind"] == "unit_limits"]


@pytest.mark.parametrize("options", [{}, {"redispatch": 1}])
@pytest.mark.parametrize("lower_limit", [-50.0, -np.inf])
def test_a_gen_without_a_lower_limit_stops_at_zero(on_pandapower, options, lower_limit):
    net = on_pandapower.build(SPUR)
    net.gen.loc[1, "min_p_mw"] = np.nan
    remedy = lx.remedies(net, kinds="redispatch")
    assert remedy.table.loc[0, ["redispatch_mw", "overload_mw"]].tolist() == pytest.approx([10, 20])
    assert "gen:1: lowered without a lower limit" in unit_caveats(remedy)["message"].item()
    assert lx.secure_dispatch(net, [], **options).status == "infeasible"
    dispatch = lx.secure_dispatch(on_pandapower.clone(net), [], penalty=1e3, **options)
    assert dispatch.schedule["gen", 1] == pytest.approx(0, abs=1e-6)
    assert not unit_caveats(dispatch)["decisive"].item()

    net.gen.loc[1, "min_p_mw"] = lower_limit
    assert lx.remedies(net, kinds="redispatch").table["redispatch_mw"][0] == pytest.approx(30)
    assert lx.secure_dispatch(net, [], redispatch=1).schedule["gen", 1] == pytest.approx(-20)


def test_raising_a_unit_without_an_upper_limit_is_a_decisive_caveat(on_pandapower):
    net = on_pandapower.build(SPUR._replace(loads={0: 100, 2: -35}, generators=[(0, 55, 500, 10), (2, 10, 100, 10)]))
    assert unit_caveats(lx.remedies(net, kinds="redispatch")).empty
    net.gen.loc[0, "max_p_mw"] = np.nan
    for result in (lx.remedies(net, kinds="redispatch"), lx.secure_dispatch(net, [], redispatch=1)):
        assert unit_caveats(result)["decisive"].tolist() == [True]
        assert "gen:0: moved without a limit" in repr(result)
    assert result.verdict == "unproven"
    assert result.secure


def test_an_ext_grid_needs_no_limits(on_pandapower):
    net = on_pandapower.build(SPUR._replace(loads={0: 100, 2: -35}, generators=[(0, 0, 0, 10), (2, 10, 100, 10)]))
    net.gen.loc[0, ["slack", "in_service"]] = False
    on_pandapower.pp.create_ext_grid(net, 0)
    dispatch = lx.secure_dispatch(net, [], redispatch=1)
    assert "ext_grid:0: moved without a limit" in unit_caveats(dispatch)["message"].item()
    assert dispatch.verdict == "secure"
