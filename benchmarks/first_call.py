"""What the first call of an installation costs, when it compiles, and the first call of each later process."""

import compileall
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import lodf_ext

_INSTALLATIONS = 3
_SCRIPT = """
import time, pandas, pandapower.networks
net = pandapower.networks.case30()
day = {{("load", "p_mw"): pandas.DataFrame([net.load.p_mw * (0.5 + hour / 46) for hour in range(24)], range(24))}}
start = time.perf_counter()
import lodf_ext
lodf_ext.{}
print(time.perf_counter() - start)
"""
# Each study, with the arguments that make it need many kernels.
_CALLS = (
    "lodf(net)",
    "flows(net, [1, 2], balance='capacity')",
    "screen(net)",
    "screen(net, [0, [1, 2], 'bus:3'], balance='capacity', profiles=day)",
    "screen_n2(net)",
    "screen_ac(net, [0, [1, 2], 'bus:3'])",
    "secure_dispatch(net, [0, [1, 2], 'gen:1'], balance='capacity', penalty=1e3)",
    "remedies(net, [1, 2], emergency=0.5, compare_n1=True, balance='capacity', profiles=day)",
)


def _first_and_later(call: str) -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        command, environment = [sys.executable, "-c", _SCRIPT.format(call)], os.environ | {"NUMBA_CACHE_DIR": cache}
        return [float(subprocess.check_output(command, env=environment, stderr=subprocess.DEVNULL)) for _ in range(2)]


def each_study() -> None:
    compileall.compile_dir(Path(lodf_ext.__file__).parent, quiet=1)  # as pip does
    print("\n### Import and first call\n\n| Call | First process, seconds | Range | Later ones |\n|---|---:|---:|---:|")
    for call in _CALLS:
        first, later = zip(*(_first_and_later(call) for _ in range(_INSTALLATIONS)), strict=True)
        spread = f"{min(first):.1f} to {max(first):.1f}"
        print(f"| `{call}` | {statistics.median(first):.1f} | {spread} | {statistics.median(later):.2f} |", flush=True)
