"""Figures from the literature, on both hosts."""

import numpy as np
import pandas as pd
import pytest
from support import cases, one_row

import lodf_ext as lx

# IEEE 14-bus: from, to, x, and the tap ratio of a transformer. Buses count from 1.
IEEE14 = [
    (1, 2, 0.05917), (1, 5, 0.22304), (2, 3, 0.19797), (2, 4, 0.17632), (2, 5, 0.17388), (3, 4, 0.17103),
    (4, 5, 0.04211), (6, 11, 0.19890), (6, 12, 0.25581), (6, 13, 0.13027), (9, 10, 0.08450), (9, 14, 0.27038),
    (10, 11, 0.19207), (12, 13, 0.19988), (13, 14, 0.34802), (7, 8, 0.17615), (7, 9, 0.11001),
]  # fmt: skip
IEEE14_TRANSFORMERS = [(4, 7, 0.20912, 0.978), (4, 9, 0.55618, 0.969), (5, 6, 0.25202, 0.932)]
IEEE14_LOADS = {2: 21.7, 3: 94.2, 4: 47.8, 5: 7.6, 6: 11.2, 9: 29.5, 10: 9, 11: 3.5, 12: 6.1, 13: 13.5, 14: 14.9}
OUT, WATCHED = [1, 5, 7], [4, 9]


@pytest.fixture
def ieee14(host):
    if host.LINE == "line":
        from pandapower.networks import case14

        return case14()
    lines = [(a - 1, b - 1, x, 100) for a, b, x in IEEE14]
    n = host.build(cases.Case(lines, {bus - 1: mw for bus, mw in IEEE14_LOADS.items()}, [(0, 0, 1, 1), (1, 40, 40, 1)]))
    for a, b, x, tap in IEEE14_TRANSFORMERS:
        n.add("Transformer", f"{a}-{b}", bus0=str(a - 1), bus1=str(b - 1), x=x, s_nom=100, tap_ratio=tap)
    return n


def test_three_lines_out_of_ieee14(ieee14):
    """Guo, Fu, Li and Shahidehpour, IEEE Trans. Power Systems 24(3), 2009."""
    model = lx.prepare(ieee14, ignore_taps=True)
    published = [
        [0.3894, 0.0790, -0.0092], [0.1031, 0.6193, 0.0078], [-0.0103, 0.0067, 0.7407],
        [0.2918, 0.1283, -0.0149], [-0.0053, 0.0034, 0.0817],
    ]  # fmt: skip
    np.testing.assert_allclose(lx.transfer_ptdf(model, [(0, 4), (2, 3), (5, 10)], OUT + WATCHED), published, atol=5e-5)
    published = [[0.5551, 0.4511, -0.0637], [-0.0120, 0.0121, 0.3159]]
    np.testing.assert_allclose(lx.multi_lodf(model, OUT, WATCHED), published, atol=5e-5)
    before = one_row(lx.flows(model, monitored=OUT + WATCHED))
    np.testing.assert_allclose(before, [71.1194, -24.1498, 6.3048, 40.9040, 17.0337], atol=5e-5)
    np.testing.assert_allclose(one_row(lx.flows(model, OUT, monitored=WATCHED)), [69.0880, 17.8806], atol=5e-5)


def test_ieee14_with_its_taps(ieee14):
    np.testing.assert_allclose(one_row(lx.flows(ieee14, OUT, monitored=WATCHED)), [69.1259, 18.1550], atol=5e-5)


def check_triangle(net, a, b, c):
    transfers = lx.transfer_ptdf(net, [(a, c), (b, c), (a, b)])
    np.testing.assert_allclose(3 * transfers.T, [[2, 1, 1], [1, -1, 2], [1, 2, -1]], atol=1e-12)
    np.testing.assert_allclose(lx.lodf(net), [[-1, 1, 1], [1, -1, -1], [1, -1, -1]], atol=1e-12)


def test_triangle(host):
    check_triangle(host.build(cases.TRIANGLE), 0, 1, 2)


def test_triangle_from_arrays():
    check_triangle(lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="C"), "A", "B", "C")


def check_six_bus(net, base, tolerance):
    for outage, published in cases.SIX_BUS_AFTER.items():
        np.testing.assert_allclose(one_row(lx.flows(net, [outage], base=base)), published, atol=tolerance)
    ratings = dict(enumerate(line[3] for line in cases.SIX_BUS.lines))
    found = lx.screen(net, list(cases.SIX_BUS_AFTER), base=base, ratings=ratings).violations
    assert [(v.contingency.lower(), int(v.element)) for v in found.itertuples()] == [
        ("line:8", 7),
        ("line:1", 4),
        ("line:8", 3),
    ]
    np.testing.assert_allclose(found["flow_mw"], [39.89, 66.44, -20.11], atol=tolerance)


def test_six_bus_from_given_flows(host):
    check_six_bus(host.build(cases.SIX_BUS), pd.Series(cases.SIX_BUS_BEFORE), 0.01)


def test_six_bus_from_an_ac_power_flow(on_pandapower):
    from pandapower import networks, runpp

    net = networks.case6ww()
    runpp(net, numba=False)
    check_six_bus(net, "results", 0.06)
