"""The full LODF and a full N-1 of a 9,241-bus grid, checked against pandapower. Needs about 3 GB."""

import time

import pandapower.networks

import lodf_ext as lx

net = pandapower.networks.case9241pegase()

started = time.perf_counter()
factors = lx.lodf(net)
print(f"LODF {factors.shape[0]:,} x {factors.shape[1]:,} in {time.perf_counter() - started:.1f} s")
print(factors.iloc[:4, :4].round(4), end="\n\n")

print(lx.screen(net), end="\n\n")

print("Cross-check against rundcpp")
check = lx.validate(net, sample=20)
print(check)
assert check.ok
