"""Hosts that are too old."""

import pytest
from support import cases

import lodf_ext as lx


def test_an_old_host_is_refused_by_its_version(host, monkeypatch):
    net = host.build(cases.TRIANGLE)
    package, old, needed = ("pandapower", "2.14.11", "3.1") if host.LINE == "line" else ("pypsa", "0.35.2", "1.0")
    monkeypatch.setattr(f"{package}.__version__", old)
    with pytest.raises(lx.UnsupportedError, match=f"{package} {old} is installed.*needs {needed}"):
        lx.flows(net)
