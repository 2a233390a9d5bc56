"""The kernel that works out, on the graph alone, what each case of a batch changes. `batches` calls it.

For one case after the other it applies the outage to the graph, and fills the tables of `TopologyChanges` with

1. the cuts, which are the branch ends that come off their node (module `cuts`);
2. the buses that lose all slacks (module `island_search`);
3. the islands that those form, and the elements that are cut off or dead (module `islands`).

Then it restores the graph for the next case. No flow and no reactance is involved.
"""

from ..machine.jit import kernel
from .cases import Events
from .changes import NO_CUT, TopologyChanges
from .cuts import apply_events, cut_nodes, list_outaged_elements, undo_events
from .graph import Graph
from .island_search import find_cut_off_buses, may_cause_islanding
from .islands import (
    IslandRules,
    add_islands,
    assign_islands,
    choose_main_islands,
    count_split_and_outaged_buses,
    list_cut_off_elements,
)

# In the size of a batch, a cut counts as this many rows of the other tables.
_ROWS_PER_CUT = 8


@kernel
def find_changes(
    graph: Graph, events: Events, first_case: int, rules: IslandRules, max_rows: int, changes: TopologyChanges
) -> int:
    """Fill `changes` for the cases from `first_case` on, and return how many were done.

    It stops when `changes.cases` is full, or after the case with which all tables together pass `max_rows` rows.
    """
    max_cases = len(changes.first_row) - 1
    for n_done in range(max_cases):
        start = changes.first_row[n_done]  # where this case's rows begin in each table
        n_rows = start.ends + start.feeding_units + start.islands + start.units + start.branches + start.buses
        if _ROWS_PER_CUT * start.cuts + n_rows > max_rows:
            return n_done
        # `filled` is a view of the next case's record, so counting it up also sets where that case begins.
        changes.first_row[n_done + 1] = start
        filled = changes.first_row[n_done + 1]
        case = first_case + n_done

        n_seeds, n_buses = apply_events(graph, events, case)
        n_node_buses = cut_nodes(graph, n_seeds, changes, filled)
        list_outaged_elements(graph, events, case, changes, filled)

        n_cut_off = 0
        if may_cause_islanding(graph, changes, start.cuts, filled.cuts):
            n_cut_off = find_cut_off_buses(graph, changes.cuts, start.cuts, filled.cuts)

        add_islands(graph, rules, n_cut_off, changes.islands, filled)
        assign_islands(graph, changes, start, filled)
        count_split_and_outaged_buses(graph, events, case, n_buses, changes.islands, filled)
        choose_main_islands(graph.buses, rules, changes.islands, start, filled)
        list_cut_off_elements(graph, n_cut_off, n_buses, changes, start, filled)

        # The steps above have cleared the other marks.
        for position in range(n_node_buses):
            graph.buses[graph.work.node_buses[position]].cut = NO_CUT
        undo_events(graph, events, case)
    return max_cases
