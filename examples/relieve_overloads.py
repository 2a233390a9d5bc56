"""The six-bus system has three overloads. Parallel lines remove them; so does one, with a redispatch."""

import numpy as np
import pandapower
import pandapower.networks

import lodf_ext as lx

net = pandapower.networks.case6ww()
limits = np.array([70, 90, 70, 20, 50, 40, 60, 30, 70, 30, 20])
net.line["max_i_ka"] = limits / (np.sqrt(3) * 230)
net.gen["vm_pu"] = net.ext_grid["vm_pu"] = 1.0  # so that the ratings are these MW
outages = [0, 1, 8]
print(lx.screen(net, outages), end="\n\n")

twins = [
    lx.NewLine(line.from_bus, line.to_bus, x=line.x_ohm_per_km * line.length_km, rating_mw=limits[line.Index])
    for line in net.line.loc[[1, 8]].itertuples()
]
print("With a second circuit beside lines 1 and 8")
reinforced = lx.screen(net, outages, closures=twins)
print(reinforced, end="\n\n")

# Bus 3 has no generator, so no dispatch makes up for the loss of line 1.
print("With a second circuit beside line 1, and the smallest redispatch")
pandapower.create_line_from_parameters(net, 0, 3, 1, 0, twins[0].x, 0, net.line.max_i_ka[1])
net.gen["min_p_mw"] = 0.0
net.poly_cost = net.poly_cost.iloc[:0]  # without costs, the smallest change is sought
print(lx.secure_dispatch(net, outages))
print(net.res_gen.p_mw - net.gen.p_mw)
redispatched = lx.screen(net, outages, base="results")
print(redispatched)
assert reinforced.secure
assert redispatched.secure
