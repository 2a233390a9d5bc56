"""From an overload to its cause, and to a dispatch without it."""

import pandapower.networks

import lodf_ext as lx

net = pandapower.networks.case39()

result = lx.screen(net, emergency=1.45)
print(result, end="\n\n")
print(net.res_line_n1.nlargest(3, "max_loading_percent"), end="\n\n")

worst = result.violations.iloc[0]
branch = worst.element_type, worst.element
print(f"MW on {worst.element_type}:{worst.element} per MW more at a generator's bus, without {worst.contingency}:")
print(lx.otdf(net, worst.contingency, branch, net.gen.bus).round(3), end="\n\n")

dispatch = lx.secure_dispatch(net, emergency=1.45)
print(dispatch, end="\n\n")

# Outages that split the grid cannot be secured by dispatch.
secured = result.contingencies.index.drop(dispatch.skipped.index)
after = lx.screen(net, secured, base="results", emergency=1.45)
print(after)
assert after.secure
