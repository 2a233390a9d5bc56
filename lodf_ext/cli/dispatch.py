"""lodf-ext dispatch"""

import argparse
from pathlib import Path
from typing import Any

from ..aliases import HostNetwork
from ..files.writing import check_table, write_table
from ..studies.describe import describe
from ..studies.dispatch.result import set_point_rows
from ..studies.dispatch.secure_dispatch import secure_dispatch
from . import subcommand as shared
from .subcommand import Outcome


def register(commands: Any) -> None:
    purpose = "Find the cheapest dispatch that withstands each contingency."
    add = shared.subcommand(commands, "dispatch", _run, purpose, "the units' set points", page=True)
    shared.add_monitored(add)
    shared.add_contingencies(add)
    shared.add_limits(add)
    shared.add_strict(add)
    add("--balance", choices=["host", "capacity"], help="who makes up for lost power (default: skip such outages)")
    add("--corrective", type=float, metavar="MW", help="how far each unit may move after an outage")
    add("--redispatch", type=float, metavar="PRICE", help="minimise the moves from the stored dispatch, at this price")
    add("--penalty", type=float, metavar="PRICE", help="allow overloads, at this price per MW")
    shared.add_single_circuit(add)
    add("--solver", metavar="NAME", help="for PyPSA (default: highs)")
    add("--max-rounds", type=int, default=100, metavar="N", help="give up after this many solves (default: 100)")
    add("--time-limit", type=float, metavar="SECONDS", help="give up after this long")
    add("--actions", metavar="FILE", help="write the corrective and redispatch moves as .csv, .xlsx or .parquet")


def _run(net: HostNetwork, given: argparse.Namespace) -> Outcome:
    if given.actions:
        check_table(Path(given.actions))
        shared.check_own_file(Path(given.actions), given)
    passed_on = ("balance", "corrective", "redispatch", "penalty", "single_circuit", "max_rounds", "time_limit")
    result = secure_dispatch(
        net,
        shared.contingencies_of(net, given),
        given.monitored,
        attach=False,
        **{name: getattr(given, name) for name in passed_on},
        **shared.limits_of(net, given),
        **({"solver_name": given.solver} if given.solver else {}),
    )
    if given.actions:
        actions = describe(net, result.actions, contingencies=given.listed) if given.names else result.actions
        write_table(actions, Path(given.actions))
    return result, set_point_rows(result), shared.exit_code(result, given)
