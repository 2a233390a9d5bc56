"""Where a host's power flow lets a link or a generator do what it cannot."""

import pytest
from support import cases

import lodf_ext as lx

SCREENINGS = [lx.screen, lx.screen_ac]
# Bus 3 hangs on line 3, and has the sending end of a link to bus 2.
RADIAL_CONVERTER = cases.Case(
    [(0, 1, 0.1, 500), (1, 2, 0.1, 500), (2, 0, 0.1, 500), (1, 3, 0.1, 500)], {2: 90}, [(0, 0, 500, 10)]
)


def with_link(host, mw):
    net = host.build(RADIAL_CONVERTER)
    if host.LINE == "line":
        host.pp.create_dcline(net, 3, 2, mw, 0, 0, 1, 1)
        return net, "dcline:0"
    net.add("Link", "k", bus0="3", bus1="2", p_nom=100, p_set=mw)
    return net, "Link:k"


def messages(result, kind):
    return " ".join(result.caveats.query("kind == @kind and decisive")["message"])


@pytest.mark.parametrize("study", SCREENINGS)
def test_a_link_with_one_end_cut_off(host, study):
    net, link = with_link(host, 40)
    for outages in ([3], [[3, 0]]):
        result = study(net, outages, base="setpoints")
        assert result.verdict == "unproven"
        assert f"one end of {link} has no supply, yet the host's power flow keeps its 40.00 MW" in messages(
            result, "model"
        )
    assert not messages(study(net, [[3, link], [link], [0]], base="setpoints"), "model")
    assert not messages(study(with_link(host, 0)[0], [3], base="setpoints"), "model")


def test_a_pair_that_cuts_off_one_end(host):
    net, link = with_link(host, 40)
    assert link in messages(lx.screen_n2(net, [0, 1], base="setpoints"), "model")
    assert not messages(lx.screen_n2(net, [0], base="setpoints"), "model")


@pytest.mark.parametrize("study", SCREENINGS)
def test_a_link_whose_source_trips(on_pypsa, study):
    n = on_pypsa.build(RADIAL_CONVERTER)
    n.add("Bus", "offshore", v_nom=100)
    n.add("Generator", "wind", bus="offshore", p_nom=50, p_set=40)
    n.add("Link", "k", bus0="offshore", bus1="2", p_nom=100, p_set=40)
    result = study(n, ["Generator:wind"], base="setpoints")
    assert result.verdict == "unproven"
    assert "one end of Link:k" in messages(result, "model")


@pytest.mark.parametrize(
    "idle", [{"p_nom_extendable": True, "capital_cost": 1e4}, {"p_nom": 50, "committable": True, "p_min_pu": 0.3}]
)
@pytest.mark.parametrize("options", [{}, {"distribute_slack": True}])
def test_a_generator_that_is_off_but_holds_the_voltage(on_pypsa, idle, options):
    n = on_pypsa.build(RADIAL_CONVERTER)
    n.loads["q_set"], n.generators["p_set"] = 30.0, float("nan")
    n.add("Generator", "idle", bus="2", control="PV", marginal_cost=99, **idle)
    n.optimize(log_to_console=False)
    result = lx.screen_ac(n, [2], options=options)
    n.optimize.fix_optimal_dispatch()
    n.remove("Line", "2")
    n.pf(**options)
    assert f"Generator:idle is {n.generators_t.q['idle'].iloc[0]:.2f} Mvar above" in messages(result, "unit_limits")
    assert result.verdict == "unproven"


def test_a_dispatch_that_monitors_nothing(host):
    dispatch = lx.secure_dispatch(host.build(RADIAL_CONVERTER), [0], monitored=[])
    assert dispatch.verdict == "unproven"
    assert "No branch is monitored" in messages(dispatch, "unrated")
