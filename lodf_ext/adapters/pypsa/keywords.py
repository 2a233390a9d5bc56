"""Checking the keywords that `secure_dispatch` passes on to `n.optimize`.

`n.optimize` hands the keywords that it does not know to the solver, and some solvers drop those that they do not know
either. A misspelt keyword would then go unnoticed. So `PypsaHost` has the solver asked for its options beforehand.
"""

import inspect
import re
import subprocess
from collections.abc import Collection, Mapping
from functools import cache
from typing import Any

import linopy
import pypsa

from ...errors import InputError
from ...keywords import nearest_name, refuse_unknown

# A name that is this similar to one of ours or PyPSA's is taken for a misspelling, if the solver cannot be asked.
_MISSPELLING_SIMILARITY = 0.8
# linopy takes these as options for SCIP, although they are not among SCIP's parameters.
_SCIP_METHODS = ("setEmphasis", "setHeuristics", "setPresolve")


def check_keywords(n: Any, options: Mapping[str, Any], ours: Collection[str]) -> None:
    """Raise InputError for a solver that is not installed, or for a keyword that nobody knows.

    `options` are the arguments for `n.optimize`, and `ours` the names that `secure_dispatch` takes itself.
    """
    solver = options.get("solver_name") or pypsa.options.params.optimize.solver_name
    if solver not in linopy.available_solvers:
        raise InputError(f"The solver {solver!r} is not installed. Choose from {', '.join(linopy.available_solvers)}.")
    extra = options.get("extra_functionality")
    if extra is not None and not callable(extra):
        raise InputError(f"extra_functionality must be a function of the network and the snapshots, not {extra!r}.")
    calls = (n.optimize.__call__, n.optimize.create_model, linopy.Model.solve)
    keywords = {name for call in calls for name in inspect.signature(call).parameters} - {"self", "kwargs"}
    keywords |= {*ours, "log_to_console"}
    for_solver = _options_reaching_solver(options, keywords)
    if not for_solver:
        return

    solver_names = _option_names(solver)
    if solver_names is None:
        _refuse_misspellings(for_solver.keys() & options.keys(), keywords)
        return
    taker = f"secure_dispatch, with n.optimize and the solver {solver},"
    for name in for_solver:
        if not _is_option(solver, name, solver_names):
            # Within solver_options, only one of the solver's names can have been meant.
            suggestions = {*solver_names, *keywords} - {name} if name in options else solver_names
            refuse_unknown([name], suggestions, taker)
    if solver == "highs":
        from ..highs import HighsProgram

        HighsProgram(for_solver)  # refuses a value of the wrong kind


def _options_reaching_solver(options: Mapping[str, Any], keywords: Collection[str]) -> dict[str, Any]:
    """Return the options that are none of the `keywords`, and those in `solver_options` that linopy does not take."""
    solver_options = options.get("solver_options") or {}
    if not isinstance(solver_options, Mapping):
        raise InputError(f"solver_options must be a dict of the solver's options, not {solver_options!r}.")
    linopy_keywords = inspect.signature(linopy.Model.solve).parameters
    for_solver = {name: value for name, value in options.items() if name not in keywords}
    return for_solver | {name: value for name, value in solver_options.items() if name not in linopy_keywords}


def _refuse_misspellings(names: Collection[str], keywords: Collection[str]) -> None:
    """Raise InputError for a name that is nearly one of the `keywords`."""
    for name in names:
        meant = nearest_name(name, keywords, _MISSPELLING_SIMILARITY)
        if meant:
            raise InputError(f"secure_dispatch has no option {name!r}. The nearest is {meant!r}.")


def _is_option(solver: str, name: str, solver_names: Collection[str]) -> bool:
    """Return whether the solver takes this option. Some take more than the `solver_names` that they list."""
    if solver == "highs":
        from ..highs import is_option

        return is_option(name)
    if solver == "cbc":  # it takes abbreviations too
        return name.isalnum() and "No match" not in _output_of("cbc", f"-{name}?", "-quit")
    if solver == "gurobi":  # it ignores underscores and letter case
        return name.replace("_", "").casefold() in map(str.casefold, solver_names)
    return name in solver_names or (solver == "scip" and name in _SCIP_METHODS)


@cache
def _option_names(solver: str) -> frozenset[str] | None:
    """Return the options that the solver lists.

    The result is None for a solver that is not asked here. Those raise an error of their own for an unknown option.
    """
    if solver == "highs":
        from ..highs import option_names

        return option_names()
    if solver == "scip":
        import pyscipopt

        return frozenset(pyscipopt.Model().getParams())
    if solver == "gurobi":
        import gurobipy

        return frozenset(name for name in dir(gurobipy.GRB.Param) if not name.startswith("_"))
    if solver == "cbc":
        # The names stand on indented lines, with their optional part in brackets, as in "sec(onds)".
        indented_lines = re.findall(r"^ .*", _output_of("cbc", "-?", "-quit"), re.MULTILINE)
        return frozenset(re.sub(r"[()]", "", " ".join(indented_lines)).split())
    if solver == "glpk":
        return frozenset(re.findall(r"--(\w+)", _output_of("glpsol", "--help")))
    return None


def _output_of(*command: str) -> str:
    """Run a solver's executable, and return what it prints."""
    return subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False).stdout
