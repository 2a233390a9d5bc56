"""Optimise a small market, see that it is not N-1 secure, and secure it."""

import pandas as pd
import pypsa

import lodf_ext as lx

n = pypsa.Network()
n.set_snapshots(pd.date_range("2030-01-01 06:00", periods=3, freq="6h"))
n.add("Carrier", "AC")
n.add("Bus", ["coast", "hills", "city"], v_nom=380)
n.add("Line", "coast-hills", bus0="coast", bus1="hills", x=20, r=2, s_nom=900)
n.add("Line", "hills-city", bus0="hills", bus1="city", x=20, r=2, s_nom=700)
n.add("Line", "coast-city", bus0="coast", bus1="city", x=30, r=3, s_nom=800)
n.add("Generator", "wind", bus="coast", p_nom=1500, p_max_pu=[0.9, 0.8, 0.4], marginal_cost=0)
n.add("Generator", "gas", bus="city", p_nom=800, marginal_cost=80)
n.add("StorageUnit", "battery", bus="city", p_nom=100, max_hours=2)
n.add("Load", "demand", bus="city", p_set=[600, 1100, 1000])

n.optimize(log_to_console=False, include_objective_constant=False)
print(lx.screen(n), end="\n\n")

print(lx.secure_dispatch(n), end="\n\n")
print(n.generators_t.p, n.buses_t.marginal_price, sep="\n\n", end="\n\n")

after = lx.screen(n)
print(after)
assert after.secure
