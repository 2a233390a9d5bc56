"""`RemedyResult`, which `remedies` returns. Its fields, the private ones too, are part of released pickles."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal

import pandas as pd

from ...adapters.arrays.host import Arrays, ArraysHost
from ...adapters.controls import Controls
from ...adapters.host import Reading
from ...calls import public_call
from ...caveats import Caveat
from ...core.network.grid import Conditions
from ...errors import InputError
from ...inputs.model import Model, PreparedNetwork
from ...results.summary import Report
from ...results.verdict import caveat_table
from .wording import Step, edits_of

RemedyStatus = Literal["relieved", "reduced", "no_remedy", "no_overload", "unchecked"]


@dataclass(frozen=True, repr=False, eq=False)
class RemedyResult(Report):
    """The remedies that `remedies` found, best first. Print it for a summary, and `apply` one to a copy of the network.

    Attributes
    ----------
    table : pandas.DataFrame
        A row per remedy that lowers the overload, best first. `action` describes it, and `kind` joins the kinds of its
        actions with "+". `overload_mw` is the MW above the limits that it leaves, summed over the monitored branches,
        the snapshots and the contingencies, and `max_loading_percent` is the highest loading. `redispatch_mw` is the MW
        by which it raises units. On a network with load-shedding generators, `shed_mw` is the load that it sheds.
        `compare_n1` adds the columns `n1_violations`, `n1_violations_change`, `n1_max_loading_percent` and
        `n1_islanding`.
    actions : pandas.DataFrame
        A row per element that a remedy touches, with the remedy's `position` in `table`, the `kind` of action, and the
        `element_type` and `element`. The kind is "move" for what a split takes to the new bus, and "shed" for shed
        load. A shifter has its new `tap_position` or `shift_degree`. A redispatched unit has its `change_mw`, with a
        row for each `snapshot` if the study has snapshots.
    before : pandas.Series
        The figures of `table` without any action.
    status : str
        "relieved" if the best remedy leaves no overload, "reduced" if it leaves some, and "no_remedy" if nothing that
        was tried helps. It is "no_overload" if no remedy is needed, and "unchecked" if no monitored branch has a limit.
    message : str
        The status in a sentence, with the best remedy.
    tried : dict
        How many single actions of each kind were tried.
    cut_short : bool
        True if actions were left untried that might have been listed. Printing the result says which.
    base : str
        Where the flows before the outage came from.
    unrated : int
        How many monitored branches in service have no limit.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(
    ...     ["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A", injections={"C": -90}, ratings=[50, 100, 100]
    ... )
    >>> result = lx.remedies(grid)
    >>> result.status
    'relieved'
    >>> result.table["action"].tolist()
    ['open branch:0']
    """

    table: pd.DataFrame
    actions: pd.DataFrame
    before: "pd.Series[float]"
    status: RemedyStatus
    message: str
    tried: dict[str, int]
    cut_short: bool
    base: str
    unrated: int
    _scope: str  # a sentence on what was studied
    _notes: list[str]  # the sentences on what was tried, where the search stopped, and the caveats
    _steps: list[list[Step]]  # the actions of each row of `table`
    _controls: Controls | None  # edits copies of the network as it was studied; None if there is no remedy
    _conditions: Conditions  # the units' power and the phase shifts before the outage and any action
    _caveats: tuple[Caveat, ...] = ()  # a result pickled by 0.2.0 has them only as sentences, in `_notes`

    _shown_rows = 20  # more than other results print, because the caller has chosen the number of rows with `top`

    @property
    def caveats(self) -> pd.DataFrame:
        """A row for each reason to doubt the remedies: `kind`, `count`, `decisive` and `message`."""
        return caveat_table(self._caveats)

    @public_call
    def apply(self, position: int = 0) -> Any:
        """Return a copy of the network as it was studied, with the actions of one remedy taken.

        The outages are not applied to the copy. Every label is kept, and each bus split adds a bus.

        Parameters
        ----------
        position : int, default 0
            The remedy's row in `table`, so 0 is the best. A negative position counts from the end.

        Returns
        -------
        pandapower.pandapowerNet, pypsa.Network or Model
            A network of the host that was studied, ready for its power flow. For `from_arrays`, it is a Model.

        Raises
        ------
        InputError
            If no remedy was found, or if `position` is no row of `table`.

        Examples
        --------
        >>> import lodf_ext as lx
        >>> grid = lx.from_arrays(
        ...     ["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A", injections={"C": -90}, ratings=[50, 100, 100]
        ... )
        >>> changed = lx.remedies(grid).apply(0)
        >>> lx.flows(changed).round(6).tolist()
        [0.0, 90.0, 90.0]
        """
        if self._controls is None:
            raise InputError(f"There is no remedy to apply. {self.message}")
        count = len(self._steps)
        if isinstance(position, bool) or not isinstance(position, Integral) or not -count <= int(position) < count:
            raise InputError(f"position must be a row of the table, from 0 to {count - 1}, not {position!r}.")
        net = self._controls.apply(edits_of(self._controls, self._steps[position], self._conditions))
        if isinstance(net, Arrays):
            return Model(PreparedNetwork(ArraysHost(net, Reading()), frozen=True))
        return net

    def _sentences(self) -> list[str]:
        return [self._explained(self._scope), self._explained(self.message), *self._notes]

    def _highlights(self) -> pd.DataFrame:
        return self.table
