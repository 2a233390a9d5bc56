"""A release of Numba that was never tested gets no private hooks, and Numba's switches end in a clear message.

The way of compiling is chosen at import, so each test runs a Python of its own.
"""

import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import numba
import pytest

import lodf_ext as lx
from lodf_ext.core.machine.numba_support import TESTED_NUMBA_VERSIONS

PACKAGE = Path(lx.__file__).parent
TUNED_MODULES = ("compiler", "bare_arrays")
INSTALLED_NUMBA_IS_TESTED = numba.__version__.startswith(tuple(f"{minor}." for minor in TESTED_NUMBA_VERSIONS))

PRINT_TUNED_MODULES = f"""
    import sys, lodf_ext
    print([name for name in {TUNED_MODULES} if "lodf_ext.core.machine." + name in sys.modules])
"""
# 90 MW from A to C: two thirds take the direct branch, and one third goes by way of B.
PRINT_FLOWS = """
    import lodf_ext as lx
    model = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A", injections={"C": -90})
    print(lx.flows(model).to_numpy().ravel().round(9).tolist())
"""
FLOWS = "[60.0, 30.0, 30.0]"


def as_numba(version):
    return f"import numba; numba.__version__ = {version!r}\n"


def run_python(*parts, **variables):
    """Run the code in `parts`, with `variables` as the only settings of the compiler."""
    cleared = ("LODF_EXT_COMPILER", "NUMBA_DISABLE_JIT")
    environment = {name: value for name, value in os.environ.items() if name not in cleared} | variables
    command = [sys.executable, "-c", "".join(map(textwrap.dedent, parts))]
    return subprocess.run(command, cwd=PACKAGE.parent, env=environment, capture_output=True, text=True, timeout=600)


def printed(*parts, **variables):
    done = run_python(*parts, **variables)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def test_an_untested_numba_without_the_private_hooks_gives_the_right_flows(tmp_path):
    # Numba keeps working, as it would after a refactoring of its own. The cache is empty, so the kernels are compiled.
    without_hooks = """
        from numba.core import codegen
        del codegen.JITCodeLibrary
    """
    lines = printed(as_numba("0.99.0"), without_hooks, PRINT_TUNED_MODULES, PRINT_FLOWS, NUMBA_CACHE_DIR=str(tmp_path))
    assert lines == ["[]", FLOWS]


@pytest.mark.skipif(not INSTALLED_NUMBA_IS_TESTED, reason="this Numba compiles in the ordinary way only")
def test_the_variable_forces_the_ordinary_way_which_has_its_own_cache_files(tmp_path):
    code = """
        import numpy as np
        from lodf_ext.core.network.topology import components
        print(components(3, np.array([1]), np.array([2]), np.array([True])).tolist())
    """
    for setting, modules, index_files in (("", list(TUNED_MODULES), 1), ("numba", [], 2)):
        lines = printed(PRINT_TUNED_MODULES, code, LODF_EXT_COMPILER=setting, NUMBA_CACHE_DIR=str(tmp_path))
        assert lines == [str(modules), "[0, 1, 1]"]
        assert len(list(tmp_path.rglob("*.nbi"))) == index_files


def test_an_unknown_compiler_is_refused():
    error = run_python("import lodf_ext", LODF_EXT_COMPILER="fast").stderr.splitlines()[-1]
    assert re.search("InputError: LODF_EXT_COMPILER must be 'numba'.* not 'fast'", error)


def test_without_the_jit_the_import_works_and_a_study_names_the_remedy():
    done = run_python("import lodf_ext; print('imported')\n", PRINT_FLOWS, NUMBA_DISABLE_JIT="1")
    assert done.stdout == "imported\n"
    assert re.search("UnsupportedError: .*NUMBA_DISABLE_JIT.*Unset", done.stderr.splitlines()[-1])


def test_only_the_tuned_modules_name_the_internals_of_numba():
    private = re.compile(r"numba\.(core|np)\b|cgutils|\b_nrt\b|no_c(python|func)_wrapper|no_rewrites|pipeline_class")
    naming = {path.stem for path in PACKAGE.rglob("*.py") if private.search(path.read_text(encoding="utf-8"))}
    assert naming == set(TUNED_MODULES)
