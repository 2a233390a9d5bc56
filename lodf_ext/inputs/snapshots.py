"""The snapshots of a study, in each scenario where the network has some."""

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..adapters.host import Host
from ..core.arrays import Ints, ints
from ..errors import InputError, UnknownElementError
from . import labels

_WITH_SCENARIOS = (["scenario", "snapshot"], ["scenario", "period", "timestep"])


class Selection(NamedTuple):
    """One entry for each of the study's snapshots."""

    labels: pd.Index | None
    times: Ints  # the host's

    def by_scenario(self, host: Host) -> Iterator[tuple[Hashable, Ints]]:
        """Each `Reading.scenario`, and where it stands in the study."""
        if host.scenarios is None or self.labels is None:
            yield host.reading.scenario, np.arange(len(self.times))
            return
        scenario = self.labels.get_level_values(0)
        for name in scenario.unique():
            yield name, np.flatnonzero(scenario == name)


def has_scenarios(snapshots: pd.Index) -> bool:
    return list(snapshots.names) in _WITH_SCENARIOS


def read_snapshots(host: Host, selection: Any, base: Any) -> Selection:
    given = base.index if isinstance(base, pd.DataFrame) else None
    known = host.snapshots if host.snapshots is not None else given
    if known is None:
        if selection is not None:
            raise InputError("snapshots= was given, but this network has none. For pandapower, pass profiles=.")
        return Selection(None, ints([0]))
    if selection is None and host.snapshots is not None:
        selection = given
    whole, rows = _selected(known, host.scenarios, selection)
    if host.reading.period is not None:
        in_period = known.get_level_values(0)[rows % len(known)] == host.reading.period
        if selection is not None and not in_period.all():
            raise InputError(f"Snapshot {whole[rows[in_period.argmin()]]} is outside the prepared investment period.")
        rows = rows[in_period]
    if not len(rows):
        raise InputError("No snapshot is selected. Leave snapshots= out to study all of them.")
    return Selection(whole[rows], rows % len(known) if host.snapshots is not None else np.zeros_like(rows))


def _selected(known: pd.Index, scenarios: pd.Index | None, selection: Any) -> tuple[pd.Index, Ints]:
    """All labels, and the selected rows. Snapshots that are given without a scenario are selected in each."""
    whole, count = known, len(known)
    if scenarios is not None:
        levels = [np.tile(np.arange(count), len(scenarios))] * known.nlevels
        arrays = [known.get_level_values(level)[rows] for level, rows in enumerate(levels)]
        whole = pd.MultiIndex.from_arrays([scenarios.repeat(count), *arrays], names=_WITH_SCENARIOS[known.nlevels - 1])
    if selection is None:
        return whole, np.arange(len(whole))
    if isinstance(selection, Iterator):
        selection = list(selection)
    if scenarios is None or _starts_with_one_of(selection, scenarios):
        return whole, snapshot_rows(whole, selection)
    return whole, (count * np.arange(len(scenarios))[:, None] + snapshot_rows(known, selection)).ravel()


def _starts_with_one_of(selection: Any, scenarios: pd.Index) -> bool:
    while labels.is_many(selection):
        selection = next(iter(selection), None)
    return isinstance(selection, str) and selection in scenarios


def snapshot_rows(known: pd.Index, selection: Any) -> Ints:
    """Positions for what `.loc` takes: a label, labels, a slice, a mask or a period."""
    positions = pd.Series(np.arange(len(known)), known)
    if labels.is_many(selection) and not isinstance(selection, pd.Index | pd.Series):
        whole_label = (
            isinstance(selection, tuple) and isinstance(known, pd.MultiIndex) and not isinstance(selection[0], tuple)
        )
        selection = selection if whole_label else list(selection)
    try:
        rows = ints(np.atleast_1d(positions.loc[selection]))
    except (KeyError, TypeError, ValueError, IndexError, pd.errors.IndexingError) as error:
        raise UnknownElementError(
            f"Unknown snapshot ({str(error)[:200]}). The snapshots run from {known[0]} to {known[-1]}; select by label."
        ) from None
    return rows[~pd.Index(rows).duplicated()]
