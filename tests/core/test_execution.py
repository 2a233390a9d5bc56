"""Threads, forks, clusters, Ctrl-C and memory caps."""

import _thread
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import cases

import lodf_ext as lx
from lodf_ext.core.machine import resources
from lodf_ext.core.n1 import screen_outages

posix_only = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and rlimits")


@pytest.fixture(scope="module")
def large():
    """Enough outages for several blocks. Branches join near buses, as in real grids, so the factors stay sparse."""
    rng, buses = np.random.default_rng(4), np.arange(1, 4000)
    start = np.concatenate([buses, rng.choice(buses, 2500)])
    end = np.maximum(start - rng.integers(1, 12, len(start)), 0)
    injections = dict(zip(buses, rng.normal(0, 20, len(buses)), strict=True))
    model = lx.from_arrays(start, end, rng.uniform(0.02, 0.5, len(start)), slack=0, injections=injections)
    return model, 1.2 * lx.flows(model).abs() + 60


@pytest.fixture(autouse=True)
def default_threads():
    yield
    lx.set_threads(None)


def assert_identical(one, other):
    for name, value in vars(one).items():
        if isinstance(value, pd.DataFrame):
            pd.testing.assert_frame_equal(value, getattr(other, name), check_exact=True)
        elif name != "_names":
            assert value == getattr(other, name)
    assert repr(one) == repr(other)


def run_python(code, **options):
    return subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)], capture_output=True, text=True, timeout=300, **options
    )


def test_the_number_of_threads_changes_nothing(large):
    (model, ratings), results = large, []
    for threads in (1, 5):
        lx.set_threads(threads)
        pairs = lx.screen_n2(model, model.branches[:900], ratings=ratings, max_violations=500)
        results.append((lx.screen(model, ratings=ratings, max_violations=500), pairs, lx.lodf(model, range(2500))))
    assert_identical(results[0][0], results[1][0])
    assert_identical(results[0][1], results[1][1])
    assert results[0][2].equals(results[1][2])


def test_threads_can_be_set(monkeypatch):
    monkeypatch.setenv("LODF_EXT_THREADS", "3")
    assert resources.thread_count() == 3
    lx.set_threads(7)
    assert resources.thread_count() == 7
    with pytest.raises(lx.InputError, match="positive integer"):
        lx.set_threads(0)


@posix_only
def test_threads_follow_the_affinity():
    code = """
        import os
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        from lodf_ext.core.machine.resources import thread_count
        print(thread_count())
    """
    assert run_python(code).stdout == "1\n"


def test_calls_from_several_threads(large):
    model, ratings = large
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: lx.screen(model, ratings=ratings), range(4)))
    for result in results:
        assert_identical(result, results[0])


@posix_only
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_calls_after_a_fork(large):
    model, ratings = large
    expected, context = lx.screen(model, ratings=ratings).violation_count, multiprocessing.get_context("fork")
    answers = context.Queue()
    child = context.Process(target=lambda: answers.put(lx.screen(model, ratings=ratings).violation_count), daemon=True)
    child.start()
    assert answers.get(timeout=120) == expected
    child.join()


@posix_only
def test_under_a_memory_cap_the_matrix_is_refused_and_screening_works():
    code = """
        import resource, numpy as np, lodf_ext as lx
        ring = np.arange(15_000)
        model = lx.from_arrays(ring, np.roll(ring, 1), np.ones(len(ring)), slack=0, injections={5: 10})
        lx.screen(model, [1], ratings=20.0)
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 600_000_000,) * 2)
        try:
            lx.lodf(model)
        except lx.TooLargeError as error:
            print(error)
        print(lx.screen(model, ratings=20.0).secure)
    """
    done = run_python(code, env=os.environ | {"LODF_EXT_THREADS": "2"})
    assert "needs 1.80 GB" in done.stdout, done.stderr
    assert done.stdout.endswith("True\n"), done.stderr


def test_import_loads_no_host():
    code = """
        import sys, lodf_ext
        print({"pandapower", "pypsa", "linopy", "matplotlib", "distributed", "highspy"} & sys.modules.keys())
    """
    assert run_python(code).stdout == "set()\n"


def test_it_runs_where_no_cache_can_be_written(tmp_path):
    """A file stands in the way of each cache folder, which stops even root."""
    package = shutil.copytree(
        Path(lx.__file__).parent, tmp_path / "lodf_ext", ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in list(package.rglob("__init__.py")):
        (blocked := folder.with_name("__pycache__")).touch()
    environment = os.environ | dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    code = "import lodf_ext as lx; print(lx.__file__, lx.ptdf(lx.from_arrays([0], [1], [1], slack=1)).iloc[0, 0])"
    done = run_python(code, cwd=tmp_path, env=environment)
    assert done.stdout.split() == [str(package / "__init__.py"), "1.0"], done.stderr


def test_ctrl_c_attaches_nothing(host, monkeypatch, ctrl_c):
    net, block = host.build(cases.SIX_BUS), screen_outages.screen_block

    def interrupted(job, task):
        _thread.interrupt_main()
        return block(job, task)

    monkeypatch.setattr(screen_outages, "screen_block", interrupted)
    before = host.clone(net)
    with pytest.raises(KeyboardInterrupt):
        lx.screen(net)
    host.assert_unchanged(net, before)
    assert host.attached(net, "violations") is None


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as connected:
        yield connected


def test_a_cluster_gives_the_local_result_without_a_host(host, client):
    net = host.random_network(3)
    for study, outages in ((lx.screen, host.elements(net)), (lx.screen_n2, None)):
        assert_identical(study(net, outages, client=client), study(net, outages))
    loaded = client.run(eval, "{'pandapower', 'pypsa'} & set(__import__('sys').modules)", {})
    assert list(loaded.values()) == [set(), set()]


@posix_only
@pytest.mark.parametrize("name", ["screen", "screen_n2"])
def test_a_killed_worker_changes_nothing(large, client, monkeypatch, name):
    model, ratings = large
    outages = [*model.branches[:900]] if name == "screen_n2" else [[k, k + 1] for k in range(1200)]
    expected = getattr(lx, name)(model, outages, ratings=ratings, max_violations=500)
    client.wait_for_workers(2)
    victim, submit, submitted = min(client.run(os.getpid).values()), client.submit, []

    def submit_and_kill(*arguments, **options):
        submitted.append(submit(*arguments, **options))
        if len(submitted) == 3:
            os.kill(victim, signal.SIGKILL)
        return submitted[-1]

    monkeypatch.setattr(client, "submit", submit_and_kill)
    assert_identical(getattr(lx, name)(model, outages, ratings=ratings, max_violations=500, client=client), expected)
    assert len(submitted) > 3
    assert victim not in client.run(os.getpid, on_error="ignore").values()
