"""python -m benchmarks [--scigrid FILE] [part ...]"""

import argparse
import importlib.metadata
import os
import platform
from contextlib import suppress
from functools import partial
from pathlib import Path

from . import ac, ac_agreement, ac_options, cluster, dispatch, factors, first_call, groups, pairs, remedies, screening

PARTS = {
    "lodf": factors.full_lodf,
    "small": factors.small_jobs,
    "first-call": first_call.each_study,
    "n1": screening.full_n1,
    "groups": groups.every_kind,
    "scaling": screening.scaling,
    "n2": pairs.all_pairs,
    "ac": ac.full_n1,
    "ac-limits": ac_options.reactive_limits,
    "ac-options": ac_options.slack_and_loads,
    "ac-misses": ac.miss_rates,
    "remedies": remedies.remedy_search,
    "commitment": dispatch.commitment,
    "cluster": cluster.task_cost,
}
ON_SCIGRID = {"ac-agreement": ac_agreement.agreement, "year": screening.year, "dispatch": dispatch.secure_dispatch}


def describe_machine() -> None:
    cpu = next(
        line for line in Path("/proc/cpuinfo").read_text().splitlines() if line.startswith(("model name", "CPU part"))
    )
    versions = [f"Python {platform.python_version()}"]
    for package in (
        "numpy",
        "numba",
        "pandas",
        "pandapower",
        "pypsa",
        "highspy",
        "lightsim2grid",
        "pypowsybl",
        "VeraGridEngine",
    ):
        with suppress(importlib.metadata.PackageNotFoundError):
            versions.append(f"{package} {importlib.metadata.version(package)}")
    print(
        f"{len(os.sched_getaffinity(0))} cores of {cpu.partition(':')[2].strip()}; {', '.join(versions)}.", flush=True
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS | ON_SCIGRID)} (default: all)")
    parser.add_argument("--scigrid", metavar="FILE", help="PyPSA's SciGRID-DE example, as netCDF")
    given = parser.parse_args()
    parts = PARTS | {name: partial(run, given.scigrid) for name, run in ON_SCIGRID.items()}
    if unknown := set(given.parts) - parts.keys():
        parser.error(f"no such part: {', '.join(unknown)}")
    describe_machine()
    for name in given.parts or parts:
        if name in ON_SCIGRID and not given.scigrid:
            print(f"\nSkipped {name}: it needs --scigrid.")
        else:
            parts[name]()


if __name__ == "__main__":
    main()
