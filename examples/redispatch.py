"""Make a market's dispatch N-1 secure at least cost, and compare that with a flat margin of s_max_pu=0.7."""

import pandas as pd
import pypsa

import lodf_ext as lx


def grid(s_max_pu: float) -> pypsa.Network:
    n = pypsa.Network()
    n.set_snapshots(pd.Index(["night", "noon"]))
    n.add("Carrier", "AC")
    n.add("Bus", ["coast", "hills", "city"], v_nom=380)
    n.add("Line", ["north 1", "north 2"], bus0="coast", bus1="hills", x=20, r=2, s_nom=700, s_max_pu=s_max_pu)
    n.add(
        "Line", [f"south {k}" for k in range(1, 6)], bus0="hills", bus1="city", x=30, r=3, s_nom=300, s_max_pu=s_max_pu
    )
    n.add("Generator", "wind", bus="coast", p_nom=1400, p_max_pu=[0.9, 0.3], marginal_cost=0)
    n.add("Generator", ["coal", "gas"], bus=["hills", "city"], p_nom=1200, marginal_cost=[40, 90])
    n.add("Load", "demand", bus="city", p_set=[1000, 1400])
    return n


def optimised(s_max_pu: float) -> pypsa.Network:
    n = grid(s_max_pu)
    n.optimize(log_to_console=False)
    return n


# The market knows no grid.
market = optimised(s_max_pu=100)
cost = market.generators.marginal_cost

# A flat margin is too little on the two northern lines, and too much on the five southern ones.
margin = optimised(s_max_pu=0.7)
margin.lines["s_max_pu"] = 1.0
print(f"With s_max_pu=0.7, redispatch costs {margin.objective - market.objective:,.0f}, and is not secure:")
print(lx.screen(margin), end="\n\n")

# A unit that moves up is paid its cost, and one that moves down pays it back.
market.lines["s_max_pu"] = 1.0
secured = lx.secure_dispatch(market, redispatch={"up": cost, "down": -cost})
print(secured, secured.actions, sep="\n\n")
assert lx.screen(market).secure
