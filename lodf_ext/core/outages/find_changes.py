"""The kernel that works out, on the graph alone, what each case of a batch changes. `batches` calls it.

This is topology processing: no flow and no reactance is involved. A case is a list of *events*, such as the outage of
a branch, or a bus split. A *node* is a set of buses that closed ideal switches (couplers) fuse, so that they have one
voltage angle. The compensation method describes any outage by *cuts*. A cut is a group of branch ends that are
disconnected from their node together: one end of an outaged branch, or all branch ends on the new half of a split bus.
It need not be a cut set of the graph. A *unit* is any injection, whether generator, load or storage.

For one case after the other, the kernel applies the events to the graph, appends rows to these tables of
`TopologyChanges`, and restores the graph:

    cuts            one row for each cut
    ends            the branch ends of those cuts
    feeding_units   the units that leave the node with a cut, as on the new half of a split bus, and feed its branches
    islands         the connected parts of the grid after the outage
    units           the units that are outaged or cut off
    branches        the branches that are outaged or de-energised
    buses           the buses that are cut off

Of the parts into which an island of the intact grid falls, one is the *main* island, and the others count as cut off.
`IslandRules` says whether that is the part with the original slacks or the one with the most buses, and whether
an island that is cut off gets a slack of its own and is solved, or is de-energised.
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

# In the size of a batch, a cut counts as this many rows, since it also takes a row and a column of a dense matrix.
_ROWS_PER_CUT = 8


@kernel
def find_changes(
    graph: Graph, events: Events, first_case: int, rules: IslandRules, max_rows: int, changes: TopologyChanges
) -> int:
    """Fill `changes` for the cases from `first_case` on, and return how many were done.

    `changes.first_row` has a record for each case to do, and one more. A record holds the row at which the case begins
    in each table, like the row pointers of a CSR matrix. The kernel stops early after the case with which the size of
    the batch passes `max_rows`. The caller has made the tables long enough for that last case.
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

        # Steps 1 to 3 each leave a list of buses in `graph.work`, and return its length.
        # 1. Apply the events. This lists the buses whose node may fall apart or lose its slack. Each bus split
        # appends a temporary bus, its new half.
        n_affected_buses, n_buses_after_splits = apply_events(graph, events, case)

        # 2. Find the cuts. The search lists the buses that it visits in `node_buses`, and marks each with its cut.
        n_visited_buses = cut_nodes(graph, n_affected_buses, changes, filled)
        list_outaged_elements(graph, events, case, changes, filled)

        # 3. List the buses that have lost their connection to all slacks. The search is skipped if no subset of
        # the cuts is a cut set of the graph, as in most cases.
        n_cut_off = 0
        if may_cause_islanding(graph, changes, start.cuts, filled.cuts):
            n_cut_off = find_cut_off_buses(graph, changes.cuts, start.cuts, filled.cuts)

        # 4. Group those buses into islands, find the island on each side of each cut, and choose the main ones.
        # That choice needs the number of buses in each island, to which splits add and from which bus outages take.
        add_islands(graph, rules, n_cut_off, changes.islands, filled)
        assign_islands(graph, changes, start, filled)
        count_split_and_outaged_buses(graph, events, case, n_buses_after_splits, changes.islands, filled)
        choose_main_islands(graph.buses, rules, changes.islands, start, filled)

        # 5. List the buses, units and branches of the islands that are cut off or de-energised.
        list_cut_off_elements(graph, n_cut_off, n_buses_after_splits, changes, start, filled)

        # 6. Restore the graph. The marks of step 2 are cleared only now, because steps 3 and 4 read them.
        for position in range(n_visited_buses):
            graph.buses[graph.work.node_buses[position]].cut = NO_CUT
        undo_events(graph, events, case)
    return max_cases
