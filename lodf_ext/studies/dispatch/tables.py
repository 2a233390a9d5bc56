"""Turns the arrays of a dispatch into the labelled tables of `DispatchResult`, mainly for `conclusion.py`.

A set point is an element's power in the host's own sign and unit. Its `sign` is the MW that the element injects per
unit of set point: 1 for an ordinary generator, -1 for a load.
"""

from typing import Any

import numpy as np
import pandas as pd

from ...adapters.label_index import LEVELS
from ...core.arrays import Floats
from ...core.dispatch.corrective import Moves
from ...core.outages.cases import INTACT
from ...core.screening.violations import Violations, WorstViolations
from ...inputs.contingencies import BASE
from ...results.tables import MAX_VIOLATIONS, violation_table
from .study import DispatchStudy

# The `reason` for skipping a contingency that would change nothing.
OUT_OF_SERVICE_ALREADY = "is out of service already"


def _set_point_labels(study: DispatchStudy) -> pd.MultiIndex:
    """Return the (element_type, element) of each set point that is a variable of the model."""
    labels_by_type = {name: table.labels.tolist() for name, table in study.operation.host.tables.items()}
    elements = study.optimiser.set_points.elements
    element_types = [element.type for element in elements]
    element_labels = [labels_by_type[element.type][element.row] for element in elements]
    return pd.MultiIndex.from_arrays([element_types, element_labels], names=LEVELS)


def action_table(study: DispatchStudy, moves: Moves) -> pd.DataFrame:
    """Return a row per move: the redispatch first, then the corrective moves by contingency and snapshot."""
    order = np.lexsort((moves.set_point, moves.snapshot, moves.case))  # the last key sorts first
    moves = Moves._make(values[order] for values in moves)
    set_points = study.optimiser.set_points
    # A redispatch has the case INTACT, and stands under a name that is appended to those of the contingencies.
    case_names = study.listed.names.append(pd.Index([BASE]))
    name_positions = np.where(moves.case == INTACT, len(case_names) - 1, moves.case)
    labels = _set_point_labels(study)[moves.set_point]
    # The set point of a load-shedding generator is often in kW, so its change is converted to MW.
    sheds_load = set_points.sheds_load[moves.set_point]
    change_mw = moves.change * np.where(sheds_load, set_points.sign[moves.set_point], 1.0)

    columns: dict[str, Any] = {"contingency": case_names.take(name_positions)}
    for level in LEVELS:
        columns[level] = labels.get_level_values(level)
    columns["change_mw"] = change_mw
    if study.operation.snapshot_labels is not None:
        columns["snapshot"] = study.operation.snapshot_labels.to_flat_index().take(moves.snapshot)
    if set_points.sheds_load.any():
        columns["shed_mw"] = np.where(sheds_load, change_mw, 0.0)
    return pd.DataFrame(columns)


def schedule_table(study: DispatchStudy) -> "pd.DataFrame | pd.Series[float]":
    """Return the last solution's set points: snapshots x units, or by unit where there are no snapshots."""
    operation = study.operation
    set_points = study.optimiser.set_points
    injected_mw = study.optimiser.conditions(np.arange(len(operation))).power  # units x snapshots
    values = injected_mw[set_points.unit] / set_points.sign[:, None] + 0.0  # adding zero turns -0.0 into 0.0
    labels = _set_point_labels(study)
    if operation.snapshot_labels is None:
        return pd.Series(values[:, 0], labels, name="p_mw")
    return pd.DataFrame(values.T, operation.snapshot_labels, labels)


def overload_table(study: DispatchStudy, overloads: Violations) -> pd.DataFrame:
    """Return a row per overload, the highest loading first, and at most `MAX_VIOLATIONS` of them."""
    worst = WorstViolations(MAX_VIOLATIONS)
    worst.add(overloads)
    return violation_table(
        worst.ranked(), study.listed.names, study.monitored_rows.labels, study.operation.snapshot_labels
    )


def binding_table(study: DispatchStudy, binding: Violations, shadow_prices: Floats) -> pd.DataFrame:
    """Return a row per binding constraint, the highest shadow price first.

    `binding` holds each one's flow and limit, in the form of a violation. The column `outages` spells out the elements
    of its contingency, so that `add_security_constraints` can read the table whatever the contingencies are called.
    """
    host = study.operation.host
    contingencies = study.listed
    order = np.argsort(-shadow_prices, kind="stable")
    binding = binding.take(order)
    outages = [
        BASE if case == INTACT else "+".join(map(host.name, contingencies.members(case)))
        for case in binding.case.tolist()
    ]
    table = violation_table(binding, contingencies.names, study.monitored_rows.labels, study.operation.snapshot_labels)
    return table.assign(shadow_price=shadow_prices[order], outages=pd.Series(outages, dtype=object))


def skipped_table(study: DispatchStudy) -> pd.DataFrame:
    """Return the `reason` for each contingency that is not secured in some topology, in the order of the list."""
    reason_by_case: dict[int, str] = {}
    for skipped_in_topology in study.skipped:
        reason_by_case |= skipped_in_topology
    for case in np.flatnonzero(study.listed.is_out_already).tolist():
        reason_by_case[case] = OUT_OF_SERVICE_ALREADY
    cases = sorted(reason_by_case)
    return pd.DataFrame({"reason": [reason_by_case[case] for case in cases]}, study.listed.names[cases], dtype=object)
