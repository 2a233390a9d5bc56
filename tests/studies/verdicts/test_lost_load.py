"""Lost load as a criterion, and units beyond their limits, against the hosts' power flows."""

import re
import warnings
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from support import ac, cases, in_turn, pick, random_edges, seeds

import lodf_ext as lx

SCREENINGS = [lx.screen, lx.screen_ac]
# The only generator feeds a ring through one line.
ONE_INFEED = cases.Case(
    [(0, 1, 0.1, 500), (1, 2, 0.1, 500), (2, 3, 0.1, 500), (3, 1, 0.1, 500)], {0: 10, 2: 50, 3: 40}, [(0, 0, 500, 10)]
)


@pytest.mark.parametrize("study", SCREENINGS)
@pytest.mark.parametrize("limit", [None, 1e9, np.inf])
def test_a_blackout_is_never_secure(host, study, limit):
    outages = {"infeed": [0], "unit": [(host.GENERATOR, host.label(0))], "ring": [1]}
    result = study(host.build(ONE_INFEED), outages, max_lost_load_mw=limit)
    table = result.contingencies.loc[list(outages)]
    assert table["lost_load_mw"].tolist() == table["lost_load_percent"].tolist() == pytest.approx([90, 100, 0])
    assert table["lost_load_violation"].tolist() == [True, True, False]
    assert (result.verdict, result.secure, result.violation_count) == ("insecure", False, 0)
    assert "The grid loses its slack." in repr(result)


def test_the_remedy_for_a_lost_slack_works(on_pandapower):
    net = on_pandapower.build(ONE_INFEED._replace(generators=[(0, 0, 500, 10), (2, 5, 500, 20)]))
    assert 'balance="capacity"' in repr(lx.screen(net))
    assert lx.screen(net, balance="capacity").verdict == "secure"
    assert '"distributed_slack": True' in repr(lx.screen_ac(net))
    net.gen["slack_weight"] = 1.0
    assert lx.screen_ac(net, ["gen:0"], options={"distributed_slack": True}).verdict == "secure"


def test_an_unbuilt_generator_supplies_nothing(on_pypsa):
    n = on_pypsa.build(ONE_INFEED)
    n.add("Generator", "later", bus="2", p_nom=500, active=False)
    for study in SCREENINGS:
        assert study(n, [0]).contingencies["lost_load_mw"].tolist() == pytest.approx([90])


def test_an_island_that_a_link_feeds(on_pypsa):
    n = on_pypsa.build(cases.TRIANGLE._replace(loads={2: 20}))
    n.add("Bus", "island", v_nom=100)
    n.add("Load", "town", bus="island", p_set=80)
    n.add("Link", "cable", bus0="1", bus1="island", p_set=80, p_nom=100)
    result = lx.screen(n, ["Link:cable"])
    assert (result.verdict, result.contingencies["lost_load_mw"].tolist()) == ("insecure", [80])


@pytest.mark.parametrize("study", SCREENINGS)
@pytest.mark.parametrize("spare", [{"p_nom": 500, "p_max_pu": 0}, {"p_nom": 0}, {"p_nom": 500, "sign": -1}])
def test_a_generator_that_cannot_run_supplies_nothing(on_pypsa, study, spare):
    n = on_pypsa.build(ONE_INFEED)
    n.add("Generator", "spare", bus="2", p_set=0, **spare)
    result = study(n, [0], base="setpoints")
    assert (result.verdict, result.contingencies["lost_load_mw"].tolist()) == ("insecure", pytest.approx([90]))


@pytest.mark.parametrize("study", SCREENINGS)
def test_the_slack_that_n_pf_needs_supplies_nothing(on_pypsa, study):
    n = on_pypsa.build(cases.TRIANGLE._replace(loads={2: 20}))
    n.add("Bus", ["landing", "town"], v_nom=100)
    n.add("Line", "spur", bus0="landing", bus1="town", x=1, s_nom=100)
    n.add("Load", "town", bus="town", p_set=80)
    n.add("Link", "cable", bus0="1", bus1="landing", p_set=80, p_nom=100)
    with pytest.raises(lx.NetworkError, match="p_max_pu=0"):
        lx.screen_ac(n, base="setpoints")
    n.add("Generator", "slack", bus="landing", p_max_pu=0)
    result = study(n, ["Link:cable"], base="setpoints")
    assert (result.verdict, result.contingencies["lost_load_mw"].tolist()) == ("insecure", pytest.approx([80]))


@pytest.mark.parametrize("study", SCREENINGS)
def test_heat_counts_by_what_it_draws_from_the_grid(on_pypsa, study):
    n = on_pypsa.build(ONE_INFEED)
    n.add("Bus", "heat", carrier="heat")
    n.add("Load", "radiators", bus="heat", p_set=1000)
    n.add("Generator", "boiler", bus="heat", p_nom=2000, p_set=700)
    n.add("Link", "heat pump", bus0="2", bus1="heat", p_nom=100, p_set=100, efficiency=3)
    result = study(n, [0, "Generator:boiler"], base="setpoints")
    percent = result.contingencies["lost_load_percent"].to_dict()
    assert percent == pytest.approx({"Line:0": 100 * 190 / 200, "Generator:boiler": 0})
    assert result.verdict == "insecure"
    assert "model" not in result.caveats["kind"].tolist()


@pytest.mark.parametrize("study", SCREENINGS)
def test_the_limit_is_a_criterion(host, study):
    net = host.build(cases.SPUR)
    allowed, refused = (study(net, emergency=9, max_lost_load_mw=limit) for limit in (35, 34.9))
    assert (allowed.verdict, refused.verdict, refused.secure) == ("secure", "insecure", False)
    assert refused.contingencies.query("lost_load_violation").index.tolist() == [f"{host.LINE}:4"]
    assert allowed.caveats.query("kind == 'lost_load'")[["count", "decisive"]].to_numpy().tolist() == [[2, False]]
    assert "slack" not in repr(refused)
    for wrong in (-1, np.nan, "5", True):
        with pytest.raises(lx.InputError, match="max_lost_load_mw"):
            study(net, max_lost_load_mw=wrong)


@pytest.mark.parametrize("study", SCREENINGS)
def test_half_is_of_the_load_in_that_snapshot(on_pandapower, study):
    net = on_pandapower.build(cases.SPUR)
    load = pd.DataFrame([[100, 100, 50, 10], [4, 3, 20, 1], [-30, 30, 25, 5]], ["day", "night", "export"])
    for snapshots, percent in ((["day", "night"], 75), (["day"], 100 * 60 / 260), (["export"], 50)):
        result = study(net, [4], profiles={("load", "p_mw"): load}, snapshots=snapshots, ratings=900)
        assert result.contingencies["lost_load_percent"].tolist() == pytest.approx([percent])
        assert result.secure == (percent <= 50)


@pytest.mark.parametrize("study", SCREENINGS)
def test_a_negative_load_makes_up_for_no_lost_load(host, study):
    net = host.build(cases.SPUR._replace(loads={1: 90, 4: 40, 5: -40}))
    result = study(net, [4], ratings=900, max_lost_load_mw=10)
    assert (result.verdict, result.contingencies["lost_load_mw"].tolist()) == ("insecure", [0])
    assert "lost_load" in study(net, [4], ratings=900).caveats["kind"].tolist()


def test_a_dispatch_that_secures_a_blackout_is_not_secure(host):
    result = lx.secure_dispatch(host.build(ONE_INFEED), balance="host")
    assert (result.status, result.secure, result.verdict) == ("optimal", False, "insecure")
    skipping = lx.secure_dispatch(host.build(ONE_INFEED))
    assert (skipping.secure, skipping.verdict) == (True, "unproven")


def random_case(seed):
    """Sparse enough to have many bridges. The units are small, so that the slack's limits matter."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(5, 10))
    lines = [(*edge, rng.uniform(0.02, 0.1), 900) for edge in random_edges(rng, size, islands=False)[: size + 1]]
    loads = {bus: rng.uniform(1, 40) for bus in range(size)}
    units = [
        (int(bus), rng.uniform(5, 30), rng.uniform(30, 60), 1) for bus in rng.choice(range(1, size), 2, replace=False)
    ]
    return cases.Case(lines, loads, [(0, 0, sum(loads.values()) - sum(unit[1] for unit in units) + 5, 1), *units])


def unsupplied_mw(on_pandapower, net, outages):
    net = on_pandapower.clone(net)
    for element in outages:
        on_pandapower.switch_off(net, element)
    if not (net.gen.in_service & net.gen.slack & net.bus.in_service[net.gen.bus].to_numpy()).any():
        return net.load["p_mw"].sum()
    on_pandapower.store_results(net)
    return net.load["p_mw"].sum() - net.res_load["p_mw"].sum()


@given(seed=seeds)
def test_pairs_that_lose_too_much_only_together(on_pandapower, seed):
    case = random_case(seed)
    net, total = on_pandapower.build(case), sum(case.loads.values())
    limit = in_turn(seed, [None, total / 4])
    outages = [("line", k) for k in range(len(case.lines))] + [("load", 1), ("load", 2)]

    def violates(*out):
        return unsupplied_mw(on_pandapower, net, out) > min(total / 2, limit or np.inf)

    alone = {out: violates(out) for out in outages}
    expected = {
        "{}:{}+{}:{}".format(*a, *b)
        for a, b in combinations(outages, 2)
        if not (alone[a] or alone[b]) and violates(a, b)
    }
    result = lx.screen_n2(net, outages, max_lost_load_mw=limit)
    listed = result.pairs.query("lost_load_violation").index
    assert {
        name for name in listed if not any("{}:{}".format(*out) in name.split("+") for out in outages if alone[out])
    } == expected
    assert result.secure == (not expected and not any(alone.values()))


def test_two_lines_that_cut_off_every_generator(on_pypsa):
    ring = [(bus, (bus + 1) % 6, 0.1, 500) for bus in range(6)]
    case = cases.Case([*ring, (0, 6, 0.1, 500), (3, 7, 0.1, 500)], {1: 50, 4: 40}, [(6, 45, 500, 10), (7, 45, 500, 10)])
    n = on_pypsa.build(case)
    assert lx.screen(n).verdict == "secure"
    result = lx.screen_n2(n, [6, 7])
    assert result.verdict == "insecure"
    assert result.pairs.loc["Line:6+Line:7", ["lost_load_mw", "lost_load_percent"]].tolist() == pytest.approx([90, 100])


def test_two_feeders_that_are_more_than_half_only_together(host):
    lines = [(0, 1, 0.1, 500), (0, 2, 0.1, 500), *[(0, bus, 0.1, 500) for bus in (3, 4, 5, 6)]]
    net = host.build(cases.Case(lines, {0: 30, 1: 35, 2: 35}, [(0, 0, 500, 1)]))
    assert lx.screen(net).verdict == "secure"
    result = lx.screen_n2(net)
    assert result.verdict == "insecure"
    assert result.pairs["lost_load_percent"].to_dict() == pytest.approx({f"{host.LINE}:0+{host.LINE}:1": 70})


def beyond(result, words):
    """The amount in the caveat that has these words, else 0."""
    found = re.search(rf"is ([\d,.]+) {words}", "\n".join(result.caveats["message"]))
    return float(found[1].replace(",", "")) if found else 0.0


@given(seed=seeds)
def test_the_slack_beyond_its_maximum_in_dc(host, seed):
    case, rng = random_case(seed), np.random.default_rng(seed)
    net = host.build(case)
    elements = [element for element in host.elements(net) if element[0] != host.BUS]
    for outages in ([elements[k]] if k % 2 else pick(rng, elements, 3) for k in rng.integers(len(elements), size=4)):
        result, after = lx.screen(net, [outages], attach=False), host.clone(net)
        if host.LINE == "line":
            for element in outages:
                host.switch_off(after, element)
            if not after.gen.in_service[0]:
                continue
            host.store_results(after)
            excess = after.res_gen["p_mw"] - after.gen["max_p_mw"]
        else:
            for component, name in outages:
                after.remove(component, name)
            host.store_results(after)
            sizes = after.buses["sub_network"].value_counts()
            if (sizes == sizes.max()).sum() > 1:
                continue
            excess = after.generators_t.p.iloc[0] - after.generators["p_nom"]
            excess = excess[after.generators["bus"].map(after.buses["sub_network"]) == sizes.idxmax()]
        expected = max([0.0, *excess])
        assert beyond(result, "MW above") == pytest.approx(expected, abs=0.006), outages
        assert expected < 0.01 or result.verdict != "secure"


@given(seed=seeds)
def test_each_of_several_slacks_in_dc(on_pandapower, seed):
    case, rng = random_case(seed), np.random.default_rng(seed)
    net = on_pandapower.build(case)
    net.gen["slack"] = [True, True, in_turn(seed, [True, False], every=4)]
    on_pandapower.store_results(net)
    net.gen["max_p_mw"] = net.res_gen["p_mw"] + np.where(net.gen["slack"], 2, 99)
    net.gen["min_p_mw"] = net.res_gen["p_mw"] - np.where(net.gen["slack"], 2, 99)
    profiles = {("load", "p_mw"): pd.DataFrame([net.load["p_mw"]] * in_turn(seed, [1, 2, 3, 4])).reset_index(drop=True)}
    elements = on_pandapower.elements(net)
    for outages in ([elements[k]] if k % 2 else pick(rng, elements, 3) for k in rng.integers(len(elements), size=4)):
        result, after = lx.screen(net, [outages], profiles=profiles, attach=False), on_pandapower.clone(net)
        for element in outages:
            on_pandapower.switch_off(after, element)
        running = after.gen["slack"] & after.gen["in_service"] & after.bus["in_service"][after.gen["bus"]].to_numpy()
        if running.any():
            on_pandapower.store_results(after)
            mw, gen = after.res_gen["p_mw"][running], after.gen[running]
            expected = [max(0, *(mw - gen["max_p_mw"])), max(0, *(gen["min_p_mw"] - mw))]
            assert [beyond(result, "MW above"), beyond(result, "MW below")] == pytest.approx(expected, abs=0.006), (
                outages
            )


def test_a_dcline_beyond_its_reactive_limits(on_pandapower):
    net = on_pandapower.build(cases.TRIANGLE._replace(loads={2: 50}))
    net.load["q_mvar"] = 40.0
    on_pandapower.pp.create_dcline(net, 0, 2, 5, 0, 0, 1, 1, max_q_to_mvar=5, min_q_to_mvar=-5)
    result = lx.screen_ac(net, [0])
    net.line.loc[0, "in_service"] = False
    on_pandapower.pp.runpp(net, numba=False)
    assert beyond(result, "Mvar above") == pytest.approx(-net.res_dcline["q_to_mvar"][0] - 5, abs=0.006)
    assert result.verdict == "unproven"


@given(seed=seeds)
def test_units_beyond_their_limits_in_ac(on_pandapower, seed):
    case, rng = random_case(seed), np.random.default_rng(seed)
    net = on_pandapower.build(case)
    net.line["r_ohm_per_km"], net.load["q_mvar"] = 0.2 * net.line["x_ohm_per_km"], rng.uniform(-5, 15, len(net.load))
    net.gen["max_q_mvar"], net.gen["min_q_mvar"] = [900, 10, 15], [-900, 5, -5]
    elements = [element for element in on_pandapower.elements(net) if element not in (("gen", 0), ("bus", 0))]
    outages = [pick(rng, elements, 2) for _ in range(6)]
    if in_turn(seed, [True, False, False]):
        net.load["const_z_p_percent"] = 20.0  # the host solves these
    excesses = []
    for out in [[], *outages]:
        after = on_pandapower.clone(net)
        for element in out:
            on_pandapower.switch_off(after, element)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            on_pandapower.pp.runpp(after, numba=False, lightsim2grid=False)
        running = after.gen["in_service"] & after.res_bus["vm_pu"][after.gen["bus"]].notna().to_numpy()
        gen, (mw, mvar) = after.gen[running], after.res_gen.loc[running, ["p_mw", "q_mvar"]].to_numpy().T
        excesses.append(
            [(mw - gen["max_p_mw"]).max(), (mvar - gen["max_q_mvar"]).max(), (gen["min_q_mvar"] - mvar).max()]
        )
    result = lx.screen_ac(net, dict(enumerate(outages)))
    found = [beyond(result, words) for words in ("MW above", "Mvar above", "Mvar below")]
    assert found == pytest.approx(np.max([[0, 0, 0], *excesses], axis=0), abs=0.006)
    assert max(found) == 0 or result.verdict != "secure"


def test_a_new_slack_beyond_its_limit_in_ac(on_pypsa):
    n = on_pypsa.build(ONE_INFEED._replace(generators=[(0, 0, 500, 10), (2, 5, 60, 20)]))
    for outage in ([("Line", "0")], [("Generator", "0")]):
        after = on_pypsa.clone(n)
        after.remove(*outage[0])
        after.pf()
        result = lx.screen_ac(n, [outage])
        assert beyond(result, "MW above") == pytest.approx(after.generators_t.p["1"].iloc[0] - 60, abs=0.006)
        assert result.verdict == "unproven"
    assert ac.assert_agrees(on_pypsa, n, [[("Line", "1")]]).verdict == "secure"


def test_a_slack_without_a_set_point_delivers_its_power_in_ac(on_pypsa):
    result = lx.screen_ac(on_pypsa.build(cases.SPUR), ["Generator:0"])
    assert result.contingencies["lost_generation_mw"].tolist() == pytest.approx([105 - 45], abs=0.1)


def test_a_set_point_beyond_a_limit_is_only_noted(host):
    result = lx.screen(host.build(cases.TRIANGLE._replace(generators=[(0, 0, 500, 10), (1, 30, 20, 10)])))
    assert (result.verdict, beyond(result, "MW above")) == ("secure", 10)
