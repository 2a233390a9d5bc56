"""The four pictures, for the six-bus system. They are written to the current folder."""

import matplotlib.pyplot as plt
import pandapower.networks

import lodf_ext as lx

net = pandapower.networks.case6ww()

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
lx.plot.network(net, "line:1", ax=left)
lx.plot.flows(net, "line:1", top=7, ax=right)
figure.savefig("outage.png", dpi=90)

lx.plot.lodf(net)
plt.savefig("lodf.png")
lx.plot.contingencies(lx.screen(net))
plt.savefig("contingencies.png")
print("Wrote outage.png, lodf.png and contingencies.png")
