import gc
import importlib
import os
import signal

import pytest
from hypothesis import HealthCheck, settings

# LODF_EXT_EXAMPLES=500 turns the quick property tests into a long search.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("LODF_EXT_EXAMPLES", "2")),
    phases=["explicit", "generate"],  # an example is a seed, which does not shrink to anything simpler
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle BLAS threads spin, on cores that other workers need
gc.set_threshold(50_000)  # at Python's 700, a tenth of the run goes on walking the hosts' modules


def pytest_configure(config):
    # In pyproject.toml this filter would import the package before coverage starts to measure.
    config.addinivalue_line("filterwarnings", "error::lodf_ext.LodfWarning")


def _support(name):
    pytest.importorskip(name)
    return importlib.import_module(f"support.on_{name}")


@pytest.fixture
def ctrl_c():
    """A process started in the background ignores SIGINT."""
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, handler)


@pytest.fixture(scope="session", params=["pandapower", "pypsa"])
def host(request):
    """Each host's way to build a network and to solve it with elements really removed."""
    return _support(request.param)


@pytest.fixture(scope="session")
def on_pandapower():
    return _support("pandapower")


@pytest.fixture(scope="session")
def on_pypsa():
    return _support("pypsa")
