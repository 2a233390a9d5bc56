"""No argument is dropped in silence, and an empty list selects nothing."""

import sys

import numpy as np
import pandas as pd
import pytest
from support import cases

import lodf_ext as lx
from lodf_ext.results import progress

TWO_AREAS = cases.Case([(0, 1, 0.1, 70)] * 2, {1: 100}, [(0, 0, 150, 0), (1, 0, 150, 80)])
SOLVER_OPTIONS = {
    "highs": {"mip_rel_gap": 0.1, "presolve": "off", "simplex_strategy": 1},
    "scip": {"limits/gap": 0.1},
    "cbc": {"ratio": 0.1, "threads": 1},
    "glpk": {"tmlim": 99},
}


def cheap_mw(result):
    return np.asarray(result.schedule).reshape(-1, 2)[:, 0].tolist()


@pytest.mark.parametrize(
    ("keyword", "nearest"), [("emergancy", "emergency"), ("contingency", "contingencies"), ("rating", "ratings")]
)
def test_a_misspelt_keyword_of_a_dispatch(host, keyword, nearest):
    net = host.build(TWO_AREAS)
    before = host.clone(net)
    with pytest.raises(lx.InputError, match=f"no option '{keyword}'.*nearest is '{nearest}'"):
        lx.secure_dispatch(net, **{keyword: 0.5})
    host.assert_unchanged(net, before)


@pytest.mark.parametrize("study", [lx.screen, lx.screen_n2, lx.screen_ac, lx.remedies, lx.plot.flows])
def test_a_misspelt_keyword_of_any_other_call(study):
    with pytest.raises(lx.InputError, match="nearest is 'emergency'") as raised:
        study(None, emergancy=0.5)
    assert isinstance(raised.value, TypeError)


def test_a_misspelt_option_of_highs(host):
    with pytest.raises(lx.InputError, match="'mip_rel_gap'"):
        lx.secure_dispatch(host.build(TWO_AREAS), solver_options={"mip_relgap": 0.1})
    with pytest.raises(lx.InputError, match="threads='many'"):
        lx.secure_dispatch(host.build(TWO_AREAS), solver_options={"threads": "many"})


@pytest.mark.parametrize("solver", SOLVER_OPTIONS)
def test_each_solver_keeps_its_own_options(on_pypsa, solver):
    if solver not in pytest.importorskip("linopy").available_solvers:
        pytest.skip(f"{solver} is not installed")
    own = SOLVER_OPTIONS[solver]
    for options in (own, {"solver_options": own}):
        assert cheap_mw(lx.secure_dispatch(on_pypsa.build(TWO_AREAS), solver_name=solver, **options)) == [70]
    for keyword, nearest in (("emergancy", "emergency"), ("transmision_losses", "transmission_losses"), ("xyzzy", "")):
        with pytest.raises(lx.InputError, match=f"no option '{keyword}'.*{nearest}"):
            lx.secure_dispatch(on_pypsa.build(TWO_AREAS), solver_name=solver, **{keyword: 1})


def test_a_misspelt_option_of_the_ac_power_flow(host):
    nearest = "distributed_slack" if host.LINE == "line" else "distribute_slack"
    with pytest.raises(lx.InputError, match=f"nearest is '{nearest}'"):
        lx.screen_ac(host.build(cases.TRIANGLE), options={"distributes_slack": True})


def test_run_screen_passes_on_or_refuses_each_keyword(on_pandapower):
    net = on_pandapower.build(cases.SIX_BUS)
    with pytest.raises(lx.InputError, match="nearest is 'emergency'"):
        lx.run_screen(net, emergancy=2)
    net.load["q_mvar"], net.gen["max_q_mvar"], net.gen["min_q_mvar"] = 30.0, 5.0, -5.0
    lx.run_screen(
        net, power_flow=on_pandapower.pp.runpp, base="results", enforce_q_lims=True, numba=False, recycle=None
    )
    assert net.res_gen["q_mvar"][1] == pytest.approx(5)


@pytest.mark.parametrize(("ratings", "mw"), [(30, 30), (90, 90), ({0: 40}, 40), ({0: np.inf, 1: 0}, 100)])
def test_ratings_replace_those_of_a_dispatch(host, ratings, mw):
    net = host.build(TWO_AREAS._replace(lines=[(0, 1, 0.1, 41)] * 2))
    if host.LINE == "line":
        net.gen["vm_pu"] = 1.05  # it changes the host's ratings in MW, but not these
    before = lx.describe(net)
    assert cheap_mw(lx.secure_dispatch(net, ratings=ratings)) == pytest.approx([mw])
    assert lx.screen(net, base="results", ratings=ratings).violation_count == 0
    pd.testing.assert_frame_equal(lx.describe(net), before)
    assert cheap_mw(lx.secure_dispatch(net, [], ratings=20)) == pytest.approx([40])


def test_ratings_by_snapshot_and_on_a_transformer(on_pypsa):
    n = on_pypsa.build(TWO_AREAS._replace(lines=[(0, 1, 0.1, 0)]), ["day", "night"])
    n.add("Transformer", "t", bus0="0", bus1="1", x=0.01, s_nom=10, s_max_pu=0.5)
    ratings = pd.DataFrame({"Line:0": [99.0, 30], "Transformer:t": [120.0, 99]}, n.snapshots)
    assert cheap_mw(lx.secure_dispatch(n, ratings=ratings)) == pytest.approx([60, 30])
    assert (n.lines["s_nom"].tolist(), n.transformers_t.s_max_pu.empty) == ([0], True)
    assert n.lines_t.p0["0"].tolist() == pytest.approx([30, 15])
    n.lines["s_nom_extendable"] = True
    with pytest.raises(lx.InputError, match="Line:0, whose capacity the optimiser chooses"):
        lx.secure_dispatch(n, ratings=50)


@pytest.mark.parametrize("wanted", [True, False])
def test_a_dispatch_shows_its_rounds(host, monkeypatch, capsys, wanted):
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 0.0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    lx.secure_dispatch(host.build(TWO_AREAS), progress=wanted)
    assert ("rounds" in capsys.readouterr().err) == wanted


def test_empty_lists_of_outages(host):
    net = host.build(cases.SIX_BUS)
    pd.testing.assert_frame_equal(lx.otdf(net, []), lx.ptdf(net, attach=False))
    assert lx.multi_lodf(net, []).shape == lx.lodf(net, outages=[]).shape == lx.lcdf(net, []).shape == (11, 0)
    for study in (lx.screen, lx.screen_n2, lx.screen_ac):
        result = study(net, [], ratings=[], emergency=[])
        assert set(result.violations["contingency"]) <= {"base"}
        assert study(net, [0, 3], []).verdict == "unproven"
    assert lx.secure_dispatch(host.build(TWO_AREAS), [], [], corrective=[]).objective == 0
    assert lx.remedies(net, [], candidates=[], shift_range=[]).table.empty
    assert lx.screen_ac(net, [], min_vm_pu=[]).voltage_violations.empty


def test_linopys_own_arguments_take_effect(on_pypsa, tmp_path):
    n = on_pypsa.build(TWO_AREAS)
    lx.secure_dispatch(n, problem_fn=tmp_path / "model.lp", keep_files=True)
    assert (tmp_path / "model.lp").stat().st_size > 0
    with pytest.raises(lx.InputError, match="io_api"):
        lx.secure_dispatch(n, io_api="banana")
    with pytest.raises(lx.InputError, match="extra_functionality must be a function"):
        lx.secure_dispatch(n, extra_functionality=3)
