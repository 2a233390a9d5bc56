"""Check any contingency against the host's own DC power flow, by hand and with validate."""

import pandapower
import pandapower.networks

import lodf_ext as lx

net = pandapower.networks.case118()
contingencies = {
    "one line": ["line:3"],
    "a corridor": ["line:20", "line:21", "trafo:1"],
    "a generator and a line": ["gen:4", "line:30"],
    "a split": lx.bridges(net).index[:1],
    "a bus": ["bus:48"],
}
check = lx.validate(net, contingencies)
print(check, check.table, sep="\n")

ours = lx.flows(net, contingencies["one line"])["line"]
net.line.loc[3, "in_service"] = False
pandapower.rundcpp(net)
error = (ours - net.res_line.p_from_mw).abs().max()
print(f"By hand: {error:.1e} MW")
assert check.ok
assert error < 1e-6
