"""The pictures show the numbers that the studies give."""

import numpy as np
import pytest
from support import cases, loops

import lodf_ext as lx

pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture
def ax():
    figure, axes = pyplot.subplots()
    yield axes
    figure.canvas.draw()
    pyplot.close("all")


def test_flows(host, ax):
    assert lx.plot.flows(host.build(cases.TRIANGLE), [1], ratings={0: 80}, ax=ax) is ax
    bars = {group.get_label(): [bar.get_width() for bar in group] for group in ax.containers}
    assert bars == {
        "before": pytest.approx([60, 30, 30]),
        "after": pytest.approx([0, 0]),
        "overloaded": pytest.approx([90]),
    }
    assert ax.get_yticklabels()[-1].get_text() == f"{host.LINE}:1 (out)"


def test_network_uses_the_hosts_coordinates(host, ax):
    net, points = host.build(cases.TRIANGLE), [[1.0, 5.0], [2.0, 9.0], [7.0, 6.0]]
    if host.LINE == "line":
        net.bus["geo"] = [f'{{"type": "Point", "coordinates": {point}}}' for point in points]
    else:
        net.buses[["x", "y"]] = points
    assert lx.plot.network(net, [1], ratings={0: 80}, ax=ax) is ax
    drawn = {collection.get_label(): collection for collection in ax.collections}
    np.testing.assert_allclose(drawn["overloaded"].get_segments(), [[[1, 5], [4, 5.5], [7, 6]]])
    np.testing.assert_allclose(drawn["out"].get_offsets(), [[1.5, 7]])


def test_network_lays_out_any_grid(host, ax):
    net = host.random_network(8)
    lx.plot.network(net, host.elements(net)[::9], ax=ax)
    assert np.isfinite(ax.dataLim.bounds).all()
    assert ax.dataLim.width > 1


def test_a_large_heat_map_keeps_the_extremes(ax):
    matrix = lx.lodf(loops.random_model(1, 900))
    cells = lx.plot.lodf(matrix, ax=ax).images[0].get_array()
    assert max(cells.shape) <= 400
    assert np.abs(cells).max() == np.nanmax(np.abs(matrix.to_numpy()))


def test_contingencies(host, ax):
    result = lx.screen(host.build(cases.SIX_BUS), {r"$\storm$": [1, 2], "calm": 10})
    lx.plot.contingencies(result, ax=ax)
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], result.contingencies["severity"][:1])
    with pytest.raises(lx.InputError, match="screen"):
        lx.plot.contingencies(result.violations)
