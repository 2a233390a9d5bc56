"""Reads the argument `monitored`: the rows whose flows a study reports or checks.

A monitored row is a branch, an ideal coupler, an `Interface` (a signed sum of branches), or a rated switch. The last is
in series with a branch, so it has that branch's flow but a limit of its own.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..adapters.host import Host
from ..adapters.label_index import LEVELS, build_label_index
from ..adapters.parts import list_names
from ..calls import warn
from ..core.arrays import Ints, ints
from ..core.network.monitors import Monitors, monitors_of
from ..errors import InputError
from . import labels
from .branch_values import INTERFACE, BranchValues

_NO_BRANCH = -1  # stands for an interface in an array of branches


@dataclass(frozen=True, eq=False)
class Interface:
    """A named, signed sum of branch flows, with a limit. Put it in `monitored`.

    Parameters
    ----------
    name
        Results label it ("interface", name).
    branches
        The sign (or weight) by branch, such as `{"line:1": 1, "line:2": -1}`, or a list of branches that all count as
        +1. Each flow is positive from the branch's from end.
    limit_mw
        The most MW that the sum may be, in either direction. Without one, the interface counts as unrated.

    Raises
    ------
    InputError
        If `limit_mw` is neither None nor a positive number. The `branches` are checked by the call that the
        interface is passed to.

    Examples
    --------
    Branches 0 and 1 carry all that leaves bus A.

    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A", injections={"C": -90})
    >>> export = lx.Interface("export", ["branch:0", "branch:1"], limit_mw=100)
    >>> lx.flows(grid, monitored=[export]).round(6).to_dict()
    {('interface', 'export'): 90.0}
    """

    name: Hashable
    branches: str | int | Iterable[Hashable] | Mapping[Any, Any]
    limit_mw: float | None = None

    def __post_init__(self) -> None:
        if self.limit_mw is not None and not (isinstance(self.limit_mw, Real) and self.limit_mw > 0):
            raise InputError(f"The limit of interface {self.name!r} must be positive MW, not {self.limit_mw!r}.")
        object.__setattr__(self, "branches", labels.readable_twice(self.branches))


class Monitored(NamedTuple):
    """The monitored rows of a study."""

    monitors: Monitors  # how the core computes each row's flow
    labels: pd.MultiIndex  # per row: (element_type, element)
    interfaces: list[Interface]  # the user's, in the order of their rows
    rated_branch: Ints  # per row: the branch under which its rating stands in the host's `Ratings`; -1 for an interface


def read_monitored(host: Host, monitored: Any, *, for_limits: bool = False, couplers: bool = False) -> Monitored:
    """Return the rows that `monitored` names, in its order. None is every branch, and so is `...` in a list.

    `couplers` says that the study can compute the flow of an ideal coupler. Otherwise naming one is an error.

    `for_limits` is for studies that check limits, in which each limit has exactly one row. A repeated branch is then
    dropped, each branch brings its rated switches, and with `couplers`, "every branch" includes the rated couplers.
    """

    def select(selection: Any) -> Ints:
        branches = labels.branches(host, selection, couplers=couplers)
        if selection is None and for_limits and couplers:
            rated_couplers = _rated_couplers(host)
            if len(rated_couplers):
                return np.concatenate([branches, rated_couplers])
        return branches

    items = [monitored] if isinstance(monitored, Interface) else monitored
    interfaces = []
    if isinstance(items, list | tuple) and any(item is ... or isinstance(item, Interface) for item in items):
        parts = []
        for item in items:
            if isinstance(item, Interface):
                interfaces.append(item)
                parts.append(ints([_NO_BRANCH]))
            else:
                parts.append(select(None if item is ... else item))
        branch_of_row = np.concatenate(parts)
    else:
        branch_of_row = select(monitored)

    if for_limits and branch_of_row is not host.metered:  # which has no repeats
        is_repeated = pd.Index(branch_of_row).duplicated() & (branch_of_row != _NO_BRANCH)
        branch_of_row = branch_of_row[~is_repeated]

    monitored_rows = Monitored(
        labels=_row_labels(host, branch_of_row, interfaces),
        monitors=monitors_of(host.grid, branch_of_row, [_branch_signs(host, interface) for interface in interfaces]),
        interfaces=interfaces,
        rated_branch=branch_of_row,
    )
    if for_limits and len(host.switchgear.rows):
        return _with_rated_switches(host, monitored_rows)
    return monitored_rows


def _rated_couplers(host: Host) -> Ints:
    """Return the closed couplers that have a rating in the host's first snapshot."""
    closed_couplers = np.flatnonzero(host.grid.ideal & host.grid.closed)
    if not len(closed_couplers):
        return closed_couplers
    rating_mw = host.ratings(ints([0])).mw[closed_couplers, 0]
    return closed_couplers[(rating_mw > 0) & (rating_mw < np.inf)]


def _row_labels(host: Host, branch_of_row: Ints, interfaces: list[Interface]) -> pd.MultiIndex:
    """Return the (element_type, element) label of each row. Two interfaces of the same name are refused."""
    if not interfaces:
        return labels.labels_of(host, branch_of_row)
    names = [str(interface.name) for interface in interfaces]
    if len(set(names)) < len(names):
        raise InputError(f"Two interfaces are called {max(names, key=names.count)!r}. Give each its own name.")
    branch_labels = iter(labels.labels_of(host, branch_of_row[branch_of_row != _NO_BRANCH]))
    interface_labels = ((INTERFACE, interface.name) for interface in interfaces)
    row_labels = [next(interface_labels) if branch == _NO_BRANCH else next(branch_labels) for branch in branch_of_row]
    return pd.MultiIndex.from_tuples(row_labels, names=LEVELS)


def _branch_signs(host: Host, interface: Interface) -> Any:
    """Return the sign or weight of each branch in the interface, as a sparse matrix of 1 x branches."""
    given = interface.branches
    description = f"The signs of interface {interface.name!r}"
    # {"line:1": -1} gives signs, whereas {"line": [1, 2]} only selects branches.
    if isinstance(given, pd.Series) or (
        isinstance(given, Mapping) and not any(map(labels.is_collection, given.values()))
    ):
        signs_by_branch = BranchValues.read(host, given, description, None)
        branches = signs_by_branch.branches
        signs = signs_by_branch.values[:, 0]
    else:
        branches = labels.branches(host, [] if given is None else given)
        signs = np.ones(len(branches))
    if not signs.any() or not np.isfinite(signs).all():
        raise InputError(f"{description} must be finite, for at least one branch: {{('line', 1): 1, ('line', 2): -1}}.")
    rows = np.zeros(len(signs), dtype=int)
    return sparse.csr_array((signs, (rows, branches)), shape=(1, host.grid.n_branches))


def _with_rated_switches(host: Host, monitored_rows: Monitored) -> Monitored:
    """Append a row for each rated switch on a monitored branch, with the branch's flow and the switch's rating."""
    switchgear = host.switchgear
    monitors = monitored_rows.monitors
    is_added = np.isin(switchgear.branch, monitors.branch)
    row_labels = monitored_rows.labels
    if is_added.any():
        row_labels = row_labels.append(build_label_index({"switch": switchgear.labels[is_added]}))
    return Monitored(
        monitors=monitors._replace(branch=np.append(monitors.branch, switchgear.branch[is_added])),
        labels=row_labels,
        interfaces=monitored_rows.interfaces,
        rated_branch=np.append(monitored_rows.rated_branch, switchgear.rating_branch[is_added]),
    )


def warn_of_coupler_loops(host: Host, monitored_rows: Monitored, rows: Ints | None = None) -> None:
    """Warn of the monitored couplers whose flow is undetermined, if there are any.

    `rows` are their positions among the monitored rows. By default they are those of the intact grid.
    """
    if rows is None:
        rows = monitored_rows.monitors.undetermined
    if len(rows):
        names = list_names(host.branch_names(monitored_rows.rated_branch[rows]))
        warn(
            f"The flow through {names} is undetermined: ideal switches in a loop, or between two slacks, share it in "
            "no defined way. Give them a z_ohm, open one, or leave them out of monitored.",
            kind=None,  # the result adds this caveat itself
        )
