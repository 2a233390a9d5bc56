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


def parallel_paths():
    """Without 0: 1 is newly overloaded and 2 more so. 3 and 4 lie behind, overloaded and unrated."""
    ratings = [100, 40, 20, 5, np.inf]
    return lx.from_arrays(
        list("AAABC"), list("BBBCD"), [1] * 5, slack="A", injections={"B": -80, "D": -10}, ratings=ratings
    )


def test_new_overloads_stand_apart_from_old_ones(ax):
    lx.plot.network(parallel_paths(), 0, ax=ax)
    drawn = {item.get_label(): len(item.get_paths()) for item in ax.collections if item.get_label()[0] != "_"}
    legend = ["no rating", "newly overloaded", "overloaded before, now worse", "overloaded before", "out"]
    assert drawn == dict.fromkeys(legend, 1)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == legend


def test_bars_leave_out_what_did_not_change(ax):
    lx.plot.flows(parallel_paths(), 0, ax=ax)
    assert [text.get_text() for text in ax.get_yticklabels()] == ["branch:1", "branch:2", "branch:0 (out)"]
    bars = {group.get_label(): [bar.get_width() for bar in group] for group in ax.containers}
    assert bars["newly overloaded"] == bars["overloaded before, now worse"] == pytest.approx([45])
    assert len(lx.plot.flows(parallel_paths(), 0, monitored=[3, 4]).get_yticklabels()) == 2
    assert len(lx.plot.flows(parallel_paths()).get_yticklabels()) == 5


def test_a_placeholder_rating_is_no_rating(on_pandapower, ax):
    net = on_pandapower.build(cases.TRIANGLE)
    net.line.loc[1, "max_i_ka"] = 99999.0
    assert lx.screen(net).unrated == 1
    assert "no rating" in lx.plot.network(net, ax=ax).get_legend_handles_labels()[1]


def test_degrees_keep_their_proportions(on_pypsa, ax):
    n = on_pypsa.build(cases.TRIANGLE)
    n.buses[["x", "y"]] = [[10.0, 59], [12, 61], [11, 60.5]]
    assert lx.plot.network(n, ax=ax).get_aspect() == pytest.approx(2)  # 1 / cos(60 degrees)
    n.buses[["x", "y"]] *= 1000
    assert lx.plot.network(n).get_aspect() == 1


def test_a_neighbourhood_has_names(on_pandapower, ax):
    net = on_pandapower.build(cases.SPUR)
    net.bus["name"] = ["Ash", "Beech", "Cedar", "Damson", "Elm", r"$\Fir$"]

    def names(axes):
        return {text.get_text() for text in axes.texts} & {*net.bus.name, r"\$\Fir\$"}

    assert names(lx.plot.network(net, 5, hops=1, ax=ax)) == {"Cedar", "Elm", r"\$\Fir\$"}
    assert names(lx.plot.network(net, 5, hops=1, around="bus:0")) == {"Ash", "Beech", "Damson"}
    assert names(lx.plot.network(net, around="bus:0", hops=0)) == {"Ash"}
    with pytest.raises(lx.InputError, match="hops"):
        lx.plot.network(net, hops=-1)


@pytest.mark.parametrize("size", [(4, 3.5), (9, 7)])
def test_texts_keep_off_buses_and_each_other(ax, size):
    lx.plot.network(loops.random_model(2, 20), 3, ratings=15.0, ax=ax)
    ax.figure.set_size_inches(size)
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in ax.texts if text.get_visible()]
    buses = ax.transData.transform(ax.collections[-1].get_offsets())
    assert len(boxes) > len(buses) / 2 >= 9
    assert not any(box.count_contains(buses) for box in boxes)
    assert not any(box.count_overlaps(boxes[:place]) for place, box in enumerate(boxes))


def test_a_rated_switch_shows_on_its_line(on_pandapower, ax):
    net = on_pandapower.build(cases.TRIANGLE)
    on_pandapower.pp.create_switch(net, 0, 0, "l", in_ka=80 / (np.sqrt(3) * on_pandapower.KV))
    assert lx.plot.flows(net, 1, ax=ax).get_yticklabels()[0].get_text() == "switch:0"
    assert "overloaded" in lx.plot.network(net, 1).get_legend_handles_labels()[1]


def test_voltages(on_pandapower, ax):
    result = lx.screen_ac(on_pandapower.build(cases.SIX_BUS), min_vm_pu=0.999)
    assert lx.plot.voltages(result, ax=ax, top=3) is ax
    shown = result.buses.nsmallest(3, "min_vm_pu")
    assert {text.get_text() for text in ax.get_yticklabels()} == {f"bus:{bus}" for bus in shown.index}
    np.testing.assert_allclose(sorted(bar.get_x() for bar in ax.patches), shown["min_vm_pu"])
    assert "broken limit" in ax.get_legend_handles_labels()[1]
    assert lx.plot.contingencies(result).patches
    with pytest.raises(lx.InputError, match="screen_ac"):
        lx.plot.voltages(result.buses)


def test_a_split_bus(host, ax):
    net, split = host.build(cases.SIX_BUS), lx.Split(host.label(1), [3, 4])
    assert lx.plot.network(net, [split, 9], hops=1, ax=ax).get_title().startswith(f"Without {host.LINE}:9, with split")
    assert {"split bus", "to the new half", "out"} <= set(ax.get_legend_handles_labels()[1])
    bars = [bar.get_width() for group in lx.plot.flows(net, split).containers[1:] for bar in group]
    np.testing.assert_allclose(sorted(bars), np.sort(np.abs(loops.flows(net, split)[0])))


def test_an_overloaded_coupler(on_pandapower, ax):
    net = on_pandapower.with_coupler()
    assert lx.plot.flows(net, 1, ax=ax).get_yticklabels()[0].get_text() == "switch:0"
    assert ax.containers[-1][0].get_width() == pytest.approx(90)
    assert "overloaded" in lx.plot.network(net, 1, hops=1).get_legend_handles_labels()[1]
    on_pandapower.pp.create_switch(net, 0, 3, "b")
    with pytest.warns(lx.LodfWarning, match="undetermined"):
        assert "switch:0" not in [text.get_text() for text in lx.plot.flows(net, 1).get_yticklabels()]
