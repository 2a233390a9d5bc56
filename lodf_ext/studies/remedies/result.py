"""What a search for remedies returns."""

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
    """What `remedies` found.

    Attributes
    ----------
    table
        A row per remedy, best first: `action`, `kind`, and the `overload_mw` and `max_loading_percent` that
        it leaves. `redispatch_mw` is the MW by which it raises units, and `shed_mw` the load that it sheds. Only what
        lowers the overload is listed.
    actions
        A row per element that the remedy at each `position` touches.
    before
        The table's figures without any action.
    status
        "relieved" if the best remedy leaves no overload, "reduced" if it leaves some, else "no_remedy";
        "no_overload" if none is needed, and "unchecked" if no monitored branch has a limit.
    message
        The same in a sentence.
    tried
        How many single actions of each kind were tried.
    cut_short
        Were actions left untried that might have been listed? Printing the result says which.
    base
        Where the flows before the outage came from.
    unrated
        How many monitored branches in service have no limit.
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
    _scope: str
    _notes: list[str]
    _steps: list[list[Step]]
    _controls: Controls | None
    _conditions: Conditions
    _caveats: tuple[Caveat, ...] = ()  # a result that 0.2.0 has stored has them only as sentences, in `_notes`

    _shown_rows = 20  # the caller has chosen how many there are

    @property
    def caveats(self) -> pd.DataFrame:
        """A row for each reason to doubt the remedies: `kind`, `count`, `decisive` and `message`."""
        return caveat_table(self._caveats)

    @public_call
    def apply(self, position: int = 0) -> Any:
        """A copy of the network as it was studied, with the actions of one row of `table` made and no outage applied.

        Returns a pandapower net or a PyPSA network, ready for its power flow; for `from_arrays`, a Model.
        Every label is kept, and each split adds a bus.
        """
        if self._controls is None:
            raise InputError(f"There is no remedy to apply. {self.message}")
        count = len(self._steps)
        if isinstance(position, bool) or not isinstance(position, Integral) or not -count <= int(position) < count:
            raise InputError(f"position must be a row of the table, from 0 to {count - 1}, not {position!r}.")
        net = self._controls.apply(edits_of(self._controls, self._steps[position], self._conditions))
        return Model(PreparedNetwork(ArraysHost(net, Reading()), frozen=True)) if isinstance(net, Arrays) else net

    def _sentences(self) -> list[str]:
        return [self._explained(self._scope), self._explained(self.message), *self._notes]

    def _highlights(self) -> pd.DataFrame:
        return self.table
