"""The constraints that make a host's least-cost dispatch secure, which are added as solutions violate them.

`problem` states what the dispatch has to withstand, and `model` is the host's optimisation model. `flow_constraints`
limits the flows after outages, `headroom` reserves the room to make up for lost power, and `corrective` lets units move
after an outage.
"""
