"""The full AC N-1 with reactive limits, a distributed slack and voltage-dependent loads."""

import time
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

import lodf_ext as lx

from . import peers
from .ac import GRID, ours, outcome_in_words
from .grids import distribute_slack, load, make_loads_voltage_dependent
from .harness import Run, Table, isolated, timed

LIMIT_GRIDS = ("case2869pegase", GRID, "ACTIVSg2000")
_SAMPLE = 200
_THREADS = 2
_TURNS = 5


class Sampled(NamedTuple):
    positions: Any  # among the branches
    lowest_pu: Any  # NaN where it finds no solution
    intact_gap_pu: float  # the largest difference from `runpp`
    seconds_per_outage: float
    busy_cores: float


def _powsybl_parameters() -> Any:
    """Reactive limits are the only outer loop. The tolerance is its own 1e-4 pu, which is looser than ours."""
    import pypowsybl as ps

    load_flow = ps.loadflow.Parameters(
        voltage_init_mode=ps.loadflow.VoltageInitMode.DC_VALUES,  # of the intact grid, from which the outages start
        use_reactive_limits=True,
        distributed_slack=False,
        hvdc_ac_emulation=False,
        transformer_voltage_control_on=False,
        shunt_compensator_voltage_control_on=False,
        phase_shifter_regulation_on=False,
        provider_parameters={
            "svcVoltageMonitoring": "false",
            "reactiveLimitsMaxPqPvSwitch": "0",  # a unit stays at its limit, as in `runpp`
        },
    )
    return ps.security.Parameters(
        load_flow_parameters=load_flow,
        provider_parameters={"threadCount": str(_THREADS), "contingencyPropagation": "false"},
    )


def pypowsybl(name: str, sample: int = _SAMPLE) -> Run:
    """Like `screen_ac`, it returns the violations. The voltages come from one more call, which is not timed.

    Each thread builds and solves the intact grid. So what one outage per thread takes is counted once, and not scaled.
    """
    import pandapower

    ps = peers.import_pypowsybl(_THREADS)
    net = load(name)
    pandapower.runpp(net, enforce_q_lims=True, numba=False)
    network, outages = peers.powsybl_network(net)
    parameters = _powsybl_parameters()
    positions = np.linspace(0, len(outages), sample, endpoint=False).astype(int)
    chosen = [outages[position] for position in positions]

    def analysis_of(branches: list[str]) -> Any:
        analysis = ps.security.create_analysis()
        analysis.add_single_element_contingencies(branches)
        return analysis

    def busy_cores(analysis: Any) -> float:
        wall, cpu = time.perf_counter(), time.process_time()
        analysis.run_ac(network, parameters)
        return (time.process_time() - cpu) / (time.perf_counter() - wall)

    smallest, analysis = analysis_of(chosen[:_THREADS]), analysis_of(chosen)
    few = timed(lambda: busy_cores(smallest), repeats=3)
    many = timed(lambda: busy_cores(analysis), lambda cores: cores, 3)
    per_outage = (many.seconds - few.seconds) / (sample - _THREADS)

    analysis.add_monitored_elements(voltage_level_ids=network.get_voltage_levels().index.tolist())
    result = analysis.run_ac(network, parameters)
    vm_pu = result.bus_results["v_mag"].droplevel(["operator_strategy_id", "voltage_level_id"]) / peers.POWSYBL_KV
    solved = [case for case, found in result.post_contingency_results.items() if found.status.name == "CONVERGED"]
    lowest = vm_pu[vm_pu > 0].groupby("contingency_id").min().reindex(solved).reindex(chosen).to_numpy()
    intact = vm_pu[""][network.get_bus_breaker_view_buses().index].to_numpy()
    gap = np.abs(intact - net.res_bus["vm_pu"].to_numpy()).max()
    return many._replace(
        seconds=few.seconds + per_outage * (len(outages) - _THREADS),
        answer=Sampled(positions, lowest, gap, per_outage, many.answer),
    )


def _compared(our_lowest_pu: Any, theirs: Sampled) -> str:
    gaps = np.abs(our_lowest_pu[theirs.positions] - theirs.lowest_pu)
    return (
        f"{1000 * theirs.seconds_per_outage:.1f} ms per outage, {theirs.busy_cores:.1f} cores busy; "
        f"solves {np.isfinite(theirs.lowest_pu).sum()} of {len(gaps)}; the lowest voltage differs by "
        f"{np.nanmedian(gaps):.0e} pu in the median and {np.nanmax(gaps):.0e} at most, in the "
        f"{np.isfinite(gaps).sum()} that both solve without islanding; "
        f"any intact voltage by {theirs.intact_gap_pu:.0e}"
    )


def reactive_limits(names: tuple[str, ...] = LIMIT_GRIDS, sample: int = _SAMPLE) -> None:
    who = f"pypowsybl, two threads, scaled from {sample} outages"
    for name in names:
        table = Table(f"Every outage of {name}, in AC with reactive limits")
        run = isolated(ours, name, {"enforce_q_lims": True})
        lowest, words = run.answer
        table.row("lodf_ext", run, words)
        if find_spec("pypowsybl") is None:
            table.peer(who, "pypowsybl", pypowsybl)  # says that it is not installed
        else:
            theirs = isolated(pypowsybl, name, sample)
            table.row(who, theirs, _compared(lowest, theirs.answer))


def _in_turn(name: str) -> dict[str, Run]:
    """The three take turns in one process, so that a slow phase of the machine hits them alike."""
    studies = {}
    for who, options, edit in (
        ("plain", None, None),
        ("distributed slack, by `max_p_mw`", {"distributed_slack": True}, distribute_slack),
        ("ZIP loads, 30% impedance and 30% current", {"max_iteration": 30}, make_loads_voltage_dependent),
    ):
        net = load(name)
        if edit:
            edit(net)
        studies[who] = partial(lx.screen_ac, net, options=options, progress=False)
    lx.screen_ac(load("case118"))
    turns = [{who: timed(study, outcome_in_words, 1) for who, study in studies.items()} for _ in range(_TURNS)]
    runs = {}
    for who, last in turns[-1].items():
        seconds = np.array([turn[who].seconds for turn in turns])
        median = float(np.median(seconds))
        runs[who] = last._replace(seconds=median, spread=(seconds.min() / median, seconds.max() / median))
    return runs


def slack_and_loads(name: str = GRID) -> None:
    table = Table(f"Every outage of {name}, in AC with other options", against="plain")
    for who, run in isolated(_in_turn, name).items():
        table.row(who, run, run.answer)
