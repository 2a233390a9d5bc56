"""Studies in any order: each screening equals the host's power flow on the state that it says it used."""

import contextlib
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from support import ac, cases, in_turn, markets, seeds

import lodf_ext as lx

TWO_AREAS = cases.Case([(0, 1, 0.1, 60), (0, 1, 0.1, 80)], {1: 100}, [(0, 0, 200, 10), (1, 0, 100, 50)])


class OnPandapower:
    def __init__(self, host):
        self.host, self.pp = host, host.pp

    def prepare(self, net, rng):
        net.line["r_ohm_per_km"], net.load["q_mvar"] = 0.1 * net.line["x_ohm_per_km"], 0.1 * net.load["p_mw"]
        net.gen["p_mw"], net.gen["scaling"] = rng.uniform(0, 20, len(net.gen)), rng.choice([1, 0.5], len(net.gen))
        net.gen["min_q_mvar"], net.gen["max_q_mvar"], net.bus["min_vm_pu"], net.bus["max_vm_pu"] = -99.0, 99.0, 0.9, 1.1
        net.dcline[["loss_percent", "loss_mw", "min_q_from_mvar", "min_q_to_mvar"]] = 2.0, 0.1, -9.0, -9.0
        net.dcline[["max_q_from_mvar", "max_q_to_mvar"]] = 9.0

    def own_steps(self):
        def attempt(solver):
            def step(net):
                with contextlib.suppress(self.pp.OPFNotConverged):
                    solver(net)

            return step

        return [
            lambda net: self.pp.runpp(net, numba=False, lightsim2grid=False),
            self.host.store_results,
            attempt(self.pp.rundcopp),
        ]

    def saved_and_loaded(self, net, folder):
        self.pp.to_json(net, str(folder / "net.json"))
        return lx.read_network(folder / "net.json")

    def at_stored_power(self, net):
        fixed = self.host.clone(net)
        fixed.gen["p_mw"], fixed.gen["scaling"] = net.res_gen["p_mw"], 1.0
        # Which end pays the fixed loss follows from the sign of p_mw.
        sent = net.res_dcline["p_from_mw"]
        fixed.dcline["p_mw"] = np.maximum(sent, 1e-12).where(sent >= -1e-9, -net.res_dcline["p_to_mw"])
        return fixed

    def stored_flows(self, net):
        return net.res_line["p_from_mw"].to_numpy()

    def has_unused_dispatch(self, net):
        if not net.get("OPF_converged"):
            return False
        moved = (net.res_gen["p_mw"] - net.gen["p_mw"] * net.gen["scaling"])[~net.gen["slack"]]
        return moved.abs().max() > 0.01


class OnPypsa:
    def __init__(self, host):
        self.host = host

    def prepare(self, n, rng):
        n.lines["r"], n.loads["q_set"] = 0.1 * n.lines["x"], 0.1 * n.loads["p_set"]
        n.generators["control"], n.links["efficiency"] = "PV", 0.98

    def own_steps(self):
        return [lambda n: n.pf(), self.host.store_results, lambda n: n.optimize(log_to_console=False)]

    def saved_and_loaded(self, n, folder):
        n.export_to_netcdf(folder / "n.nc")
        return lx.read_network(folder / "n.nc")

    def at_stored_power(self, n):
        fixed = self.host.clone(n)
        for name, stored in (("Generator", n.generators_t.p), ("Link", n.links_t.p0)):
            labels = self.host.static(n, name).index
            fixed.components[name].dynamic["p_set"] = stored.reindex(n.snapshots, columns=labels).fillna(0.0)
        return fixed

    def stored_flows(self, n):
        return n.lines_t.p0.reindex(columns=n.lines.index, fill_value=0.0).iloc[0].to_numpy()

    def has_unused_dispatch(self, n):
        return False


def check_screening(host, way, net, rng, case):
    """On up to three outages, by the highest loading of each line."""
    base, in_ac = rng.choice(["auto", "auto", "setpoints", "results"]), rng.random() < 0.4
    running = [line for line in host.branches(net) if line[0] == host.LINE]
    outages = [[running[k]] for k in rng.permutation(len(running))[:3]]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", lx.LodfWarning)
        result = (lx.screen_ac if in_ac else lx.screen)(net, outages, base=str(base), attach=bool(rng.integers(2)))
    stale = result.caveats.query("kind == 'stale'")["message"].tolist()
    assert stale == [str(one.message) for one in caught if one.category is lx.LodfWarning]
    assert not stale or result.verdict != "secure"
    assert stale or not (base == "auto" and way.has_unused_dispatch(net))

    state = net if result.base == "setpoints" else way.at_stored_power(net)
    ours = result.branches["max_loading_percent"][host.LINE]
    if in_ac:
        solved = [found[1][host.LINE] for out in outages if (found := ac.solve(host, state, out)) is not None]
        assert (result.contingencies["status"] == "diverged").sum() == len(outages) - len(solved)
        theirs = pd.concat(solved, axis=1).max(axis=1).reindex(ours.index) if solved else ours
        np.testing.assert_allclose(ours.fillna(0), theirs.fillna(0), atol=ac.EXACT_PERCENT)
        return
    rating, flows = np.array([line[3] for line in case.lines]), host.solve(state)[host.LINE].iloc[0].to_numpy()
    if result.base == "results":
        before = result.branches["base_loading_percent"][host.LINE]
        in_service = before.notna().to_numpy()
        np.testing.assert_allclose(before[in_service], (100 * np.abs(way.stored_flows(net)) / rating)[in_service])
        if not np.allclose(way.stored_flows(net)[in_service], flows[in_service], atol=1e-7):
            return  # AC flows with DC changes on top, which no power flow of the host gives
    theirs = np.max([host.solve(state, out)[host.LINE].iloc[0].abs() for out in outages], axis=0)
    np.testing.assert_allclose(ours.fillna(0), 100 * theirs / rating, atol=1e-5)


@given(seed=seeds)
def test_random_sequences(host, tmp_path_factory, seed):
    rng, market, folder = np.random.default_rng(seed), markets.random_market(seed), tmp_path_factory.mktemp("chain")
    way = (OnPandapower if host.LINE == "line" else OnPypsa)(host)
    net = markets.build(host, market)
    way.prepare(net, rng)

    def dispatch(net):
        options = in_turn(seed, [{}, {"balance": "host"}, {"redispatch": 1}, {"corrective": 10}, {"penalty": 500}])
        return lx.secure_dispatch(net, emergency=1.5, **options)

    def remedied(net):
        outage = host.branches(net)[rng.integers(len(host.branches(net)))]
        base = str(rng.choice(["auto", "results"]))
        return lx.remedies(net, outage, base=base, kinds=["open", "redispatch"], emergency=0.7).apply(0)

    def in_place(step):
        return lambda net: (step(net), net)[1]

    steps = [
        *map(in_place, [*way.own_steps(), dispatch]),
        lambda net: dispatch(net).apply(),
        lambda net: pickle.loads(pickle.dumps(dispatch(lx.prepare(net)))).apply(),
        remedied,
        lambda net: way.saved_and_loaded(net, folder),
    ]
    for step in [in_turn(seed, range(len(steps))), *rng.integers(len(steps), size=5)]:
        with warnings.catch_warnings(), contextlib.suppress(lx.LodfError):
            warnings.simplefilter("ignore")
            net = steps[step](net)
        try:
            check_screening(host, way, net, rng, market.case)
        except lx.InputError as error:
            refusal = str(error)
            assert "no results" in refusal


def test_apply_gives_the_dispatch_as_set_points(host):
    net = host.build(TWO_AREAS)
    result = lx.secure_dispatch(net)
    host.set_reactance(net, host.label(0), 99.0)
    applied = result.apply()
    assert host.solve(applied)[host.LINE].iloc[0].tolist() == pytest.approx([30, 30])
    assert result.apply() is not applied
    for study in (lx.screen, lx.screen_n2):
        assert "stale" not in study(applied).caveats["kind"].tolist()
    assert lx.screen(applied, base="setpoints").verdict == "secure"


def test_every_study_warns_of_a_dispatch_that_it_ignores(on_pandapower):
    net = on_pandapower.build(TWO_AREAS)
    lx.secure_dispatch(net)
    for each in (net, lx.prepare(net)):
        for study in (lx.flows, lx.flows, lx.screen, lx.screen_n2, lx.screen_ac, lx.validate, lx.remedies):
            study(each, base="setpoints")
            study(each, base="results")
            with pytest.warns(lx.LodfWarning, match="stored dispatch has changed the MW of gen:1"):
                study(each)
    with pytest.warns(lx.LodfWarning, match="stored dispatch"):
        lx.transfer_capability(net, 0, 1)


def test_screen_ac_studies_an_ac_optimum_with_its_voltages(on_pandapower):
    pp = on_pandapower.pp
    net = pytest.importorskip("pandapower.networks").case9()
    pp.create_sgen(net, 4, 0, controllable=True, min_p_mw=0, max_p_mw=9, min_q_mvar=-30, max_q_mvar=30, scaling=0.0)
    pp.runopp(net, numba=False)
    result = lx.screen_ac(net, [], base="results")
    np.testing.assert_allclose(result.buses["base_min_vm_pu"], net.res_bus["vm_pu"], atol=1e-5)
    np.testing.assert_allclose(result.branches["base_loading_percent"], net.res_line["loading_percent"], atol=1e-2)


def test_a_remedy_can_be_applied_after_an_opf(on_pandapower):
    net = on_pandapower.build(TWO_AREAS)
    on_pandapower.pp.rundcopp(net)
    applied = lx.remedies(net, 1, base="results").apply(0)
    assert on_pandapower.solve(applied, [("line", 1)])["line", 0].tolist() == pytest.approx([60])
    assert "res_cost" not in applied


def test_apply_leaves_unsolved_snapshots_alone(on_pypsa):
    n = on_pypsa.build(TWO_AREAS, ["day", "night"])
    applied = lx.secure_dispatch(n, snapshots=["night"]).apply()
    assert on_pypsa.solve(applied)["Line", "0"].tolist() == pytest.approx([50, 30])


def test_a_distributed_slack_keeps_the_stored_state(on_pandapower):
    pp, options = on_pandapower.pp, {"distributed_slack": True}
    net = on_pandapower.build(cases.SIX_BUS)
    net.gen["slack"], net.gen["slack_weight"] = False, [0.0, 1, 2]
    pp.create_ext_grid(net, 0, slack_weight=1.0)
    pp.runpp(net, numba=False, lightsim2grid=False, **options)
    ac.assert_agrees(on_pandapower, net, [[("line", 1)], [("gen", 2)]], base="results", options=options)
    pp.runpp(net, numba=False)
    stored = lx.screen_ac(net, [], base="results", options=options).branches["base_loading_percent"]
    np.testing.assert_allclose(stored, net.res_line["loading_percent"], atol=ac.EXACT_PERCENT)
    net.ext_grid["slack_weight"] = 0.0
    with pytest.warns(lx.LodfWarning, match="moves an ext_grid"):
        lx.screen_ac(net, [], base="results", options=options)


@pytest.mark.parametrize("study", [lx.screen, lx.screen_ac])
def test_an_edit_of_a_fixed_gen_outdates_the_dispatch(on_pandapower, study):
    net = on_pandapower.build(TWO_AREAS)
    fixed = on_pandapower.pp.create_gen(net, 1, 20, controllable=False, scaling=0.5, min_p_mw=0, max_p_mw=50)
    for optimise in (on_pandapower.pp.rundcopp, lx.secure_dispatch):
        optimise(net)
        study(net, base="results")
    net.gen.loc[fixed, "p_mw"] = 0.0
    with pytest.warns(lx.LodfWarning, match="the power of gen:2 changed"):
        study(net, base="results")


@pytest.mark.parametrize("planned", [5.0, -5.0])
@pytest.mark.parametrize("most", [0.0, 1.0, 30.0])
def test_apply_gives_a_lossy_dcline_its_dispatch(on_pandapower, planned, most):
    net = on_pandapower.build(TWO_AREAS)
    on_pandapower.pp.create_dcline(net, *[0, 1][:: int(np.sign(planned))], planned, 2, 2, 1, 1, max_p_mw=most)
    on_pandapower.store_results(applied := lx.secure_dispatch(net).apply())
    columns = ["p_from_mw", "p_to_mw"]
    np.testing.assert_allclose(applied.res_dcline[columns], net.res_dcline[columns], atol=1e-9)
