"""One outage in one snapshot, with all that a picture of it needs."""

from typing import Any, NamedTuple

import numpy as np

from ..adapters.host import Host
from ..adapters.parts import some
from ..core.arrays import Bools, Floats, Ints, ints
from ..core.network.grid import Outage
from ..core.screening.limits import TOLERANCE_MW, Limits
from ..inputs.contingencies import going_out, outage_of
from ..inputs.model import Model, model_of
from ..inputs.monitored import read_monitored
from ..inputs.operation import Operation
from ..inputs.ratings import LimitRules
from ..studies.flows import flows
from .layout import layout


class Scene(NamedTuple):
    """Arrays have one entry per monitored row."""

    host: Host
    title: str
    outage: Outage
    branch: Ints
    labels: Any
    before: Floats
    after: Floats
    rating: Floats  # inf where there is none
    limit: Floats

    @property
    def out(self) -> Bools:
        return np.isin(self.branch, self.outage.branches)

    @property
    def overloaded(self) -> Bools:
        return np.abs(self.after) > self.limit + TOLERANCE_MW

    def positions(self) -> Floats:
        """Buses x 2: the host's coordinates, completed or replaced by computed ones."""
        grid, known = self.host.grid, self.host.coordinates()
        return layout(grid, np.vstack([known, np.full((grid.n_buses - len(known), 2), np.nan)]))


def scene(net: Any, outages: Any, monitored: Any, snapshot: Any, ratings: Any, emergency: Any, **options: Any) -> Scene:
    """Without a `snapshot`, the one with the highest loading after the outage."""
    prepared = model_of(net)
    options["snapshots"] = None if snapshot is None else [snapshot]
    operation = Operation(prepared, **options)
    host = operation.host
    members, watched = going_out(host, outages), read_monitored(host, monitored)
    before, after = (
        np.atleast_2d(flows(Model(prepared), out, monitored=monitored, **options).to_numpy()).T for out in ((), outages)
    )
    limits = Limits(*np.empty((3, *after.shape)))
    for group in operation.groups(LimitRules(host, watched, ratings, emergency, operation.index)):
        for whole, part in zip(limits, group.read(group.positions)[1], strict=True):
            whole[:, group.positions] = part
    time = int((np.abs(after) / limits.rating).max(axis=0, initial=0.0).argmax())
    title = f"Without {some(map(host.name, members), 3)}" if members else "Intact grid"
    if operation.index is not None and (len(operation) > 1 or snapshot is not None):
        title += f", snapshot {operation.index[[time]].tolist()[0]}"
    outage = outage_of(host, members, single_circuit=False)
    columns = before, after, limits.rating, limits.emergency if members else limits.normal
    return Scene(host, title, outage, ints(watched.monitors.branch), watched.labels, *(c[:, time] for c in columns))
