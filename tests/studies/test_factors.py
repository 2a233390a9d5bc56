"""Labels and options of the factor matrices."""

import numpy as np
import pandas as pd
import pytest
from support import cases, loops

import lodf_ext as lx
from lodf_ext.core.network import system
from lodf_ext.core.outages import matrices


def test_labels_cover_the_tables_in_order(host):
    net = host.build(cases.SIX_BUS)
    host.switch_off(net, off := (host.LINE, host.label(3)))
    matrix = lx.lodf(net)
    assert matrix.index.names == matrix.columns.names == ["element_type", "element"]
    assert matrix.index.tolist() == matrix.columns.tolist() == [(host.LINE, host.label(k)) for k in range(11)]
    assert not matrix.loc[off].any()
    assert lx.ptdf(net).columns.tolist() == [host.label(k) for k in range(6)]


def test_every_way_to_name_elements(host):
    model, kind = lx.prepare(host.build(cases.SIX_BUS)), host.LINE
    a, b = host.label(4), host.label(1)
    for selection in ([a, b], [(kind, a), f"{kind}:{b}"], {kind: [a, b]}, {kind: {"index": [a, b]}}, np.array([4, 1])):
        assert lx.lodf(model, selection, selection).index.tolist() == [(kind, a), (kind, b)]


def test_textbook_options(host):
    net = host.build(cases.SPUR)
    assert lx.lodf(net).isna().all().tolist() == [False] * 4 + [True] * 2
    with pytest.warns(lx.LodfWarning, match="splits the grid"):
        textbook = lx.lodf(net, islanding="zero", diagonal=0)
    assert not np.diag(textbook).any()
    assert not textbook.iloc[:, 4:].to_numpy().any()
    with pytest.raises(lx.IslandingError, match=f"{host.LINE}:4"):
        lx.lodf(net, islanding="raise")


def test_multi_lodf_names_the_cut(host):
    with pytest.raises(lx.IslandingError, match=f"{host.LINE}:0, {host.LINE}:1 splits .* bus 1"):
        lx.multi_lodf(host.build(cases.SIX_BUS._replace(lines=cases.SPUR.lines)), [0, 1])


def test_bridges_say_what_is_cut_off(host):
    table = lx.bridges(host.build(cases.SPUR))
    assert table.index.tolist() == [(host.LINE, host.label(4)), (host.LINE, host.label(5))]
    np.testing.assert_allclose(table[["buses", "lost_load_mw", "lost_generation_mw"]], [[2, 35, 15], [1, 10, 15]])


def test_a_prepared_model_ignores_later_edits(host):
    net = host.build(cases.SIX_BUS)
    model, before = lx.prepare(net), lx.flows(net, [0])
    host.set_reactance(net, host.label(2), 99.0)
    host.inject(net, host.label(3), 20.0)
    np.testing.assert_array_equal(lx.flows(model, [0]), before)
    assert lx.validate(model, [0]).ok
    assert np.abs(lx.flows(net, [0]) - before).to_numpy().max() > 1


def test_a_nearly_lone_branch_is_no_bridge():
    """Its twin has 1e12 times the reactance, which a threshold on 1 - PTDF would call a split."""
    model = lx.from_arrays([0, 0, 1], [1, 1, 2], [1e-6, 1e6, 1], slack=0, injections={2: -50})
    np.testing.assert_allclose(lx.lodf(model).iloc[:, 0], [-1, 1, 0], atol=1e-9)
    assert lx.bridges(model).index.tolist() == [("branch", 2)]


def test_a_zero_pivot_is_pivoted_round():
    """Bus 1's susceptances add up to zero, yet the grid has a power flow."""
    model = lx.from_arrays([0, 1, 2, 2, 3], [1, 2, 0, 3, 0], [1, -1, 2, 1, 1], slack=0, injections={1: 10, 3: -4})
    assert lx.validate(model).ok
    loops.assert_same_overloads(
        lx.screen(model, ratings=6.0).violations,
        model.branches,
        loops.overloads(model, loops.named(model.branches), 6.0),
    )


@pytest.mark.parametrize(("rows", "columns"), [([3], None), (None, [3])])
def test_a_subset_costs_its_shorter_side(monkeypatch, rows, columns):
    model, solved = loops.random_model(1, 300), []
    for module, name in ((matrices, "solve_angles"), (system, "solve_columns")):
        original = getattr(module, name)

        def counting(factor, injections, *rest, kernel=original):
            solved.append(injections.n_columns)
            kernel(factor, injections, *rest)

        monkeypatch.setattr(module, name, counting)
    lx.lodf(model, rows, columns)
    lx.ptdf(model, rows, columns)
    assert solved == [1, 1]


def test_interfaces_are_sums_of_rows(host):
    model, interface = lx.prepare(host.build(cases.SIX_BUS)), lx.Interface("north", {0: 1, 4: -1})
    for study in (lx.ptdf, lx.lodf, lambda net, monitored: lx.otdf(net, [4], monitored)):
        matrix = study(model, [0, 4, interface])
        np.testing.assert_allclose(matrix.loc["interface", "north"], matrix.iloc[0] - matrix.iloc[1], atol=1e-12)


def test_zone_to_zone(host):
    net = host.build(cases.SIX_BUS)
    buses, column = (net.bus, "zone") if host.BUS == "bus" else (net.buses, "country")
    buses[column] = ["west", "east", "east", "west", "west", "east"]
    east, west = lx.zone_weights(net, "east"), lx.zone_weights(net, "west")
    pd.testing.assert_series_equal(east, pd.Series([150 / 330, 180 / 330], buses.index[1:3], name="east"))
    changed = host.clone(net)
    for bus, mw in (33 * east).sub(33 * west, fill_value=0).items():
        host.inject(changed, bus, mw)
    factors = lx.transfer_ptdf(net, [(east, west)])["east->west"]
    np.testing.assert_allclose(33 * factors, (host.solve(changed) - host.solve(net)).iloc[0], atol=1e-9)
    with pytest.raises(lx.UnknownElementError, match="Did you mean 'east'"):
        lx.zone_weights(net, "eats")
