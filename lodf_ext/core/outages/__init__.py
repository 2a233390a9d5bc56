"""DC flows after outages, by the compensation method, and the distribution factors that follow from it.

The compensation method never factorizes the outaged grid. It replaces an outage by equivalent injections into the
intact grid, whose factorization is at hand. A list of contingencies goes through these modules in turn:

1. `cases` holds the list as arrays, and `batches` takes it a batch at a time.
2. `find_changes` works out on the graph which branch ends each case cuts from their node, and which islands form. It
   walks `graph`, uses `cuts`, `island_search` and `islands`, and fills the tables of `changes`.
3. `compensation_matrix` inverts each case's small dense system. Nothing so far depends on the flows.
4. `compensation` finds the equivalent injections in each snapshot, with `sharing` for a distributed slack.
5. `columns` holds those injections, and turns them into flows.

`single_outages` is a shortcut from step 1 to step 5 for one branch or one unit. `response` runs all steps for one
outage. `matrices` builds PTDF and LODF matrices, and `constraint_rows` the rows of a secure dispatch.
"""
