"""The tables of a dispatch."""

from typing import Any

import numpy as np
import pandas as pd

from ...adapters.host import LEVELS
from ...core.arrays import Floats
from ...core.dispatch.corrective import Moves
from ...core.outages.cases import INTACT
from ...core.screening.violations import Violations, WorstViolations
from ...inputs.contingencies import BASE
from ...results.tables import MAX_VIOLATIONS, violation_table
from .study import DispatchStudy

IDLE = "is out of service already"


def _control_labels(study: DispatchStudy) -> pd.MultiIndex:
    labels = {name: table.labels.tolist() for name, table in study.operation.host.tables.items()}
    elements = study.optimiser.set_points.elements
    return pd.MultiIndex.from_arrays(
        [[item.type for item in elements], [labels[item.type][item.row] for item in elements]], names=LEVELS
    )


def action_table(study: DispatchStudy, moves: Moves) -> pd.DataFrame:
    """A row per move: the redispatch first, then the corrective moves by contingency and snapshot."""
    order = np.lexsort((moves.set_point, moves.snapshot, moves.case))
    moves = Moves._make(values[order] for values in moves)
    set_points = study.optimiser.set_points
    case_names = study.listed.names.append(pd.Index([BASE]))
    labels = _control_labels(study)[moves.set_point]
    # The set point of a load-shedding generator is often in kW.
    sheds_load = set_points.sheds_load[moves.set_point]
    change_mw = moves.change * np.where(sheds_load, set_points.sign[moves.set_point], 1.0)
    table: dict[str, Any] = {"contingency": case_names.take(np.where(moves.case == INTACT, -1, moves.case))}
    table |= {level: labels.get_level_values(level) for level in LEVELS}
    table["change_mw"] = change_mw
    if study.operation.index is not None:
        table["snapshot"] = study.operation.index.to_flat_index().take(moves.snapshot)
    table["shed_mw"] = np.where(sheds_load, change_mw, 0.0)
    return pd.DataFrame(table)


def schedule_table(study: DispatchStudy) -> "pd.DataFrame | pd.Series[float]":
    """The last solution's set points: snapshots x units, or by unit where there are no snapshots."""
    operation, controls = study.operation, study.optimiser.set_points
    power = study.optimiser.conditions(np.arange(len(operation))).power
    mw, labels = power[controls.unit] / controls.sign[:, None] + 0.0, _control_labels(study)
    return (
        pd.Series(mw[:, 0], labels, name="p_mw")
        if operation.index is None
        else pd.DataFrame(mw.T, operation.index, labels)
    )


def overload_table(study: DispatchStudy, found: Violations) -> pd.DataFrame:
    worst = WorstViolations(MAX_VIOLATIONS)
    worst.add(found)
    return violation_table(worst.ranked(), study.listed.names, study.monitored_rows.labels, study.operation.index)


def binding_table(study: DispatchStudy, reached: Violations, prices: Floats) -> pd.DataFrame:
    host, listed, order = study.operation.host, study.listed, np.argsort(-prices, kind="stable")
    outages = [
        BASE if case == INTACT else "+".join(map(host.name, listed.members(case)))
        for case in reached.case[order].tolist()
    ]
    table = violation_table(reached.take(order), listed.names, study.monitored_rows.labels, study.operation.index)
    return table.assign(shadow_price=prices[order], outages=pd.Series(outages, dtype=object))


def skipped_table(study: DispatchStudy) -> pd.DataFrame:
    reasons = {case: reason for topology in study.skipped for case, reason in topology.items()}
    reasons |= dict.fromkeys(np.flatnonzero(study.listed.idle).tolist(), IDLE)
    cases = sorted(reasons)
    return pd.DataFrame({"reason": [reasons[case] for case in cases]}, study.listed.names[cases], dtype=object)
