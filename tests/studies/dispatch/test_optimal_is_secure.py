"""Whatever n.optimize is asked to do, and on whichever solver, screen passes after "optimal"."""

import numpy as np
import pytest
from hypothesis import given, settings
from support import cases, in_turn, markets, seeds

import lodf_ext as lx

linopy = pytest.importorskip("linopy")
SOLVERS = ["highs", "scip", "cbc", "glpk"]


def varied(on_pypsa, seed):
    """A random market with a random choice of PyPSA's features, and the options that go with them."""
    rng, market = np.random.default_rng(seed), markets.random_market(seed)
    n, options = markets.build(on_pypsa, market), {}

    def sometimes(share=0.35):
        return rng.random() < share or in_turn(seed, [False, False, False, True] + [False] * 4)  # one example has all

    n.set_snapshots(range(3))
    n.loads_t.p_set["0"] = n.loads.p_set["0"] * rng.uniform(0.3, 1, 3)
    n.snapshot_weightings["objective"] = rng.uniform(1, 3, 3)
    n.lines["r"] = n.lines.x * rng.uniform(0.05, 0.3)
    n.links["efficiency"] = rng.uniform(0.9, 1)
    n.generators["p_nom"] *= 2
    n.add("Generator", "spill", bus=n.buses.index[-1], p_nom=50, sign=-1, marginal_cost=5)
    if sometimes(0.5):
        options["transmission_losses"] = int(rng.integers(1, 4))
    if sometimes():
        n.generators.loc[["1", "2"], ["committable", "p_min_pu", "start_up_cost", "up_time_before"]] = (
            True,
            0.05,
            40.0,
            0,
        )
        options["linearized_unit_commitment"] = sometimes()
    if sometimes():
        n.lines.loc[["0", "1"], ["s_nom_extendable", "capital_cost", "s_nom_max"]] = True, 30.0, 200.0
    if sometimes():
        n.generators.loc["3", ["p_nom_extendable", "capital_cost"]] = True, 4.0
    if sometimes():
        n.add("StorageUnit", "battery", bus="2", p_nom=10, max_hours=2, efficiency_store=0.9)
    if sometimes():
        n.add("Transformer", "shifter", bus0="0", bus1="2", x=0.2, r=0.01, s_nom=90, phase_shift=1.0)
        if "phase_shift_max" in n.transformers and sometimes(0.6):
            n.transformers[["phase_shift_min", "phase_shift_max"]] = -3.0, 3.0
    if sometimes():
        n.add("ShuntImpedance", "shunt", bus="1", g=1e-4)
    if sometimes() and "delay" in n.links:
        n.links[["delay", "cyclic_delay"]] = 1, sometimes(0.5)
    horizon = in_turn(seed, ["all snapshots", "investment periods", "some snapshots"])
    if horizon == "investment periods":
        n.investment_periods = [2030, 2040]
        n.add("Line", "new", bus0="0", bus1="3", x=20, r=1, s_nom=60, build_year=2040)
    elif horizon == "some snapshots":
        options["snapshots"] = [1, 2]
    options["solver_name"] = in_turn(seed, [name for name in SOLVERS if name in linopy.available_solvers])
    options["assign_all_duals"] = sometimes()
    balance = in_turn(seed, ["host", {"0": 1, "2": 1, "3": 2}], every=4)
    return n, [[markets.label(on_pypsa, item) for item in outage] for outage in market.outages[:6]], balance, options


@pytest.mark.filterwarnings("ignore:Passing an int for `transmission_losses`")
@settings(max_examples=max(settings().max_examples * 2 // 3, 1))
@given(seed=seeds)
def test_random_options(on_pypsa, seed):
    n, listed, balance, options = varied(on_pypsa, seed)
    result = lx.secure_dispatch(n, listed, balance=balance, **options)
    assert result.status in ("optimal", "infeasible"), result.message
    if result.secure:
        screened = lx.screen(n, listed, balance=balance, snapshots=options.get("snapshots"))
        assert screened.secure


def triangle(on_pypsa, rating, load):
    lines = [(0, 1, 0.1, rating), (1, 2, 0.1, rating), (0, 2, 0.1, rating)]
    return on_pypsa.build(cases.Case(lines, {2: load}, [(2, 0, 5000, 80), (0, 0, 5000, 1)]))


@pytest.mark.filterwarnings("ignore:Passing an int for `transmission_losses`")
def test_losses(on_pypsa):
    n = triangle(on_pypsa, 500, 900)
    n.lines["r"] = 1.2
    assert lx.secure_dispatch(n, transmission_losses=3).secure
    assert n.generators_t.p.sum(axis=1).iloc[0] > 901
    assert on_pypsa.solve(on_pypsa.with_dispatch(n), [("Line", "0")])["Line", "2"].iloc[0] == pytest.approx(500)


@pytest.mark.parametrize("solver", SOLVERS[1:])
def test_solvers_that_round(on_pypsa, solver):
    if solver not in linopy.available_solvers:
        pytest.skip(f"{solver} is not installed")
    n = triangle(on_pypsa, 1700.12846, 1999.987)
    result = lx.secure_dispatch(n, solver_name=solver)
    assert result.secure
    assert lx.screen(n).secure
    assert 1700.1 < n.generators_t.p["1"].iloc[0] <= 1700.12846 + 1e-6
    assert result.binding["shadow_price"].sum(min_count=1) == pytest.approx(
        np.nan if solver == "scip" else 79, nan_ok=True
    )


def test_a_model_that_misses_an_edit_is_not_called_optimal(on_pypsa):
    n = triangle(on_pypsa, 500, 900)
    before = on_pypsa.clone(n)

    def edit_too_late(network, _):
        network.loads["p_set"] = 2000.0
        network.generators["control"] = ["PQ", "Slack"]

    result = lx.secure_dispatch(n, [], extra_functionality=edit_too_late)
    assert (result.status, result.secure) == ("failed", False)
    assert len(result.violations)
    on_pypsa.assert_unchanged(n, before)
