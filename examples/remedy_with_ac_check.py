"""From a screening to a remedy for its worst outage, and on to the AC check of that remedy."""

import pandapower.networks

import lodf_ext as lx

net = pandapower.networks.case39()
net.bus["max_vm_pu"] = 1.07  # one generator's set point lies above the case's 1.06

screened = lx.screen(net)
print(screened, end="\n\n")
outage = screened.violations["contingency"].iloc[0]

found = lx.remedies(net, outage)
print(found, end="\n\n")
print(found.actions[found.actions["position"] == 0].dropna(axis=1).to_string(index=False), end="\n\n")

# DC has no voltages and no reactive power, so a remedy counts only once AC agrees.
print("In AC, without the remedy")
before = lx.screen_ac(net, [outage])
print(before, end="\n\n")
print("In AC, with it")
after = lx.screen_ac(found.apply(0), [outage])
print(after)
assert not before.secure
assert after.secure
