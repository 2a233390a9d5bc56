"""`screen_ac` against the host's power flow with the elements really taken out, on public grids with each option."""

import copy
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

import lodf_ext as lx

from .grids import distribute_slack, load, make_loads_voltage_dependent, scigrid
from .harness import quiet

CASES = ("case118", "case145", "case300", "GBnetwork", "case2848rte", "case3120sp", "case6470rte", "case9241pegase")
STUDIES = ("plain", "limits", "slack", "ZIP", "balance", "limits, slack, ZIP", "limits, balance")
# Outages of each grid and study: of branches, and of each other kind. `runpp` takes seconds with ZIP loads at
# thousands of buses, so large grids get fewer there.
_BRANCHES = 20
_OTHERS = 3
_LARGE_GRID_BUSES = 2000
# A difference this large means that the host has ended at a low-voltage solution. Those are counted apart.
_OTHER_SOLUTION_PU = 0.3
# Where the host cannot solve the intact grid, the reactive ranges are widened, and the shares of ZIP loads and of the
# gens in a distributed slack are reduced, by the next of these factors.
_EASINGS = (1, 2, 5, 20)
_MVAR_PER_MW = 0.4  # the reactive limits of generators that have none, for each MW of their capacity


def _grids(scigrid_path: str) -> Iterator[tuple[str, Any]]:
    import simbench
    from pandapower import networks

    for name in CASES:
        yield name, load(name)
    yield "CIGRE HV", networks.create_cigre_network_hv()
    yield "CIGRE MV", networks.create_cigre_network_mv("all")
    yield "CIGRE LV", networks.create_cigre_network_lv()
    for code in ("1-HV-mixed--0-sw", "1-MVLV-rural-1.108-0-sw", "1-EHV-mixed--0-sw"):
        yield f"SimBench {code}", simbench.get_simbench_net(code)
    n = scigrid(scigrid_path, 1)
    n.optimize(log_to_console=False, progress=False)
    n.generators["control"] = "PV"
    n.model.solver_model = None
    yield "SciGRID-DE, optimised", n


def _with_generators(net: Any) -> Any:
    """Give the units of a pandapower net a capacity, and a distribution grid a small gen that can reach its limits."""
    import pandapower

    pandapower.runpp(net, numba=False)
    if net.gen.empty:
        bus = net.res_bus["vm_pu"][net.load["bus"]].idxmin()
        mw = net.load["p_mw"].median()
        pandapower.create_gen(net, bus, mw, net.res_bus["vm_pu"][bus] + 0.002, max_p_mw=10 * mw)
    for table, output_mw in ((net.gen, net.gen["p_mw"]), (net.ext_grid, net.res_ext_grid["p_mw"])):
        table["max_p_mw"] = table.get("max_p_mw", output_mw * np.nan).astype(float).fillna(1.5 * output_mw.abs())
    for column, sign in (("min_q_mvar", -1), ("max_q_mvar", 1)):
        net.gen[column] = net.gen[column].astype(float).fillna(sign * _MVAR_PER_MW * net.gen["max_p_mw"])
    return net


def _pandapower_study(net: Any, study: str, easing: int) -> tuple[Any, dict[str, Any]]:
    net = copy.deepcopy(net)
    options: dict[str, Any] = {"enforce_q_lims": "limits" in study, "distributed_slack": "slack" in study}
    if easing > 1:
        widening = (easing - 1) * (net.gen["max_q_mvar"] - net.gen["min_q_mvar"] + 0.1 * net.gen["max_p_mw"]) / 2
        net.gen["min_q_mvar"] -= widening
        net.gen["max_q_mvar"] += widening
    if "slack" in study:
        distribute_slack(net)
        if easing > 1:  # an external grid has no set point, so only its weight can keep it near its power
            net.ext_grid["slack_weight"] = net.res_ext_grid["p_mw"] / net.res_ext_grid["p_mw"].sum()
            net.gen["slack_weight"] /= easing**2
    if "ZIP" in study:
        make_loads_voltage_dependent(net)
        net.load[net.load.filter(like="const_").columns] /= easing
        options["max_iteration"] = 60
    return net, {"options": options}


def _pypsa_study(n: Any, study: str, easing: int) -> tuple[Any, dict[str, Any]]:
    arguments: dict[str, Any] = {"options": {"distribute_slack": "slack" in study}}
    if "limits" in study:
        mvar = (
            easing
            * _MVAR_PER_MW
            * n.generators["p_nom"]
            * np.where(n.generators.index.str.endswith("reserve"), 0.05, 1)
        )
        arguments["q_limits"] = pd.DataFrame({"min_q_mvar": -mvar, "max_q_mvar": mvar})
    return n, arguments


def _outages(net: Any, is_pandapower: bool, share: float) -> list[Any]:
    """Random branches, generators, buses, bus splits and couplers, and the slack."""
    rng = np.random.default_rng(0)

    def some(labels: Any, count: int = _OTHERS) -> list[Any]:
        labels = list(labels)
        return [labels[k] for k in rng.permutation(len(labels))[: int(np.ceil(share * count))]]

    if is_pandapower:
        branches = [("line", k) for k in net.line.index] + [("trafo", k) for k in net.trafo.index]
        others = {"gen": net.gen.index, "bus": net.bus.index, "switch": net.switch.query("et == 'b' and closed").index}
        splits = [lx.Split(int(bus), [("line", k)]) for k, bus in some(net.line["from_bus"].items())]
        slack = "ext_grid", net.ext_grid.index[0]
    else:
        branches = [("Line", k) for k in net.lines.index] + [("Transformer", k) for k in net.transformers.index]
        others = {"Generator": net.generators_t.p.iloc[0].nlargest(20).index, "Bus": net.buses.index}
        splits = [lx.Split(bus, [("Line", k)]) for k, bus in some(net.lines["bus0"].items())]
        slack = "Generator", net.generators.index[0]
    units = [(kind, label) for kind, labels in others.items() for label in some(labels)]
    return [*some(branches, _BRANCHES), *dict.fromkeys([*units, slack]), *splits]


def _compare(net: Any, study: str) -> tuple[pd.DataFrame | None, str]:
    """Return the table of `validate` and its largest error in pu, with a star if the study had to be eased."""
    is_pandapower = hasattr(net, "ext_grid")
    is_slow = not is_pandapower or ("ZIP" in study and len(net.bus) > _LARGE_GRID_BUSES)
    for easing in _EASINGS:
        edited, arguments = (_pandapower_study if is_pandapower else _pypsa_study)(net, study, easing)
        outages = _outages(edited, is_pandapower, 0.25 if is_slow else 1)
        balance = "capacity" if "balance" in study else "host"
        with suppress(lx.NetworkError):
            table = lx.validate(edited, outages, ac=True, balance=balance, **arguments).table
            table["host_collapses"] = table["max_error_pu"].between(_OTHER_SOLUTION_PU, 2)
            table.loc[table["host_collapses"], ["max_error_pu", "max_error_percent"]] = np.nan
            return table, f"{table['max_error_pu'].max():.0e}{'*' if easing > 1 else ''}"
    return None, "no intact solution"


def agreement(scigrid_path: str) -> None:
    """Each cell has the largest error in pu. The last columns are sums and maxima over a grid's studies."""
    quiet()
    last_columns = ["Compared", "Both diverge", "On the host", "Host fails", "Host collapses", "Points of loading"]
    print(f"\n### AC against the host\n\n| {' | '.join(['Grid', *STUDIES, *last_columns])} |")
    print("|---" + "|---:" * (len(STUDIES) + len(last_columns)) + "|")
    for name, net in _grids(scigrid_path):
        if hasattr(net, "ext_grid"):
            net = _with_generators(net)
        found = {study: _compare(net, study) for study in STUDIES if hasattr(net, "ext_grid") or study != "ZIP"}
        errors = {study: error for study, (_, error) in found.items()}
        table = pd.concat([table for table, _ in found.values()])
        counts = [
            table["max_error_pu"].notna(),
            table["status"] == "diverged",
            table["solved_by_host"],
            table["status"] == "host_failed",
            table["host_collapses"],
        ]
        cells = [
            name,
            *(errors.get(study, "") for study in STUDIES),
            *(count.sum() for count in counts),
            f"{table['max_error_percent'].max():.0e}",
        ]
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
