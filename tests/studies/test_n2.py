"""screen_n2 on the IEEE grids, in tiles, and against the host."""

import numpy as np
import pandas as pd
import pytest
from support import cases, loops

import lodf_ext as lx


def every_pair(model, limit):
    """Two dense 2 x 2 solves per pair in NumPy, and flows() where the grid splits.

    Losing a bridge changes the injections but no factor, so it takes one flows() for all meshed partners.
    """
    names = list(loops.named(model.branches))
    factors, before = lx.lodf(model).to_numpy(), lx.flows(model).to_numpy()
    without = np.stack([lx.flows(model, [name]).to_numpy() for name in names])
    alone, bridge = np.maximum(np.abs(without), np.abs(before)) > limit + 1e-6, np.isnan(factors[0])
    found = {}
    for a in range(len(names)):
        b = np.arange(a + 1, len(names))
        determinant = 1 - factors[a, b] * factors[b, a]
        regular = np.abs(determinant) > 1e-7
        determinant[~regular] = np.nan
        on_a, on_b = before[a] + factors[a, b] * before[b], before[b] + factors[b, a] * before[a]
        after = before + np.outer(on_a / determinant, factors[:, a]) + (factors[:, b] * on_b / determinant).T
        for place in np.flatnonzero(~regular):
            meshed, other = sorted((a, b[place]), key=bridge.__getitem__)
            if bridge[other] and not bridge[meshed]:
                after[place] = without[other] + factors[:, meshed] * without[other, meshed]
            else:
                after[place] = lx.flows(model, [names[meshed], names[other]])
        new = (np.abs(after) > limit + 1e-6) & ~alone[a] & ~alone[b]
        found |= {(f"{names[a]}+{names[b[k]]}", row, 0): after[k, row] for k, row in np.argwhere(new).tolist()}
    return found


@pytest.mark.parametrize("name", ["case118", "case300"])
def test_ieee_grids(on_pandapower, name):
    from pandapower import networks

    net = getattr(networks, name)()
    model = lx.prepare(net)
    ratings = 1.3 * lx.flows(model).abs() + 25
    result = lx.screen_n2(model, ratings=ratings)
    assert result.n1_violation_count == lx.screen(model, ratings=ratings).violation_count > 0
    loops.assert_same_overloads(result.violations, model.branches, every_pair(model, ratings.to_numpy()))
    for row in result.violations.sample(8, random_state=0).itertuples():
        outages = [(kind, int(index)) for kind, index in (part.split(":") for part in row.contingency.split("+"))]
        assert on_pandapower.solve(net, outages)[row.element_type, row.element][0] == pytest.approx(
            row.flow_mw, abs=1e-6
        )


def test_a_small_budget_changes_nothing():
    model = loops.random_model(2, 500)
    ratings = 1.5 * lx.flows(model).abs() + 10
    whole, tiled = (lx.screen_n2(model, ratings=ratings, memory_gb=gb) for gb in (2, 6001e-9 * len(ratings)))
    assert whole.violation_count == tiled.violation_count > 1000
    pd.testing.assert_frame_equal(whole.violations, tiled.violations)
    pd.testing.assert_frame_equal(whole.pairs, tiled.pairs)


def test_pairs_that_split_only_together_are_listed(host):
    net = host.build(cases.SPUR)
    result = lx.screen_n2(net, [0, 1, 4])
    row = result.pairs.loc[f"{host.LINE}:0+{host.LINE}:1"]
    assert row[["status", "lost_load_mw"]].tolist() == ["islanding", pytest.approx(40)]
    assert "Screened 3 pairs" in repr(result)
    assert host.attached(net, "violations").columns.equals(lx.screen(net, attach=False).violations.columns)


def test_a_line_and_its_own_switch_are_no_double_outage(on_pandapower):
    net = on_pandapower.build(cases.SIX_BUS)
    on_pandapower.pp.create_switch(net, 0, 1, "l")
    result = lx.screen_n2(net, ["line:1", "switch:0"], ratings=lx.flows(net, [1]).abs() + 1)
    assert (result.pair_count, result.violation_count) == (1, 0)
