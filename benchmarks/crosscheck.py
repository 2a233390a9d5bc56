"""python -m benchmarks.crosscheck [--only files|outages] [--scigrid FILE] [part of a name ...]

Files: the flows and ratings of every MATPOWER and PGLib case, against the file's own matrices.
Outages: a sample on every public grid, against the host's own DC power flow.
"""

import argparse
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import lodf_ext as lx

from . import case_files, grids
from .harness import quiet

_EACH = 3  # contingencies of each kind


def _simbench(code: str) -> Any:
    import simbench

    return simbench.get_simbench_net(code)


def _scigrid(path: str) -> Any:
    n = grids.scigrid(path, 2)
    n.optimize(log_to_console=False, progress=False)
    return n


def public_grids(scigrid: str | None) -> Iterator[tuple[str, Callable[[], Any]]]:
    for path in grids.pglib_files():
        name = path.stem.removeprefix("pglib_opf_")
        yield name, partial(lx.read_network, path)
    for level in ("EHV-mixed", "HV-mixed", "HV-urban", "EHVHV-mixed-all"):
        for scenario in "012":
            for switches in ("sw", "no_sw"):
                code = f"1-{level}{'-' * (2 - level.endswith('all'))}{scenario}-{switches}"
                yield code, partial(_simbench, code)
    if scigrid:
        yield "SciGRID", partial(_scigrid, scigrid)


def contingencies(net: Any, model: lx.Model) -> dict[str, list[Any]]:
    rng = np.random.default_rng(0)

    def draw(items: list[Any], count: int) -> list[Any]:
        return [items[k] for k in rng.permutation(len(items))[:count]]

    if hasattr(net, "buses"):
        branches, switches = model.branches.tolist(), []
        units = [("Generator", name) for name in net.generators.index[net.generators_t.p.any()]]
    else:
        branches, units, switches = (
            [(kind, label) for kind in kinds for label in net[kind].index[net[kind][column]].tolist()]
            for kinds, column in (
                (("line", "trafo", "impedance"), "in_service"),
                (("gen", "sgen"), "in_service"),
                (("switch",), "closed"),
            )
        )
    bridges = lx.bridges(model).sort_values("buses", ascending=False).index.tolist()
    groups = {
        "single": [[branch] for branch in draw(branches, _EACH)],
        "triple": [draw(branches, 3) for _ in range(_EACH)],
        "generator": [[unit] for unit in draw(units, _EACH)],
        "split": [[bridge] for bridge in bridges[:1] + draw(bridges[1:], _EACH - 1)],
        "switch": [[switch] for switch in draw(switches, _EACH)],
        "mixed": [draw(branches, 2) + draw(units, 1) + draw(bridges, 1) + draw(switches, 1)],
    }
    return {f"{kind} {number}": group for kind, listed in groups.items() for number, group in enumerate(listed)}


def screening_error(model: lx.Model, listed: dict[str, list[Any]]) -> float:
    """MW between `screen`, which has its own kernel, and the `flows` that were validated."""
    worst = lx.screen(model, listed, ratings=100.0, max_violations=0).branches["max_loading_percent"].fillna(0)
    flows = np.vstack([lx.flows(model, group).to_numpy() for group in listed.values()])
    return float(np.abs(np.abs(flows).max(axis=0) - worst).max())


def check(name: str, net: Any) -> bool | None:
    """Prints the grid's row. None if it is refused."""
    try:
        model = lx.prepare(net)
    except lx.LodfError as error:
        print(f"| {name} | | | | refused: {error} |", flush=True)
        return None
    listed = contingencies(net, model)
    result = lx.validate(model, listed, progress=False)
    error = max(result.max_error_mw, screening_error(model, listed))
    agrees = result.ok and error <= 1e-6
    cells = name, f"{len(model.buses):,}", str(len(listed)), f"{error:.0e}", "agrees" if agrees else "DIFFERS"
    print(f"| {' | '.join(cells)} |", flush=True)
    return agrees


def check_outages(name: str, net: Any) -> bool:
    agrees = check(name, net)
    if agrees is False and name.startswith("case"):
        # No PGLib case has set points that meet its load. With 200 GW through one slack, rundcpp's own rounding
        # exceeds 1e-6 MW.
        supply = sum(table.p_mw[table.in_service].sum() for table in (net.gen, net.sgen))
        net.gen["scaling"] = net.sgen["scaling"] = net.load.p_mw[net.load.in_service].sum() / supply
        agrees = check(f"{name}, generation scaled to the load", net)
    return agrees is not False if name.startswith("case") else bool(agrees)


def check_file(path: Path) -> str:
    """Prints the file's row, and returns its verdict."""
    case = case_files.matrices(path)
    cause, error, remark = case_files.true_cause(case), "", ""
    try:
        net = lx.read_network(path)
        ours = lx.describe(net, lx.flows(net)).sort_values("file_row")
    except lx.LodfError as refusal:
        verdict = "refused" if cause else "REFUSED WITHOUT CAUSE"
        remark = f": {cause}. {str(refusal).replace(str(path), path.name)}"
    else:
        branch = case["branch"]
        forward = np.where(ours["from_number"] == branch[:, 0], 1, -1)
        mw = np.inf if cause else np.abs(forward * ours["flow_mw"].to_numpy() - case_files.dc_flows(case)).max()
        rated = np.allclose(ours["rating_mw"], np.where(branch[:, 5] > 0, branch[:, 5], np.inf), rtol=1e-9, atol=0)
        verdict, error = "agrees" if mw <= 1e-6 and rated else "DIFFERS", f"{mw:.0e}"
    print(f"| {path.stem} | {len(case['bus']):,} | {error} | {verdict}{remark} |", flush=True)
    return verdict


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.crosscheck")
    parser.add_argument("names", nargs="*", help="only the grids whose name holds one of these")
    parser.add_argument("--only", choices=["files", "outages"], help="run one of the two parts")
    parser.add_argument("--scigrid", metavar="FILE", help="PyPSA's SciGRID-DE example, as netCDF")
    given, failures = parser.parse_args(), 0
    quiet()

    def chosen(name: str) -> bool:
        return not given.names or any(part in name for part in given.names)

    if given.only != "outages":
        print("| Case file | Buses | Largest error, MW | Verdict |\n|---|---:|---:|---|")
        tally = Counter(check_file(path) for path in case_files.case_files() if chosen(path.stem))
        print(f"\n{', '.join(f'{verdict}: {count}' for verdict, count in tally.items())}\n")
        failures += sum(count for verdict, count in tally.items() if verdict.isupper())
    if given.only != "files":
        print("| Grid | Buses | Contingencies | Largest error, MW | Verdict |\n|---|---:|---:|---:|---|")
        failures += sum(not check_outages(name, load()) for name, load in public_grids(given.scigrid) if chosen(name))
    return int(failures > 0)


if __name__ == "__main__":
    raise SystemExit(main())
