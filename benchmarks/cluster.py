"""What a Dask task costs, and what that implies for a year on a large grid."""

from typing import Any

import numpy as np
import pandas as pd

import lodf_ext as lx

from .grids import load
from .harness import isolated, timed

GRID, HOURS = "case78484_epigrids", 16


def _measure(name: str, hours: int, outages: int | None) -> tuple[int, float, float]:
    """Tasks, and seconds on two threads and on two worker processes."""
    from distributed import Client, LocalCluster

    net = load(name)
    factors = np.random.default_rng(0).uniform(0.98, 1.02, (hours, len(net.load)))
    options = {"profiles": {("load", "p_mw"): pd.DataFrame(factors * net.load.p_mw.to_numpy(), columns=net.load.index)}}
    model, submitted = lx.prepare(net), []
    chosen = None if outages is None else {"line": net.line.index[net.line.in_service][:outages]}

    def run(client: Any) -> float:
        def work() -> None:
            submitted.clear()
            lx.screen(model, chosen, client=client, progress=False, max_violations=10_000, **options)

        return timed(work, repeats=2).seconds

    local = run(None)
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        client = Client(cluster)
        submit = client.submit
        client.submit = lambda *arguments, **more: submitted.append(None) or submit(*arguments, **more)
        seconds = run(client)
        client.close()
    return len(submitted), local, seconds


def task_cost() -> None:
    print("\n### Cost of a Dask task\n\n| Study | Tasks | Two threads, s | Two workers, s | Extra per task, s |")
    print("|---|---:|---:|---:|---:|")
    for name, hours, outages in (("case14", 512 * 200, None), (GRID, HOURS, 8 * 2048)):
        tasks, local, remote = isolated(_measure, name, hours, outages)
        study = f"{name}, {hours:,} snapshots, {outages or 'all'} outages"
        print(f"| {study} | {tasks} | {local:.1f} | {remote:.1f} | {(remote - local) / tasks * 2:.3f} |", flush=True)
    in_a_year = -(-126_015 // 2048) * -(-8760 // HOURS)
    core_hours = in_a_year * 2 * remote / tasks / 3600
    print(f"\nEstimate: a year of N-1 on {GRID} is {in_a_year:,} such tasks, or {core_hours:.0f} core-hours.")
