"""Each mistake gets a specific error, and leaves the network as it was."""

import numpy as np
import pandas as pd
import pytest
from support import cases

import lodf_ext as lx

MISTAKES = {
    "unknown label": (lambda net: lx.lodf(net, [60]), KeyError, "(?i)no line:60. (Did you mean|Known)"),
    "unknown type": (lambda net: lx.flows(net, ["lien:1"]), KeyError, "(?i)Did you mean .*'line'"),
    "unknown bus": (lambda net: lx.ptdf(net, slack=17), KeyError, "(?i)no bus:17"),
    "a load as a column": (lambda net: lx.lodf(net, outages=["load:0"]), ValueError, "is no branch"),
    "islanding option": (lambda net: lx.lodf(net, islanding="skip"), ValueError, "islanding must be"),
    "empty group": (lambda net: lx.screen(net, {"storm": []}), ValueError, "'storm' is empty"),
    "reserved name": (lambda net: lx.screen(net, {"base": [1]}), ValueError, "another name"),
    "NaN rating": (lambda net: lx.screen(net, ratings={2: np.nan}), ValueError, "(?i)NaN or negative for line:2"),
    "no results": (lambda net: lx.screen(net, base="results"), ValueError, "Run the power flow first"),
    "partial base": (
        lambda net: lx.flows(net, base=pd.Series({0: 1.0})),
        ValueError,
        "(?i)no flow, or NaN, for line:1",
    ),
    "emergency": (lambda net: lx.screen(net, emergency=0), ValueError, "positive factor"),
    "cap": (lambda net: lx.screen(net, max_violations=-1), ValueError, "max_violations"),
    "client": (lambda net: lx.screen(net, client="localhost"), ValueError, "Client"),
    "memory": (lambda net: lx.screen_n2(net, memory_gb=1e-9), MemoryError, "Raise memory_gb"),
    "zero weights": (lambda net: lx.ptdf(net, slack={1: 1, 2: -1}), ValueError, "sum to zero"),
    "zero balance": (lambda net: lx.flows(net, balance={1: 0}), ValueError, "sum to zero"),
    "closed already": (lambda net: lx.lcdf(net, [1]), ValueError, "closed already"),
    "new line without x": (lambda net: lx.flows(net, closures=lx.NewLine(0, 1, 0.0)), ValueError, "non-zero"),
    "no zones": (lambda net: lx.zone_weights(net, "north"), ValueError, "column"),
    "no transfer": (lambda net: lx.transfer_capability(net, 1, 1), ValueError, "the same"),
    "sample": (lambda net: lx.validate(net, sample=0), ValueError, "sample"),
    "penalty": (lambda net: lx.secure_dispatch(net, penalty=-1), ValueError, "penalty"),
    "unknown outage": (lambda net: lx.secure_dispatch(net, [60]), KeyError, "60"),
    "no rounds": (lambda net: lx.secure_dispatch(net, max_rounds=0), ValueError, "max_rounds must be a positive"),
    "solver options": (lambda net: lx.secure_dispatch(net, solver_options="fast"), ValueError, "must be a dict"),
    "dispatch without taps": (
        lambda net: lx.secure_dispatch(lx.prepare(lx.prepare(net), ignore_taps=True)),
        lx.UnsupportedError,
        "without ignore_taps",
    ),
    "no memory": (lambda net: lx.screen_n2(net, memory_gb=0), ValueError, "memory_gb must be a positive"),
    "diagonal": (lambda net: lx.lodf(net, diagonal="zero"), ValueError, "diagonal must be a number"),
    "weights by": (lambda net: lx.zone_weights(net, "north", by="load"), ValueError, "by must be"),
    "DC with AC options": (lambda net: lx.validate(net, options={"init": "flat"}), ValueError, "Pass ac=True"),
    "validate own flows": (lambda net: lx.validate(net, base=pd.Series({0: 1.0})), ValueError, "base must be"),
    "a unit in otdf": (lambda net: lx.otdf(net, ["load:0"]), ValueError, "is no branch"),
}


def assert_refused(host, net, call, kind, message):
    before = host.clone(net)
    with pytest.raises(kind, match=message) as caught:
        call(net)
    assert isinstance(caught.value, lx.LodfError)
    host.assert_unchanged(net, before)
    assert host.attached(net, "violations") is None


@pytest.mark.parametrize("mistake", MISTAKES)
def test_bad_arguments(host, mistake):
    assert_refused(host, host.build(cases.SPUR), *MISTAKES[mistake])


@pytest.mark.parametrize("ohm", [0.0, np.nan])
@pytest.mark.parametrize("call", [lx.prepare, lx.lodf, lx.screen])
def test_unusable_reactance(host, ohm, call):
    net = host.build(cases.SPUR)
    host.set_reactance(net, host.label(2), ohm)
    assert_refused(host, net, call, lx.NetworkError, f"{host.LINE}:2: zero or NaN reactance")


def test_cancelling_reactances(host):
    net = host.build(cases.SPUR._replace(lines=[*cases.SPUR.lines, (4, 5, -0.1, 80)]))
    assert_refused(host, net, lx.lodf, lx.NetworkError, f"{host.LINE}:5, {host.LINE}:6 cancel")


def test_an_element_that_is_out_already(host):
    net = host.build(cases.SIX_BUS)
    host.switch_off(net, (host.LINE, host.label(2)))
    assert_refused(host, net, lambda net: lx.flows(net, [2]), lx.InputError, "out of service already")
    assert lx.screen(net, [2, 3]).contingencies.loc[f"{host.LINE}:2", "status"] == "out_of_service"


def test_closing_must_not_join_islands(host):
    net = host.build(cases.SPUR)
    host.switch_off(net, (host.LINE, host.label(4)))
    for closure in ([4], lx.NewLine(0, 5, 10.0)):
        assert_refused(host, net, lambda net, c=closure: lx.lcdf(net, c), lx.IslandingError, "join two islands")


def test_no_slack(on_pandapower):
    net = on_pandapower.build(cases.SPUR)
    net.gen["slack"] = False
    assert_refused(on_pandapower, net, lx.lodf, lx.NetworkError, "no slack")


def test_nan_injection(on_pandapower):
    net = on_pandapower.build(cases.SPUR)
    net.load.loc[1, "p_mw"] = np.nan
    assert_refused(on_pandapower, net, lx.screen, lx.NetworkError, "load:1: the power is NaN")


@pytest.mark.parametrize("thing", [None, "case14", {"bus": []}, np.eye(3)])
def test_no_network(thing):
    with pytest.raises(lx.NotANetworkError, match="Expected a pandapower net"):
        lx.lodf(thing)


@pytest.mark.parametrize(
    ("arguments", "slack", "message"),
    [
        (([0, 1], [1], [1, 1]), 0, "equally long"),
        (([0], [1], [0.0]), 0, "branch:0: zero or NaN"),
        (([0], [1], ["x"]), 0, "must be numbers"),
        (([0], [1], [1.0]), 7, "No branch ends at bus 7"),
        (([0], [1], [1.0]), None, "no slack"),
    ],
)
def test_bad_arrays(arguments, slack, message):
    with pytest.raises(lx.LodfError, match=message):
        lx.from_arrays(*arguments, slack=slack)


def test_a_matrix_that_cannot_fit():
    ring = np.arange(600_000)
    with pytest.raises(lx.TooLargeError, match=r"600,000 x 600,000 result needs 2880.00 GB.*screen\(\)"):
        lx.lodf(lx.from_arrays(ring, np.roll(ring, 1), np.ones(len(ring)), slack=0))


def test_an_interface_of_an_iterator_can_be_used_twice():
    grid = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A", injections={"C": -90})
    export = lx.Interface("export", iter([0, 1]))
    assert [lx.flows(grid, monitored=[export]).item() for _ in range(2)] == pytest.approx([90, 90])


def test_results_of_a_grid_that_has_none():
    with pytest.raises(lx.InputError, match="no results"):
        lx.flows(lx.from_arrays(["A"], ["B"], [float("inf")], slack="A"), base="results")


def test_an_ellipsis_stands_for_all_candidates():
    grid = lx.from_arrays(
        ["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A", injections={"C": -90}, ratings=[50, 99, 99]
    )
    assert lx.remedies(grid, candidates=...).table["action"].tolist() == ["open branch:0"]
