"""The tables of the report, each with its heading and with a ranking of the rows to keep when not all of them fit.

`contents.py` builds the sections of a result with these functions, and `payload.py` shortens and packs them.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...adapters.label_index import LEVELS
from ...core.arrays import Bools, Ints
from ...core.screening.limits import TOLERANCE_MW
from ...inputs.contingencies import BASE
from ...results.lost_load import VIOLATION_COLUMN

# The values of a violation table's column `kind`. The page's scripts know these strings and the next ones.
INTACT = "intact"  # a violation in the base case
WORSE = "worse"  # after an outage, where the base case violates the same element in the same snapshot
NEW = "new"  # caused by the outage

# The layers of the map, which differ in colour and symbol.
OVERLOAD_LAYER = "new"  # the map draws each of these rows by its own `kind`
VOLTAGE_LAYER = "voltage"
BINDING_LAYER = "binding"  # a branch at its limit in a dispatch
MOVE_LAYER = "move"  # a unit that a dispatch moves

# A shortened table of violations first keeps this many of the worst rows, and the worst row of so many elements and
# contingencies.
_N_WORST_ROWS = 2_000
_N_WORST_ELEMENTS = 5_000
_N_WORST_CONTINGENCIES = 12_000

# A contingency with any other status could not be solved.
_RESOLVED_STATUSES = ["ok", "islanding", "out_of_service"]


class Section(NamedTuple):
    """One table of the page."""

    title: str
    description: str  # the sentences under the title
    table: pd.DataFrame  # all rows, in the order shown; labels are columns here, not the index
    keep_rank: Ints  # per row: a shortened table keeps the lowest ranks, and among equal ones the first rows
    result_attribute: str  # the attribute of the result that has all rows, to which a shortened table refers
    kept_rows_description: str = "the first"  # which rows a shortened table holds, in words
    map_layer: str = ""  # how the map draws a row under its contingency; "" if it does not
    value_column: str = ""  # the column whose value the map gives for a row


def plain_section(
    table: pd.DataFrame,
    *,
    title: str,
    description: str,
    result_attribute: str,
    map_layer: str = "",
    value_column: str = "",
) -> Section:
    """Return a section that shows the table in its own order, and keeps its first rows. A named index is shown too."""
    table = table.reset_index(drop=not any(table.index.names))
    return Section(
        title=title,
        description=description,
        table=table,
        keep_rank=np.zeros(len(table), dtype=np.int64),
        result_attribute=result_attribute,
        map_layer=map_layer,
        value_column=value_column,
    )


def contingency_section(table: pd.DataFrame, *, title: str, result_attribute: str) -> Section:
    """Return the section for a table of contingencies or pairs, which comes sorted by severity.

    Those that could not be solved move to the top, followed by those that lose too much load. The unsolved ones show no
    count of violations and no severity, since a 0 would read as harmless.
    """
    is_unsolved = ~table["status"].isin(_RESOLVED_STATUSES).to_numpy()
    loses_too_much_load = table.get(VIOLATION_COLUMN, pd.Series(False, table.index)).to_numpy(dtype=bool)
    # Int64 is pandas' integer type that can hold an empty cell.
    table = table.astype(dict.fromkeys(table.filter(like="violations"), "Int64"))
    blanked = {column: table[column].mask(is_unsolved) for column in table.filter(regex="violations|severity")}
    order = np.lexsort((~loses_too_much_load, ~is_unsolved))
    section = plain_section(
        table.assign(**blanked).iloc[order],
        title=title,
        description="Most severe first. Severity sums the percentage points of overload that an outage adds.",
        result_attribute=result_attribute,
    )
    return section._replace(kept_rows_description="the most severe")


def violation_section(
    table: pd.DataFrame,
    contingency_order: pd.Index,
    *,
    title: str,
    description: str,
    result_attribute: str,
    value_column: str,
    is_capped: bool = False,
) -> Section:
    """Return the section for a table of overloads or of voltage violations, with a column `kind` added.

    `table` has a row per contingency, element (a branch or a bus) and snapshot, the worst first. `contingency_order`
    lists the contingencies, the most severe first. `is_capped` says that the study has dropped its milder violations.
    """
    table = table.reset_index(drop=True)
    is_by_branch = LEVELS[0] in table
    # Contingencies and elements are numbered in the order of their first row, so element 0 has the worst violation.
    contingency, contingency_names = pd.factorize(table["contingency"])
    element, _ = pd.factorize(_row_keys(table, LEVELS if is_by_branch else ["bus"]))

    is_base_case = (contingency_names == BASE)[contingency]
    was_violated = _is_violated_in_base_case(table, element, is_base_case, is_capped=is_capped)
    kinds = [INTACT, WORSE, NEW]
    kind_codes = np.select([is_base_case, was_violated], [kinds.index(INTACT), kinds.index(WORSE)], kinds.index(NEW))
    table["kind"] = pd.Categorical.from_codes(kind_codes, kinds)

    keep_rank = _violation_keep_ranks(
        contingency=contingency,
        element=element,
        severity_rank=contingency_order.get_indexer_for(contingency_names)[contingency] + 1,
        is_base_case=is_base_case,
        was_violated=was_violated,
        n_contingencies=len(contingency_order),
    )
    return Section(
        title=title,
        description=description,
        table=table,
        keep_rank=keep_rank,
        result_attribute=result_attribute,
        kept_rows_description=(
            "the worst overall, by element and by contingency, then those of the most severe contingencies"
        ),
        map_layer=OVERLOAD_LAYER if is_by_branch else VOLTAGE_LAYER,
        value_column=value_column,
    )


def _is_violated_in_base_case(table: pd.DataFrame, element: Ints, is_base_case: Bools, *, is_capped: bool) -> Bools:
    """Return, for each row of violations, whether the base case violates the same element in the same snapshot."""
    snapshot = _row_keys(table, ["snapshot"]) if "snapshot" in table else 0
    element_and_snapshot = element * len(table) + snapshot
    was_violated = pd.Index(element_and_snapshot).isin(element_and_snapshot[is_base_case])
    if is_capped and "base_mw" in table:  # the base case's own rows may be among those dropped
        was_violated |= (table["base_mw"].abs() > table["limit_mw"] + TOLERANCE_MW).to_numpy()
    return was_violated


def _violation_keep_ranks(
    *,
    contingency: Ints,
    element: Ints,
    severity_rank: Ints,
    is_base_case: Bools,
    was_violated: Bools,
    n_contingencies: int,
) -> Ints:
    """Return `Section.keep_rank` for rows of violations that are sorted worst first. All arrays are per row.

    The worst rows alone would be a few branches over and over, and leave the map empty for most contingencies. So rows
    are kept in five tiers:

    0. the worst rows, and for each of the worst elements its worst row overall and in the base case;
    1. the worst row of each of the most severe contingencies;
    2. for each contingency and element, the row of its worst snapshot, if the violation is new;
    3. the same, if the base case has the violation too;
    4. all other rows.

    Within tiers 1 to 4, rows go by `severity_rank`: 1 for the most severe contingency, up to `n_contingencies`, and 0
    for one that is not ranked, such as the base case.
    """
    n_rows = len(element)
    is_worst_snapshot = _is_first_occurrence(contingency * n_rows + element)
    is_worst_of_element = _is_first_occurrence(element) | (is_base_case & is_worst_snapshot)
    is_top_tier = (np.arange(n_rows) < _N_WORST_ROWS) | (is_worst_of_element & (element < _N_WORST_ELEMENTS))
    tier_conditions = [
        is_top_tier,
        _is_first_occurrence(contingency) & (severity_rank <= _N_WORST_CONTINGENCIES),
        is_worst_snapshot & ~was_violated,
        is_worst_snapshot,
    ]
    tier = np.select(tier_conditions, list(range(len(tier_conditions))), default=len(tier_conditions))
    return tier * (n_contingencies + 1) + np.where(is_top_tier, 0, severity_rank)


def _row_keys(table: pd.DataFrame, columns: list[str]) -> Ints:
    """Return an integer per row, which is the same for two rows only if they agree in all of these columns."""
    keys = np.zeros(len(table), dtype=np.int64)
    for column in columns:
        codes, distinct_values = pd.factorize(table[column], use_na_sentinel=False)
        keys = keys * len(distinct_values) + codes
    return keys


def _is_first_occurrence(keys: Ints) -> Bools:
    return ~pd.Index(keys).duplicated()
