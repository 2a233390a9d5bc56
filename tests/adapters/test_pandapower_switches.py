"""A switch's in_ka is a limit."""

import numpy as np
import pytest
from hypothesis import given
from support import cases, seeds

import lodf_ext as lx

pp = pytest.importorskip("pandapower")


@pytest.fixture
def net(on_pandapower):
    """Secure but for the switch of line 0, which is rated 80 MW and carries 90 after an outage."""
    net = on_pandapower.build(cases.TRIANGLE)
    pp.create_switch(net, net.line.from_bus[0], 0, "l", in_ka=80 / (np.sqrt(3) * on_pandapower.KV), index=4)
    return net


@given(seed=seeds)
def test_a_switch_is_loaded_as_the_host_says(on_pandapower, seed):
    net, rng = on_pandapower.random_network(seed), np.random.default_rng(seed)
    net.ext_grid["vm_pu"] = net.gen["vm_pu"] = net.dcline["vm_from_pu"] = net.dcline["vm_to_pu"] = 1.05
    for table, kind in (("line", "l"), ("trafo", "t"), ("trafo3w", "t3")):
        for label, ends in net[table].filter(regex="_bus$").iloc[:3].iterrows():
            pp.create_switch(net, rng.choice(ends), label, kind, in_ka=rng.uniform(0.05, 0.3))
    out = on_pandapower.branches(net)[:1]
    ours = lx.screen(net, out, attach=False).branches["max_loading_percent"]["switch"].fillna(0.0)
    for element in out:
        on_pandapower.switch_off(net, element)
    pp.rundcpp(net, numba=False)
    for label, switch in net.switch[net.switch.et == "t3"].iterrows():  # the host leaves these out
        side = next(side for side in ("hv", "mv", "lv") if net.trafo3w.at[7, f"{side}_bus"] == switch.bus)
        net.res_switch.loc[label, "loading_percent"] = 100 * net.res_trafo3w.at[7, f"i_{side}_ka"] / switch.in_ka
    in_series = net.switch.index[(net.switch.et != "b") & net.switch.in_ka.notna()]
    np.testing.assert_allclose(ours[in_series], net.res_switch.loading_percent[in_series].fillna(0.0), atol=1e-6)


def test_the_switch_has_a_row_and_the_line_keeps_its_own(net):
    result = lx.screen(net)
    found = result.violations[["element_type", "element", "limit_mw", "loading_percent"]].round(6)
    assert found.to_numpy().tolist() == [["switch", 4, 80, 112.5]] * 2
    assert result.branches.at[("line", 0), "max_loading_percent"] == pytest.approx(90)
    assert net.res_switch_n1.at[4, "violations"] == 2
    assert lx.lodf(net).shape == (3, 3)


def test_the_limit_goes_where_its_branch_is_monitored(net):
    assert not lx.screen(net, monitored=[0], ratings={0: 500}).secure
    assert lx.screen(net, monitored=[1, 2]).secure
    assert lx.screen(net, ratings={"switch:4": 95}).secure
    with pytest.raises(lx.InputError, match="negative for switch:4"):
        lx.screen(net, ratings={"switch:4": -1})
    assert lx.screen(net, emergency=1.2).secure
    assert not lx.screen_n2(net).secure
    assert lx.transfer_capability(net, 0, 2).branch == ("switch", 4)
    net.line.loc[0, "max_i_ka"] = np.nan
    assert lx.screen(net).violations["element_type"].tolist() == ["switch"] * 2


def test_describe_gives_the_switch_its_own_rating(net):
    assert lx.describe(net, lx.screen(net).violations)["rating_mw"].tolist() == pytest.approx([80, 80])
