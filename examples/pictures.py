"""The pictures and a report, for the six-bus system. They are written to the current folder."""

import matplotlib.pyplot as plt
import pandapower.networks

import lodf_ext as lx

net = pandapower.networks.case6ww()

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.4), layout="constrained")
lx.plot.network(net, "line:1", ax=left)
lx.plot.flows(net, "line:1", top=7, ax=right)
figure.savefig("outage.png", dpi=90)

lx.plot.lodf(net)
plt.savefig("lodf.png")
lx.plot.contingencies(lx.screen(net))
plt.savefig("contingencies.png")
lx.plot.voltages(lx.screen_ac(net, min_vm_pu=0.95))
plt.savefig("voltages.png")
print("Wrote four pictures and", lx.report(net, lx.screen(net), "report.html"))
