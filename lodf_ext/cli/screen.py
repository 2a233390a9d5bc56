"""lodf-ext screen"""

import argparse
import sys
from typing import Any

from ..aliases import HostNetwork
from ..studies.screen import screen
from . import subcommand as shared
from .subcommand import Outcome


def register(commands: Any) -> None:
    add = shared.subcommand(
        commands, "screen", _run, "Find the overloads after each contingency.", "the violations", page=True
    )
    shared.add_monitored(add)
    shared.add_contingencies(add)
    shared.add_limits(add)
    shared.add_base(add)
    add("--balance", choices=["host", "capacity"], default="host", help="who makes up for lost power (default: host)")
    add("--single-circuit", action="store_true", help="a branch of parallel circuits loses only one")
    shared.add_max_violations(add)


def _run(net: HostNetwork, given: argparse.Namespace) -> Outcome:
    result = screen(
        net,
        shared.contingencies_of(net, given),
        given.monitored,
        base=given.base,
        balance=given.balance,
        single_circuit=given.single_circuit,
        max_violations=given.max_violations,
        attach=False,
        progress=sys.stderr.isatty(),
        **shared.limits_of(net, given),
    )
    return result, result.violations, shared.exit_code(result.secure, result.violation_count)
