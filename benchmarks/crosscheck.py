"""python -m benchmarks.crosscheck [--scigrid FILE] [part of a name ...]

Sampled outages on every public grid, against the host's own DC power flow.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import lodf_ext as lx

from . import grids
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
        yield name, partial(grids.load_pglib, name)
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


def check_with_remedies(name: str, net: Any) -> bool:
    """Some PGLib cases have no unit at their reference bus, and none has set points that meet its load."""
    agrees = check(name, net)
    if not name.startswith("case"):
        return bool(agrees)
    if agrees is None and not net.ext_grid.in_service.any():
        net.gen.loc[net.gen.max_p_mw[net.gen.in_service].idxmax(), "slack"] = True
        agrees = check(f"{name}, largest generator as slack", net)
    if agrees is False:
        # With 200 GW through one slack, rundcpp's own rounding exceeds 1e-6 MW.
        supply = sum(table.p_mw[table.in_service].sum() for table in (net.gen, net.sgen))
        net.gen["scaling"] = net.sgen["scaling"] = net.load.p_mw[net.load.in_service].sum() / supply
        agrees = check(f"{name}, generation scaled to the load", net)
    return agrees is not False


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.crosscheck")
    parser.add_argument("names", nargs="*", help="only the grids whose name holds one of these")
    parser.add_argument("--scigrid", metavar="FILE", help="PyPSA's SciGRID-DE example, as netCDF")
    given, failures = parser.parse_args(), 0
    quiet()
    print("| Grid | Buses | Contingencies | Largest error, MW | Verdict |\n|---|---:|---:|---:|---|")
    for name, load in public_grids(given.scigrid):
        if not given.names or any(part in name for part in given.names):
            failures += not check_with_remedies(name, load())
    return int(failures > 0)


if __name__ == "__main__":
    raise SystemExit(main())
