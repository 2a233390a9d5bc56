"""lodf-ext n2"""

import argparse
from typing import Any

from ..aliases import HostNetwork
from ..errors import InputError
from ..studies.n2 import screen_n2
from . import subcommand as shared
from .subcommand import Outcome


def register(commands: Any) -> None:
    purpose = "Find the overloads that only a pair of outages causes."
    add = shared.subcommand(commands, "n2", _run, purpose, "the violations", page=True)
    add("--outages", nargs="+", metavar="ELEMENT", help="those to pair up (default: each branch)")
    shared.add_monitored(add)
    shared.add_contingencies(add)
    shared.add_limits(add)
    shared.add_base(add)
    shared.add_max_lost_load(add)
    shared.add_max_violations(add)
    shared.add_strict(add)
    add("--memory-gb", type=float, default=2.0, metavar="GB", help="the working memory (default: 2)")


def _run(net: HostNetwork, given: argparse.Namespace) -> Outcome:
    if given.outages and given.contingencies:
        raise InputError("Give either --outages or --contingencies.")
    result = screen_n2(
        net,
        given.outages or shared.contingencies_of(net, given),
        given.monitored,
        base=given.base,
        max_lost_load_mw=given.max_lost_load_mw,
        max_violations=given.max_violations,
        memory_gb=given.memory_gb,
        attach=False,
        **shared.limits_of(net, given),
    )
    return result, result.violations, shared.exit_code(result, given)
