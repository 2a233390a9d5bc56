"""The search for remedial actions: what to switch, shift or redispatch so that an overload goes away.

search.py             the beam search over combinations of actions; start here
problem.py            what is to be relieved, and the exact figures of any combination of actions
actions.py            what an action is, and which ones the search may try
grid_state.py         the solved grid after an outage
next_actions.py       the actions that can follow in one state, from `cuts.py` and `splits.py`
rank_one.py           the flows after many actions at once, without a new factorization
bounds.py             lower bounds on the overload that they leave, with `bounds_kernel.py`
branch_and_bound.py   the order in which they are evaluated, and when to stop
ranking.py            how remedies compare, and the best ones so far
disconnection.py      whether an action disconnects load or generation
shifter_angle.py      the best angle of a phase shifter without steps
redispatch.py         the smallest redispatch
"""
