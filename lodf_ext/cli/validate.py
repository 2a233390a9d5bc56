"""lodf-ext validate"""

import argparse
from typing import Any

from ..aliases import HostNetwork
from ..studies.validate import validate
from .subcommand import SECURE, VIOLATIONS, Outcome, add_contingencies, contingencies_of, subcommand


def register(commands: Any) -> None:
    purpose = "Compare with the host's own power flow."
    add = subcommand(commands, "validate", _run, purpose, "the error per contingency")
    add_contingencies(add)
    add("--sample", type=int, metavar="N", help="check only N contingencies, drawn at random")
    add("--seed", type=int, default=0, help="of that draw (default: 0)")
    add("--ac", action="store_true", help="check the AC solutions, not the DC flows")


def _run(net: HostNetwork, given: argparse.Namespace) -> Outcome:
    result = validate(net, contingencies_of(net, given), sample=given.sample, seed=given.seed, ac=given.ac)
    return result, result.table, SECURE if result.ok else VIOLATIONS
