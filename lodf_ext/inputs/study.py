"""Reads the arguments that the studies of limits share: the network, its states, the contingencies and the limits.

`screen`, `screen_n2` and `transfer_capability` start with `read_study`. A study that has to set up its operating states
itself, as `remedies` and the AC ones do, continues with `read_study_for_states`. The arguments are always read in the
same order, so every study complains about the same one first.
"""

from typing import Any, NamedTuple

from ..adapters.host import Host
from .contingencies import Contingencies, read_cases
from .model import PreparedNetwork, prepared_network
from .monitored import Monitored, read_monitored, warn_of_coupler_loops
from .operation import OperatingStates
from .ratings import LimitRules


class StudyInputs(NamedTuple):
    """The user's arguments, checked and turned into arrays."""

    prepared: PreparedNetwork  # the network as it was given, without `profiles` and `closures`; tables are put on it
    operation: OperatingStates  # the snapshots, their topologies and base cases, and who makes up for lost power
    contingencies: Contingencies  # the cases, with their names
    monitored_rows: Monitored  # one row for each limit to check, with its label
    limit_rules: LimitRules  # how the user's `ratings` and `emergency` change the host's limits

    @property
    def host(self) -> Host:
        """The adapter of the network that is studied, with any `profiles` and `closures` applied."""
        return self.operation.host

    def will_attach(self, *, wanted: bool) -> bool:
        """Whether the result's tables go on the network. Those of a `Model` never do, since it must not change."""
        return wanted and not self.prepared.frozen


def read_study(
    net: Any,
    contingencies: Any,
    monitored: Any,
    *,
    base: Any,
    snapshots: Any,
    profiles: Any,
    ratings: Any,
    emergency: Any,
    balance: Any = "host",
    closures: Any = None,
    single_circuit: bool = False,
) -> StudyInputs:
    """Read the network and check the arguments of a DC study. Each has the meaning that `screen` documents."""
    prepared = prepared_network(net)
    operation = OperatingStates(
        prepared, base=base, balance=balance, snapshots=snapshots, profiles=profiles, closures=closures
    )
    return read_study_for_states(
        prepared,
        operation,
        contingencies=contingencies,
        monitored=monitored,
        ratings=ratings,
        emergency=emergency,
        single_circuit=single_circuit,
    )


def read_study_for_states(
    prepared: PreparedNetwork,
    operation: OperatingStates,
    *,
    contingencies: Any,
    monitored: Any,
    ratings: Any,
    emergency: Any,
    single_circuit: bool,
    warn_of_loops: bool = True,
    host: Host | None = None,
) -> StudyInputs:
    """Read the contingencies, the monitored rows and their limits, for the operating states of `prepared`.

    With `warn_of_loops`, a LodfWarning names the monitored couplers whose flow is undetermined because they lie in a
    loop. An AC study turns that off, since its result names them itself. A study of one investment
    period passes that period's `host`, so that only what is built in it counts as in service.
    """
    host = host or operation.host
    named_cases = read_cases(host, contingencies, single_circuit=single_circuit)
    monitored_rows = read_monitored(host, monitored, for_limits=True, couplers=True)
    if warn_of_loops:
        warn_of_coupler_loops(host, monitored_rows)
    return StudyInputs(
        prepared=prepared,
        operation=operation,
        contingencies=named_cases,
        monitored_rows=monitored_rows,
        limit_rules=LimitRules(host, monitored_rows, ratings, emergency, operation.snapshot_labels),
    )
