"""Reads the argument `snapshots`, for `OperatingStates`.

A study numbers its own snapshots from 0, in the order in which they were selected. For each of them, `times` holds its
position in the host's list of snapshots. If a PyPSA network has scenarios, a snapshot of the study is a pair of a
scenario and one of the host's snapshots, so the same entry of `times` may stand there once per scenario.
"""

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..adapters.host import Host
from ..core.arrays import Ints, ints
from ..errors import InputError, UnknownElementError
from . import labels

# The level names of a study's snapshots with scenarios, by the number of levels that the host's snapshots have.
_LEVELS_WITH_SCENARIO = {1: ["scenario", "snapshot"], 2: ["scenario", "period", "timestep"]}
_MAX_QUOTED_CHARACTERS = 200  # of pandas' own error message, which may list every missing label


class StudySnapshots(NamedTuple):
    """The snapshots that a study covers. Both fields have one entry for each."""

    labels: pd.Index | None  # None for a study of one state that has no label, such as a plain pandapower net
    times: Ints  # the position in `Host.snapshots`; 0 if the host has none

    def by_scenario(self, host: Host) -> Iterator[tuple[Hashable, Ints]]:
        """Yield each scenario as a value for `Reading.scenario`, with the positions of its snapshots in the study."""
        if host.scenarios is None or self.labels is None:
            yield host.reading.scenario, np.arange(len(self.times))
            return
        scenario_of_snapshot = self.labels.get_level_values(0)
        for scenario in scenario_of_snapshot.unique():
            yield scenario, np.flatnonzero(scenario_of_snapshot == scenario)


def has_scenarios(snapshots: pd.Index) -> bool:
    """Return whether the first level of a study's snapshot labels is the scenario."""
    return list(snapshots.names) in _LEVELS_WITH_SCENARIO.values()


def read_snapshots(host: Host, selection: Any, base: Any) -> StudySnapshots:
    """Return the snapshots that `selection` names, or for None all of them.

    If the study's `base` is a DataFrame of flows, its rows are the default selection. For a host without snapshots,
    they are the snapshots to select from.
    """
    base_labels = base.index if isinstance(base, pd.DataFrame) else None
    if host.snapshots is not None:
        known = host.snapshots
        if selection is None:
            selection = base_labels
    elif base_labels is not None:
        known = base_labels
    elif selection is None:
        return StudySnapshots(labels=None, times=ints([0]))
    else:
        raise InputError("snapshots= was given, but this network has none. For pandapower, pass profiles=.")

    # `all_labels` repeats the known ones for each scenario, so a row modulo their number is a position in `known`.
    all_labels = known if host.scenarios is None else _in_each_scenario(known, host.scenarios)
    rows = _selected_rows(all_labels, known, host.scenarios, selection)
    if host.reading.period is not None:
        is_in_period = known.get_level_values(0)[rows % len(known)] == host.reading.period
        if selection is not None and not is_in_period.all():
            first_outside = all_labels[rows[is_in_period.argmin()]]
            raise InputError(f"Snapshot {first_outside} is outside the prepared investment period.")
        rows = rows[is_in_period]
    if not len(rows):
        raise InputError("No snapshot is selected. Leave snapshots= out to study all of them.")
    times = np.zeros_like(rows) if host.snapshots is None else rows % len(known)
    return StudySnapshots(labels=all_labels[rows], times=times)


def _in_each_scenario(known: pd.Index, scenarios: pd.Index) -> pd.MultiIndex:
    """Return all snapshots of the first scenario, then of the second and so on, with the scenario as first level."""
    positions = np.tile(np.arange(len(known)), len(scenarios))
    levels = [known.get_level_values(level)[positions] for level in range(known.nlevels)]
    return pd.MultiIndex.from_arrays(
        [scenarios.repeat(len(known)), *levels], names=_LEVELS_WITH_SCENARIO[known.nlevels]
    )


def _selected_rows(all_labels: pd.Index, known: pd.Index, scenarios: pd.Index | None, selection: Any) -> Ints:
    """Return the selected positions in `all_labels`. A snapshot given without a scenario is selected in each."""
    if selection is None:
        return np.arange(len(all_labels))
    if isinstance(selection, Iterator):
        selection = list(selection)
    if scenarios is None or _starts_with_scenario(selection, scenarios):
        return snapshot_rows(all_labels, selection)
    first_row_of_scenario = len(known) * np.arange(len(scenarios))
    return (first_row_of_scenario[:, None] + snapshot_rows(known, selection)).ravel()


def _starts_with_scenario(selection: Any, scenarios: pd.Index) -> bool:
    """Return whether the very first value in the selection, however deeply nested, is the name of a scenario."""
    while labels.is_collection(selection):
        selection = next(iter(selection), None)
    return isinstance(selection, str) and selection in scenarios


def snapshot_rows(known: pd.Index, selection: Any) -> Ints:
    """Return the positions in `known` of the selected snapshots, without repeats.

    The selection is anything that pandas' `.loc` takes: a label, several labels, a slice, a mask or a period.
    """
    position_by_label = pd.Series(np.arange(len(known)), index=known)
    if labels.is_collection(selection) and not isinstance(selection, pd.Index | pd.Series):
        # A tuple such as (period, timestep) is one label of a MultiIndex. Any other collection is several labels.
        is_one_label = (
            isinstance(selection, tuple) and isinstance(known, pd.MultiIndex) and not isinstance(selection[0], tuple)
        )
        if not is_one_label:
            selection = list(selection)
    try:
        rows = ints(np.atleast_1d(position_by_label.loc[selection]))
    except (KeyError, TypeError, ValueError, IndexError, pd.errors.IndexingError) as error:
        reason = str(error)[:_MAX_QUOTED_CHARACTERS]
        raise UnknownElementError(
            f"Unknown snapshot ({reason}). The snapshots run from {known[0]} to {known[-1]}; select by label."
        ) from None
    return rows[~pd.Index(rows).duplicated()]
