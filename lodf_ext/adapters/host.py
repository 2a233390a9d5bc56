"""The interface between the studies and a host (pandapower or PyPSA). A new host is one subclass of `Host`.

A subclass reads its network in `__init__`: it adds each table to a `GridBuilder` and ends with `_finish`. It must set
the class attributes and define the abstract methods. All other methods have a default that suits a host without that
feature. `arrays/host.py` is the smallest example.

Conventions of all methods:

- `times` are positions in `Host.snapshots`, the host's own list of snapshots. They are all 0 if the host has none. A
  study may select and reorder snapshots, so they differ from positions among the study's snapshots. An array of
  "units x times" has one row per unit of the grid, and one column per entry of `times`.
- `source` says where the units' power comes from: "setpoints", "dispatch" (the last optimisation), or "results" (the
  last calculation of any kind).
- A unit's power is MW injected into its bus, so a load's is negative. A flow is MW, positive from the from end.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from ..caveats import Caveat
from ..core.arrays import Bools, Floats, Ints, floats, ints
from ..core.network.grid import Slacks, UnitRanges
from ..core.network.staleness import StoredResults
from ..errors import InputError, UnsupportedError
from ..keywords import refuse_unknown
from .flexibility import Flexibility, SetPoints
from .host_elements import HostElements
from .optimiser import Optimiser
from .parts import Element, GridBuilder, Member, Ratings, Switchgear
from .parts import Source as Source

NEW_LINE = "new_line"  # the element type of the lines in `Reading.new_lines`
# The result tables that `attach_study` may put on a network. Each study replaces all that the last one attached.
LONG_TABLES = ("violations", "contingencies", "rounds", "binding", "skipped", "actions")


class CandidateLine(NamedTuple):
    """A line that the network does not have, but a study adds. It is a user's `NewLine` after checking."""

    name: Hashable
    from_bus: int  # the position of its from bus
    to_bus: int  # the position of its to bus
    x_ohm: float  # its reactance, at the voltage of the from bus
    rating_mw: float  # MW; inf for none


@dataclass(frozen=True)
class Reading:
    """The options with which a network is read. They say how the grid differs from the network as it stands."""

    ignore_taps: bool = False  # leave the tap ratio out of each transformer's reactance
    period: Hashable = None  # read the elements that are built in this investment period; None for all active ones
    closed: tuple[Element, ...] = ()  # branches and switches to read as closed, although they are open
    new_lines: tuple[CandidateLine, ...] = ()  # lines to add after all other branches
    scenario: Hashable = None  # the scenario to read, if the network has several


class Ranges(NamedTuple):
    """What limits the units when they make up for lost power. Arrays are units x times, in MW injected."""

    capacity: Floats  # the unit's weight under balance="capacity"; 0 if it takes no part
    lowest: Floats  # -inf without a limit
    highest: Floats  # inf without a limit


class Host(HostElements, ABC):
    """A host's network, read into a `Grid`, with all else that a study asks of the host.

    `HostElements` supplies the look-ups between the host's elements and the grid's branches and units.
    """

    # The host's names for its tables, beside `bus_type`.
    line_type: ClassVar[str]  # the table that a label without a type refers to
    generator_type: ClassVar[str]  # the same, among participation weights
    transformer_type: ClassVar[str | None] = None  # the table of two-winding transformers, which may shift the phase

    # Sentences for messages, which tell the user in the host's terms what to do about ...
    reactance_remedy: ClassVar[str]  # ... a reactance that is zero, NaN or too small
    lost_slack_remedy: ClassVar[str]  # ... a lost slack, so that other units take over in DC
    reactive_limit_remedy: ClassVar[str]  # ... a unit that holds its voltage with more Mvar than it has

    package: ClassVar[str | None] = None  # the name under which the host is imported
    keeps_series: ClassVar[bool] = False  # the network can store results by snapshot

    # An adapter's `__init__` sets those of these that apply.
    snapshots: pd.Index | None = None  # the labels of the network's snapshots
    scenarios: pd.Index | None = None  # each is read on its own, as `Reading.scenario`; None once one is chosen
    optimised = False  # the network holds an optimised dispatch, from which base="auto" then starts
    switchgear = Switchgear(labels=pd.Index([]), rows=ints(), branch=ints(), rating_branch=ints())

    # Reading the network

    def __init__(self, net: Any, reading: Reading) -> None:
        self.net = net
        self.reading = reading

    def _finish(
        self,
        builder: GridBuilder,
        slacks: Slacks,
        bus_kv: Floats,
        *,
        islands_get_own_slack: bool,
        other_carrier: Bools | None = None,
    ) -> None:
        """Add any new lines, and set `buses`, `bus_kv`, `tables`, `grid` and `circuits`, as the last step of reading.

        `bus_kv` is the nominal voltage of each bus, star points included. With `islands_get_own_slack`, each island's
        best candidate in `slacks` is its slack; otherwise all of them are slacks, and an island without one is dead.
        `other_carrier` marks the buses whose carrier is neither AC nor DC.
        """
        if self.reading.new_lines:
            self._add_new_lines(builder, bus_kv)
        self.buses: pd.Index = builder.buses  # their labels
        self.bus_kv = bus_kv
        self.tables = builder.tables
        # `circuits` is each branch's number of parallel circuits.
        self.grid, self.circuits = builder.finish(slacks, other_carrier, islands_get_own_slack=islands_get_own_slack)

    def _add_new_lines(self, builder: GridBuilder, bus_kv: Floats) -> None:
        """Add the reading's new lines as a table of their own. One at a bus that is out of service stays open."""
        lines = self.reading.new_lines
        from_bus = ints([line.from_bus for line in lines])
        to_bus = ints([line.to_bus for line in lines])
        reactance = floats([line.x_ohm for line in lines]) / bus_kv[from_bus] ** 2  # rad per MW
        bus_in_service = builder.tables[self.bus_type].in_service
        branches = builder.add_branches(from_bus, to_bus, reactance, bus_in_service[from_bus] & bus_in_service[to_bus])
        labels = pd.Index([line.name for line in lines])
        builder.add_table(NEW_LINE, labels, np.ones(len(lines), dtype=bool), [branches], metered=True)

    def reread(self, **changes: Any) -> "Host":
        """Return the same network, read with these fields of `Reading` changed.

        Every branch and unit must keep its position, so that arrays of one reading fit the other.
        """
        return type(self)(self.net, replace(self.reading, **changes))

    @abstractmethod
    def frozen(self) -> "Host":
        """Return the same reading of a private copy of the network, which the user's later edits do not reach."""

    @staticmethod
    def copy_of(net: Any, /) -> Any:
        """Return a copy of `net` without our result tables. A network that is never edited may be returned itself."""
        return net

    # Snapshots, investment periods and scenarios

    def with_profiles(self, profiles: Mapping[Any, Any]) -> "Host":
        """Return a host whose snapshots and time series are the user's `profiles`, or refuse that argument."""
        raise InputError("profiles= is for pandapower networks. A PyPSA network brings its own snapshots.")

    def periods(self, times: Ints) -> list[tuple[Hashable, Bools]]:
        """Divide `times` into groups that share one grid.

        Return for each group the `Reading.period` that gives its grid, and a mask over `times` of its snapshots. The
        default is one group, for a network whose elements are the same in all snapshots.
        """
        return [(self.reading.period, np.ones(len(times), dtype=bool))]

    def refuse_scenarios(self, reason: str) -> None:
        """Raise UnsupportedError with `reason` if the network has scenarios, and otherwise do nothing.

        It is called by studies that cannot go through the scenarios one by one.
        """

    # The state before any outage

    @abstractmethod
    def power(self, source: Source, times: Ints) -> Floats:
        """Return the MW that each unit injects, as units x times, with 0 for a unit that is out of service.

        The powers need not balance, because the slacks take up the difference.
        """

    def shift(self, source: Source, times: Ints) -> Floats | None:
        """Return each branch's phase shift in rad, as branches x times, or None if `grid.shift` holds throughout."""
        return None

    @abstractmethod
    def stored_flows(self, times: Ints) -> Floats:
        """Return the MW of the host's last calculation, as branches x times, with NaN where it has stored none."""

    def stored_results(self, times: Ints, power: Floats) -> StoredResults:
        """Return what the last calculation stored at both ends of each branch, with voltages if it was in AC.

        It is used to check that `stored_flows` still fit the network, in which the units inject `power` (units x
        times). A host that never has stored flows need not define it.
        """
        raise InputError('base="results", but this network has no results. Leave base out.')

    def stale_state_warning(self, source: Source, times: Ints, power: Floats) -> str:
        """Return a warning, with its remedy, if `power` may not be the state that the user means; otherwise "".

        An example is a dispatch that was solved before the network was edited. `power` is units x times.
        """
        return ""

    def caveats(self, source: Source, times: Ints) -> list[Caveat]:
        """Return the caveats that every study of this network should carry, such as units that the host leaves out."""
        return []

    @staticmethod
    def keep_file_warnings(net: Any, caveats: Sequence[Caveat]) -> None:
        """Store on `net` the caveats that arose while its file was read, so that later studies can report them."""

    # Limits

    @abstractmethod
    def ratings(self, times: Ints) -> Ratings:
        """Return each branch's rating in MW, and the shares of it that are allowed before and after an outage.

        The arrays are branches x times. Start from `_blank_ratings`, and fill in the branches that have a rating.
        """

    def _blank_ratings(self, times: Ints) -> Ratings:
        """Return `Ratings` in which only the reading's new lines are rated, and 100% of any rating is allowed."""
        shape = (self.grid.n_branches, len(times))
        ratings = Ratings(mw=np.full(shape, np.nan), normal=np.ones(shape), emergency=np.ones(shape))
        if self.reading.new_lines:
            ratings.mw[self.tables[NEW_LINE].branches[:, 0]] = [[line.rating_mw] for line in self.reading.new_lines]
        return ratings

    def placeholder_ratings(self) -> Bools:
        """Return a new array that marks the branches whose rating is a placeholder for "no limit", such as 99999.

        Such a rating still gives a loading in percent, but is never violated.
        """
        return np.zeros(self.grid.n_branches, dtype=bool)

    @abstractmethod
    def ranges(self, times: Ints) -> Ranges:
        """Return each unit's capacity, and the least and most MW that it may inject when it makes up for a loss.

        The arrays are units x times. Start from `_blank_ranges`, and fill in the units that have limits.
        """

    def _blank_ranges(self, times: Ints) -> Ranges:
        """Return `Ranges` in which no unit has a capacity or a limit."""
        shape = (len(self.grid.unit_bus), len(times))
        return Ranges(capacity=np.zeros(shape), lowest=np.full(shape, -np.inf), highest=np.full(shape, np.inf))

    def unit_ranges(self, times: Ints) -> UnitRanges:
        """Return the limits against which a screening checks the units' power, as units x times.

        By default they are those of `ranges`. An adapter makes them infinite where the network does not know them.
        """
        ranges = self.ranges(times)
        return UnitRanges(lowest=ranges.lowest, highest=ranges.highest)

    # The host's own power flow

    @abstractmethod
    def reference(self, out: Sequence[Member], source: Source, times: Ints, *, single_circuit: bool) -> Floats:
        """Return the MW of the host's own DC power flow after an outage, as `metered` branches x times.

        Solve a copy of the network, in which the elements in `out` are out of service and its buses are split. With
        `single_circuit`, a branch of several parallel circuits loses only one. A branch that is out or has no supply
        carries 0. `validate` compares our flows with these, so they must not come from the core's numerics.
        """

    def run_power_flow(
        self, net: Any, power_flow: Callable[..., object] | None, keywords: Mapping[str, Any], others: Collection[str]
    ) -> None:
        """Solve the user's own network in place, as a time-series loop expects of `run_screen`.

        Call `power_flow`, or if that is None the host's DC power flow. `keywords` are meant for the power flow or the
        loop; refuse any that is unknown. `others` are the keywords that `run_screen` takes itself, for that message.
        """
        if power_flow is None:
            raise UnsupportedError(
                "run_screen is for pandapower's run_timeseries. screen() covers all snapshots itself."
            )
        refuse_unknown(keywords, others, "run_screen")
        power_flow(net)

    # Dispatch and remedial actions

    def flexibility(self, times: Ints) -> Flexibility:
        """Return the set points and phase shifters that may move, how far, and at what price. By default none may."""
        return Flexibility(set_points=SetPoints.none(len(times)))

    @cached_property
    def load_shedding(self) -> Ints:
        """The units that are generators in the host's tables, but stand for load that is not served."""
        return ints()

    def optimiser(self, times: Ints, options: Mapping[str, Any] | None) -> Optimiser:
        """Return the host's dispatch problem for these snapshots, to which security constraints can be added.

        Build a new model with the user's `options`. If they are None, wrap the model that the user has built.
        """
        raise UnsupportedError("secure_dispatch needs a pandapower or PyPSA network, which has costs and unit limits.")

    def check_optimiser_options(self, options: Mapping[str, Any], ours: Collection[str]) -> None:
        """Raise InputError for any of the `options` of `secure_dispatch` that neither the host nor its solver takes.

        `ours` are the keywords that `secure_dispatch` takes itself, which the message may suggest in its place.
        """

    def modelled_snapshots(self) -> pd.Index:
        """Return the labels of the snapshots in the optimisation model that the user has built on the network."""
        raise UnsupportedError("add_security_constraints needs a PyPSA network. For others, use secure_dispatch.")

    # Descriptive data, and attaching results

    def column(self, element_type: str, name: str) -> "pd.Series[Any] | None":
        """Return a column of the host's table, such as "name" or "zone", or None if there is no such column.

        It has one entry for each of `tables[element_type].labels`, in that order.
        """
        return None

    def coordinates(self) -> Floats:
        """Return the x and y of each bus for maps, as `buses` x 2, with NaN where they are not known."""
        return np.full((len(self.buses), 2), np.nan)

    def attach_matrix(self, name: str, matrix: pd.DataFrame) -> None:
        """Store a matrix of factors on the network under `name` ("lodf" or "ptdf"), without copying it.

        Its rows are labelled (element_type, element). A host that cannot store results does nothing.
        """

    def attach_study(
        self,
        tables: Mapping[str, pd.DataFrame],
        branches: pd.DataFrame | None = None,
        loading: pd.DataFrame | None = None,
    ) -> None:
        """Store a study's results on the network, and remove those of the last study.

        `tables` has names from `LONG_TABLES`. `branches` is a summary with one row per monitored branch. `loading` is
        snapshots x branches, and is given only to a host with `keeps_series`.
        """

    @staticmethod
    def detach(net: Any) -> None:
        """Remove from `net` all results that were attached to it."""
