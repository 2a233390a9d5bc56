"""Calls from several threads leave the process as it was, and keep their warnings apart."""

import logging
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import cases

import lodf_ext as lx
from lodf_ext.calls import silenced

CALLS = [
    lx.screen_ac,
    lambda net: lx.validate(net, sample=2),
    lx.secure_dispatch,
    lambda net: lx.remedies(net, 1).apply(),
]


@pytest.fixture
def frequent_switches():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    yield
    sys.setswitchinterval(interval)


def state():
    return list(warnings.filters), [logging.getLogger(name).level for name in ("", "pypsa", "linopy", "pandapower")]


@pytest.mark.usefixtures("frequent_switches")
@pytest.mark.filterwarnings("ignore")
def test_filters_and_log_levels_stay(host, caplog):
    caplog.set_level(logging.WARNING, "pypsa")
    alone = [call(host.build(cases.SIX_BUS)) for call in CALLS]
    nets, before = [host.build(cases.SIX_BUS) for _ in range(2 * len(CALLS))], state()
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda call, net: call(net), CALLS * 2, nets))
    assert state() == before
    assert repr(results[0]) == repr(results[len(CALLS)]) == repr(alone[0])


def test_silence_holds_in_its_own_thread_only():
    entered, done = threading.Event(), threading.Event()

    def silent():
        with silenced():
            entered.set()
            warnings.warn("hidden", lx.LodfWarning, stacklevel=1)
            done.wait(10)

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(silent)
        entered.wait(10)
        try:
            with pytest.raises(lx.LodfWarning, match="shown"):  # the tests make it an error
                warnings.warn("shown", lx.LodfWarning, stacklevel=1)
        finally:
            done.set()
        running.result()
