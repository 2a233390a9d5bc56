"""lodf-ext lodf, and lodf-ext ptdf"""

import argparse
from typing import Any

from ..inputs.model import Model
from ..studies.factors import lodf, ptdf
from ..views.matrix_summary import matrix_summary
from .subcommand import SECURE, Outcome, add_monitored, subcommand


def register(commands: Any) -> None:
    add = subcommand(commands, "lodf", _lodf, "Compute line outage distribution factors.", "the matrix")
    add_monitored(add)
    add("--outages", nargs="+", metavar="BRANCH", help="the columns (default: all)")
    add("--islanding", choices=["nan", "zero", "raise"], default="nan", help="for outages that split the grid")
    add("--diagonal", type=float, default=-1.0, help="an outage's factor on itself (default: -1)")

    add = subcommand(commands, "ptdf", _ptdf, "Compute power transfer distribution factors.", "the matrix")
    add_monitored(add)
    add("--buses", nargs="+", metavar="BUS", help="the columns (default: all)")
    add("--slack", metavar="BUS", help="where the power is taken out (default: the network's slack)")


def _lodf(net: Model, given: argparse.Namespace) -> Outcome:
    matrix = lodf(net, given.monitored, given.outages, islanding=given.islanding, diagonal=given.diagonal)
    return matrix_summary("LODF", matrix), matrix, SECURE


def _ptdf(net: Model, given: argparse.Namespace) -> Outcome:
    matrix = ptdf(net, given.monitored, given.buses, slack=given.slack)
    return matrix_summary("PTDF", matrix), matrix, SECURE
