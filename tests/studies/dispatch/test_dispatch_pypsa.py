"""secure_dispatch against optimize_security_constrained."""

import numpy as np
import pandas as pd
import pytest
from support import cases

import lodf_ext as lx

pytest.importorskip("pypsa")
QUIET = {"log_to_console": False}


@pytest.fixture
def n(on_pypsa):
    generators = [(0, 0, 200, 10), (1, 0, 150, 25), (2, 0, 180, 20), (3, 0, 60, 70), (4, 0, 60, 80), (5, 0, 60, 90)]
    network = on_pypsa.build(cases.SIX_BUS._replace(generators=generators), range(3))
    network.loads_t.p_set["0"] = [40.0, 70.0, 95.0]
    network.snapshot_weightings["objective"] = [1.0, 2.0, 3.0]
    return network


def assert_equals_full_formulation(on_pypsa, n, **options):
    theirs = on_pypsa.clone(n)
    theirs.optimize.optimize_security_constrained(branch_outages=theirs.lines.index, **QUIET, **options)
    result = lx.secure_dispatch(n, {"Line": n.lines.index}, **options)
    assert result.secure
    assert result.security_cost > 1
    assert n.objective == result.objective == pytest.approx(theirs.objective, rel=1e-6)
    if not len(n.investment_periods):
        fixed = on_pypsa.with_dispatch(n)
        limit = n.get_switchable_as_dense("Line", "s_max_pu") * n.lines.s_nom_opt
        for line in n.lines.index:
            assert (on_pypsa.solve(fixed, [("Line", line)])["Line"].abs() <= limit + 1e-5).all(axis=None)
    assert lx.screen(n, {"Line": n.lines.index}, attach=False).secure
    return theirs


def test_dispatch_with_storage_and_a_link(on_pypsa, n):
    n.add("StorageUnit", "battery", bus="3", p_nom=15, max_hours=2)
    n.add("Link", "hvdc", bus0="0", bus1="5", p_nom=10, efficiency=0.95)
    n.add("Transformer", "0", bus0="0", bus1="4", x=0.1, s_nom=20, tap_ratio=1.03)
    n.lines_t.s_max_pu["4"] = [1.0, 0.9, 0.8]
    theirs = assert_equals_full_formulation(on_pypsa, n)
    np.testing.assert_allclose(n.buses_t.marginal_price, theirs.buses_t.marginal_price, atol=1e-5)
    np.testing.assert_allclose(n.lines_t.p0, theirs.lines_t.p0, atol=1e-5)


def test_expansion(on_pypsa, n):
    n.lines.loc[["1", "4", "7"], ["s_nom_extendable", "capital_cost", "s_nom_min"]] = True, 30.0, 5.0
    theirs = assert_equals_full_formulation(on_pypsa, n)
    np.testing.assert_allclose(n.lines.s_nom_opt, theirs.lines.s_nom_opt, atol=1e-4)
    assert not np.allclose(n.lines.s_nom_opt, n.lines.s_nom)


def test_security_changes_the_commitment(on_pypsa, n):
    dear = ["3", "4", "5"]
    n.generators.loc[dear, ["committable", "p_min_pu", "start_up_cost", "up_time_before"]] = True, 0.2, 300.0, 0
    plain = on_pypsa.clone(n)
    plain.optimize(**QUIET)
    assert_equals_full_formulation(on_pypsa, n, mip_rel_gap=0.0)
    assert n.generators_t.status[dear].sum().sum() > plain.generators_t.status[dear].sum().sum()
    assert n.binding["shadow_price"].isna().all()


def test_investment_periods(on_pypsa, n):
    alone = []
    for built in (False, True):
        one = on_pypsa.clone(n)
        if built:
            one.add("Line", "new", bus0="0", bus1="5", x=20, s_nom=60)
        one.optimize.optimize_security_constrained(**QUIET)
        alone.append(one.objective)
    n.investment_periods = [2030, 2040]
    n.add("Line", "new", bus0="0", bus1="5", x=20, s_nom=60, build_year=2040)
    assert lx.secure_dispatch(n).objective == pytest.approx(sum(alone), rel=1e-6)
    assert lx.screen(n).secure


def test_inactive_lines_are_as_good_as_removed(on_pypsa, n):
    removed = on_pypsa.clone(n)
    removed.remove("Line", "5")
    n.lines.loc["5", "active"] = False
    n.add("Line", ["planned", "twin"], bus0="0", bus1=["5", "1"], x=10, s_nom=99, active=False)
    ends = n.lines.bus1.copy()
    assert lx.secure_dispatch(n).objective == pytest.approx(lx.secure_dispatch(removed).objective, rel=1e-7)
    assert n.lines.bus1.equals(ends)
    assert lx.screen(n).secure


def test_extra_functionality_and_chosen_snapshots(n):
    def cap(network, snapshots):
        network.model.add_constraints(network.model["Generator-p"].sel(name="0").sum() <= 100, name="cap")

    assert lx.secure_dispatch(n, snapshots=[1, 2], extra_functionality=cap, solver_options={"threads": 1}).secure
    assert n.generators_t.p.loc[[1, 2], "0"].sum() == pytest.approx(100)


def test_shifters_and_shunts_are_secure_in_the_power_flow(n):
    n.add("Transformer", "shifter", bus0="0", bus1="4", x=0.1, s_nom=40, phase_shift=3)
    n.add("ShuntImpedance", "shunt", bus="4", g=3e-4)
    assert lx.secure_dispatch(n).secure
    assert lx.screen(n).secure
    assert lx.validate(n, sample=2).ok


def test_a_binding_set_can_be_added_to_ones_own_solve(on_pypsa, n):
    own, named = on_pypsa.clone(n), {"pair": ["9", "10"]} | {f"N-1 {line}": line for line in n.lines.index}
    result = lx.secure_dispatch(n, named)
    own.optimize(extra_functionality=lambda m, _: lx.add_security_constraints(m, result.binding), **QUIET)
    assert own.objective == pytest.approx(result.objective, rel=1e-7)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["0"], "Each of rows must be"),
        ([("0", [])], "has no outage|is empty"),
        ([(("interface", "north"), "1")], "Pass it in interfaces="),
    ],
)
def test_faulty_rows_are_refused(n, rows, message):
    n.optimize.create_model()
    with pytest.raises(lx.LodfError, match=message):
        lx.add_security_constraints(n, rows)


def test_an_interface_limit_is_added_for_the_intact_grid_and_a_named_contingency(on_pypsa, n):
    corridor = lx.Interface("corridor", {"0": 1, "1": 1}, 40)
    rows = [(("interface", "corridor"), "base"), (("interface", "corridor"), "third line")]
    n.optimize(
        extra_functionality=lambda m, _: lx.add_security_constraints(
            m, rows, contingencies={"third line": "2"}, interfaces=corridor
        ),
        **QUIET,
    )
    # Without line 2, all that bus 0 generates crosses the corridor. It is the cheapest, so it fills the limit.
    assert n.generators_t.p["0"].tolist() == pytest.approx([40, 40, 40])


def test_rows_by_hand(on_pypsa, n):
    n.optimize.create_model()
    assert lx.add_security_constraints(n, [("0", "1", 2), ("Line:4", ["1", "2"])]) == 2 * (1 + 3)
    n.optimize.solve_model(**QUIET)
    after = on_pypsa.solve(on_pypsa.with_dispatch(n), [("Line", "1"), ("Line", "2")])
    assert after["Line", "4"].abs().max() == pytest.approx(50)


def test_rows_that_cannot_be_added(on_pypsa):
    n = on_pypsa.build(cases.SPUR)
    with pytest.raises(lx.InputError, match="has no model"):
        lx.add_security_constraints(n, [("0", "1")])
    n.optimize.create_model()
    with pytest.raises(lx.IslandingError, match="Line:4 splits"):
        lx.add_security_constraints(n, [("0", "4")])
    with pytest.raises(lx.InputError, match="no column"):
        lx.add_security_constraints(n, pd.DataFrame({"line": ["0"]}))


def test_an_unknown_solver(n):
    with pytest.raises(lx.InputError, match="not installed"):
        lx.secure_dispatch(n, solver_name="abacus")


@pytest.mark.parametrize("integer", [False, True])
def test_an_unbounded_problem_is_not_infeasible(on_pypsa, integer):
    n = on_pypsa.build(cases.TRIANGLE)
    n.add("Generator", "source", bus="0", p_nom_extendable=True, marginal_cost=-5)
    n.add("Generator", "sink", bus="0", p_nom_extendable=True, p_min_pu=-1, p_max_pu=0)
    n.generators.loc["0", ["committable", "p_min_pu"]] = integer, 0.1
    result = lx.secure_dispatch(n)
    assert (result.status, result.verdict) == ("failed", "unproven")
    assert "unbounded" in result.message.lower()


def test_what_optimize_refuses_is_refused(on_pypsa):
    n = on_pypsa.build(cases.TRIANGLE)
    with pytest.raises(lx.NetworkError, match="no_such_argument"):
        lx.secure_dispatch(n, model_kwargs={"no_such_argument": 1})
    n.add("Transformer", "t", bus0="0", bus1="1", x=0.1, s_nom=100, phase_shift_min=5, phase_shift_max=-5)
    before = on_pypsa.clone(n)
    try:
        on_pypsa.clone(n).optimize(log_to_console=False)
    except ValueError as error:
        with pytest.raises(lx.NetworkError, match=type(error).__name__):
            lx.secure_dispatch(n)
        on_pypsa.assert_unchanged(n, before)
    else:
        assert lx.secure_dispatch(n).status == "optimal"
