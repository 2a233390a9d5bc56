"""The tables of a dispatch."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...adapters.host import LEVELS
from ...core.arrays import Floats, Ints, floats, ints
from ...core.outages.cases import INTACT
from ...core.screening.violations import Violations, WorstViolations
from ...inputs.contingencies import BASE
from ...results.tables import MAX_VIOLATIONS, violation_table
from .problem import DispatchProblem

IDLE = "is out of service already"


class Moves(NamedTuple):
    """The set point of `control` changes by `mw` after `case`, in snapshot `column`."""

    case: Ints
    control: Ints
    column: Ints
    mw: Floats

    @staticmethod
    def none() -> "Moves":
        return Moves(ints(), ints(), ints(), floats())

    @staticmethod
    def joined(parts: Sequence["Moves"]) -> "Moves":
        return Moves._make(map(np.concatenate, zip(*parts, strict=True)))


def _control_labels(problem: DispatchProblem) -> pd.MultiIndex:
    labels = {name: table.labels.tolist() for name, table in problem.operation.host.tables.items()}
    elements = problem.optimiser.controls.elements
    return pd.MultiIndex.from_arrays(
        [[item.type for item in elements], [labels[item.type][item.row] for item in elements]], names=LEVELS
    )


def action_table(problem: DispatchProblem, moves: Moves) -> pd.DataFrame:
    """The intact grid's first, then by contingency and snapshot."""
    order = np.lexsort((moves.control, moves.column, moves.case))
    case, control, column, mw = (values[order] for values in moves)
    names, units, snapshots = problem.listed.names, _control_labels(problem)[control], problem.operation.index
    table: dict[str, Any] = {
        "contingency": names.append(pd.Index([BASE])).take(np.where(case == INTACT, len(names), case))
    }
    table |= {level: units.get_level_values(level) for level in LEVELS} | {"change_mw": mw}
    if snapshots is not None:
        table["snapshot"] = snapshots.to_flat_index().take(column)
    return pd.DataFrame(table)


def schedule_table(problem: DispatchProblem) -> "pd.DataFrame | pd.Series[float]":
    """The last solution's set points: snapshots x units, or by unit where there are no snapshots."""
    operation, controls = problem.operation, problem.optimiser.controls
    power = problem.optimiser.conditions(np.arange(len(operation))).power
    mw, labels = power[controls.unit] / controls.sign[:, None] + 0.0, _control_labels(problem)
    return (
        pd.Series(mw[:, 0], labels, name="p_mw")
        if operation.index is None
        else pd.DataFrame(mw.T, operation.index, labels)
    )


def overload_table(problem: DispatchProblem, found: Violations) -> pd.DataFrame:
    worst = WorstViolations(MAX_VIOLATIONS)
    worst.add(found)
    return violation_table(worst.ranked(), problem.listed.names, problem.monitored_rows.labels, problem.operation.index)


def binding_table(problem: DispatchProblem, reached: Violations, prices: Floats) -> pd.DataFrame:
    host, listed, order = problem.operation.host, problem.listed, np.argsort(-prices, kind="stable")
    outages = [
        BASE if case == INTACT else "+".join(map(host.name, listed.members(case)))
        for case in reached.case[order].tolist()
    ]
    table = violation_table(reached.take(order), listed.names, problem.monitored_rows.labels, problem.operation.index)
    return table.assign(shadow_price=prices[order], outages=pd.Series(outages, dtype=object))


def skipped_table(problem: DispatchProblem) -> pd.DataFrame:
    reasons = {case: reason for topology in problem.skipped for case, reason in topology.items()}
    reasons |= dict.fromkeys(np.flatnonzero(problem.listed.idle).tolist(), IDLE)
    cases = sorted(reasons)
    return pd.DataFrame({"reason": [reasons[case] for case in cases]}, problem.listed.names[cases], dtype=object)
