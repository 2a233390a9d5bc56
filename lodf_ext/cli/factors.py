"""lodf-ext lodf, and lodf-ext ptdf"""

import argparse
from typing import Any

from ..aliases import HostNetwork
from ..inputs.model import prepared_network
from ..results.names import Names
from ..studies.factors.lodf import lodf
from ..studies.factors.ptdf import ptdf
from ..views.matrix_summary import matrix_summary
from .subcommand import SECURE, Add, Outcome, add_monitored, subcommand


def register(commands: Any) -> None:
    add = subcommand(commands, "lodf", _lodf, "Compute line outage distribution factors.", "the matrix")
    _add_rows(add)
    add("--outages", nargs="+", metavar="BRANCH", help="the columns (default: all)")
    add("--islanding", choices=["nan", "zero", "raise"], default="nan", help="for outages that split the grid")
    add("--diagonal", type=float, default=-1.0, help="an outage's factor on itself (default: -1)")

    add = subcommand(commands, "ptdf", _ptdf, "Compute power transfer distribution factors.", "the matrix")
    _add_rows(add)
    add("--buses", nargs="+", metavar="BUS", help="the columns (default: all)")
    add("--slack", metavar="BUS", help="where the power is taken out (default: the network's slack)")


def _add_rows(add: Add) -> None:
    add_monitored(add)
    # Programs take every column after the first two for a factor, so the names are asked for.
    add("--names", action="store_true", default=False, help="write each branch's name, buses and kV after its factors")


def _lodf(net: HostNetwork, given: argparse.Namespace) -> Outcome:
    matrix = lodf(net, given.monitored, given.outages, islanding=given.islanding, diagonal=given.diagonal, attach=False)
    return matrix_summary("LODF", matrix, Names(prepared_network(net).host)), matrix, SECURE


def _ptdf(net: HostNetwork, given: argparse.Namespace) -> Outcome:
    matrix = ptdf(net, given.monitored, given.buses, slack=given.slack, attach=False)
    return matrix_summary("PTDF", matrix, Names(prepared_network(net).host)), matrix, SECURE
