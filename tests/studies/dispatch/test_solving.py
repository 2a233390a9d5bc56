"""Keeping HiGHS warm, and stopping it."""

import signal
import threading
import time

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import cases

import lodf_ext as lx

pytest.importorskip("highspy")
from lodf_ext.adapters.highs import HighsProgram

MARKET = cases.SIX_BUS._replace(
    generators=[(0, 0, 200, 10), (1, 0, 150, 25), (2, 0, 180, 20), (3, 0, 60, 70), (4, 0, 60, 80), (5, 0, 60, 90)]
)


def test_the_warm_solution_is_linopys_own(on_pypsa, monkeypatch):
    warm, cold, bases = on_pypsa.build(MARKET), on_pypsa.build(MARKET), []
    run = HighsProgram.run
    monkeypatch.setattr(HighsProgram, "run", lambda self: (bases.append(self.highs.getBasis().valid), run(self))[1])
    result = lx.secure_dispatch(warm, assign_all_duals=True)
    assert bases == [False] + [True] * (len(result.rounds) - 1) != [False]
    # An argument that only linopy can serve leaves the solving to it.
    assert lx.secure_dispatch(cold, assign_all_duals=True, keep_files=False).objective == pytest.approx(
        result.objective
    )
    assert len(bases) == len(result.rounds)
    for table, name in [
        ("generators_t", "p"),
        ("generators_t", "mu_lower"),
        ("generators_t", "mu_upper"),
        ("buses_t", "marginal_price"),
        ("lines_t", "p0"),
    ]:
        pd.testing.assert_frame_equal(getattr(warm, table)[name], getattr(cold, table)[name], atol=1e-6)
    warm.optimize.solve_model(log_to_console=False)
    assert warm.objective == pytest.approx(result.objective)


def test_ctrl_c_ends_a_running_solve(ctrl_c):
    """A market split problem, which no solver finishes."""
    weights = np.random.default_rng(0).integers(0, 100, (6, 50)).astype(float)
    program = HighsProgram({"time_limit": 60.0})
    program.set_integer(program.add_variables(np.zeros(50), 1.0), True)
    program.add_rows(sparse.csr_array(weights), weights.sum(axis=1) // 2, weights.sum(axis=1) // 2)
    threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        program.solve(None)
    assert program.highs.getRunTime() < 60
    time.sleep(0.05)
    assert "lodf_ext-highs" not in [thread.name for thread in threading.enumerate()]


def test_ctrl_c_leaves_the_network_as_it_was(host, monkeypatch):
    net, solves, run = host.build(MARKET), [], HighsProgram.run

    def interrupted_in_the_second_round(self):
        if solves:
            raise KeyboardInterrupt
        solves.append(run(self))
        return solves[0]

    monkeypatch.setattr(HighsProgram, "run", interrupted_in_the_second_round)
    with pytest.raises(KeyboardInterrupt):
        lx.secure_dispatch(net)
    host.assert_unchanged(net, host.build(MARKET))


def test_contradicting_constraints_are_named(on_pypsa):
    n = on_pypsa.build(MARKET)
    n.generators_t.p_set["0"] = 900.0
    assert "Generator-p_set" in lx.secure_dispatch(n).message
