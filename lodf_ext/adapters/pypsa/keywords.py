"""The keywords of `n.optimize`. It hands those that it does not know to the solver, and some solvers drop theirs."""

import inspect
import re
import subprocess
from collections.abc import Collection, Mapping
from functools import cache
from typing import Any

import linopy
import pypsa

from ...errors import InputError
from ...keywords import nearest, refuse_unknown

# A name that is this similar to one of ours or PyPSA's is taken for a misspelling, if the solver cannot be asked.
_MISSPELT = 0.8


def check_keywords(n: Any, options: Mapping[str, Any], ours: Collection[str]) -> None:
    """`options` are the arguments for `n.optimize`, and `ours` the names that `secure_dispatch` takes itself."""
    solver = options.get("solver_name") or pypsa.options.params.optimize.solver_name
    if solver not in linopy.available_solvers:
        raise InputError(f"The solver {solver!r} is not installed. Choose from {', '.join(linopy.available_solvers)}.")
    if (extra := options.get("extra_functionality")) is not None and not callable(extra):
        raise InputError(f"extra_functionality must be a function of the network and the snapshots, not {extra!r}.")
    calls = (n.optimize.__call__, n.optimize.create_model, linopy.Model.solve)
    known = {name for call in calls for name in inspect.signature(call).parameters} - {"self", "kwargs"}
    known |= {*ours, "log_to_console"}
    for_solver = {name: value for name, value in options.items() if name not in known}
    nested = options.get("solver_options") or {}
    if not isinstance(nested, Mapping):
        raise InputError(f"solver_options must be a dict of the solver's options, not {nested!r}.")
    solve = inspect.signature(linopy.Model.solve).parameters
    for_solver |= {name: value for name, value in nested.items() if name not in solve}
    if not for_solver:
        return
    names = _options_of(solver)
    if names is None:
        for name in for_solver.keys() & options.keys():
            if meant := nearest(name, known, _MISSPELT):
                raise InputError(f"secure_dispatch has no option {name!r}. The nearest is {meant!r}.")
        return
    taker = f"secure_dispatch, with n.optimize and the solver {solver},"
    for name in for_solver:
        if not _is_option(solver, name, names):
            refuse_unknown([name], {*names, *known} - {name} if name in options else names, taker)
    if solver == "highs":
        from ..highs import HighsProgram

        HighsProgram(for_solver)  # refuses a value of the wrong kind


def _is_option(solver: str, name: str, names: Collection[str]) -> bool:
    if solver == "highs":
        from ..highs import is_option

        return is_option(name)
    if solver == "cbc":  # it takes abbreviations too
        return name.isalnum() and "No match" not in _printed("cbc", f"-{name}?", "-quit")
    if solver == "gurobi":
        return name.replace("_", "").casefold() in map(str.casefold, names)
    return name in names or (solver == "scip" and name in ("setEmphasis", "setHeuristics", "setPresolve"))


@cache
def _options_of(solver: str) -> frozenset[str] | None:
    """None for a solver that is not asked here. Those raise an error of their own for an unknown option."""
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
        listed = re.findall(r"^ .*", _printed("cbc", "-?", "-quit"), re.MULTILINE)
        return frozenset(re.sub(r"[()]", "", " ".join(listed)).split())
    if solver == "glpk":
        return frozenset(re.findall(r"--(\w+)", _printed("glpsol", "--help")))
    return None


def _printed(*command: str) -> str:
    return subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False).stdout
