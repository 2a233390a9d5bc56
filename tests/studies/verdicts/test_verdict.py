"""One verdict: each kind of caveat, what it weighs, and that every view of a result says the same."""

import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from release import surface
from support import case_text, cases

import lodf_ext as lx
from lodf_ext.calls import public_call
from lodf_ext.cli import main
from lodf_ext.inputs.contingencies import read_cases
from lodf_ext.inputs.model import prepared_network
from lodf_ext.inputs.operation import OperatingStates
from lodf_ext.results.verdict import Assessment, ViolationCount

STUDIES = [lx.screen, lx.screen_n2, lx.screen_ac, lx.secure_dispatch]
# Three circuits, so that a pair of outages splits nothing.
STRONG = cases.Case([(0, 1, 0.1, 100)] * 3, {1: 90}, [(0, 0, 200, 10)])
WEAK = STRONG._replace(lines=[(0, 1, 0.1, 40)] * 3)
# The cheap unit at bus 2 hangs on one line. Without it, the slack sends 90 MW over two lines of 40 MW.
RADIAL_UNIT = cases.Case(
    [(0, 1, 0.1, 40), (0, 1, 0.1, 40), (1, 2, 0.1, 100)], {1: 90}, [(0, 0, 200, 50), (2, 0, 100, 10)]
)


def decisive(result):
    return result.caveats.query("decisive")["kind"].tolist()


@pytest.mark.parametrize("study", STUDIES)
def test_secure_and_insecure(host, study):
    good, bad = study(host.build(STRONG)), study(host.build(WEAK))
    assert (good.verdict, good.secure, decisive(good)) == ("secure", True, [])
    assert (bad.verdict, bad.secure) == ("insecure", False)
    assert good.caveats.dtypes.to_dict() == {"kind": object, "count": "int64", "decisive": bool, "message": object}
    assert "Secure in what was checked." in repr(good)
    assert "Not secure: " in repr(bad)


@pytest.mark.parametrize("study", STUDIES)
@pytest.mark.parametrize(
    ("unrated", "verdict", "secure"), [(1, "secure", True), (2, "unproven", True), (3, "unproven", False)]
)
def test_unrated_branches_are_decisive_as_a_majority(host, study, unrated, verdict, secure):
    result = study(host.build(STRONG), ratings=dict.fromkeys(map(host.label, range(unrated)), np.inf))
    assert (result.verdict, result.secure) == (verdict, secure)
    row = result.caveats[result.caveats["message"].str.contains("want of a rating")]
    assert row[["kind", "count"]].to_numpy().tolist() == [["unrated", unrated]]
    assert all(message in repr(result) for message in result.caveats["message"])


def test_an_unsolved_contingency_is_unproven():
    grid = lx.from_arrays([0] * 3, [1] * 3, [1, -1, 2], slack=0, injections={1: -10}, ratings=99)
    result = lx.screen(grid)
    assert (result.verdict, result.secure, decisive(result)) == ("unproven", False, ["unsolved"])


def test_buses_without_limits_are_decisive_at_an_unusual_voltage(host):
    net = host.build(cases.Case([(0, 1, 0.45, 500)] * 2, {1: 90}, [(0, 0, 200, 10)]))
    result = lx.screen_ac(net)
    assert result.buses["min_vm_pu"].min() < 0.9
    assert (result.verdict, result.secure, decisive(result)) == ("unproven", True, ["unrated"])
    assert lx.screen_ac(net, min_vm_pu=0.8).verdict == "secure"


def test_stale_results_are_unproven(host):
    net = host.build(STRONG)
    host.store_results(net)
    assert lx.screen(net, base="results").verdict == "secure"
    host.set_reactance(net, host.label(0), 20.0)
    with pytest.warns(lx.LodfWarning) as caught:
        result = lx.screen(net, base="results")
    assert (result.verdict, result.secure, decisive(result)) == ("unproven", True, ["stale"])
    assert result.caveats["message"][0] == str(caught[0].message)
    assert caught[0].filename == __file__


def test_a_dispatch_screens_what_it_skips(host):
    net = host.build(RADIAL_UNIT)
    result = lx.secure_dispatch(net)
    assert (result.status, result.secure, result.verdict, decisive(result)) == (
        "optimal",
        True,
        "unproven",
        ["skipped"],
    )
    worst = host.solve(host.with_dispatch(net), [(host.LINE, host.label(2))]).abs().max(axis=None) / 40
    assert worst == pytest.approx(1.125)
    assert f"worst loading among them is {100 * worst:.1f}%" in result.caveats["message"][0]
    roomy = lx.secure_dispatch(host.build(RADIAL_UNIT), emergency=1.2)
    assert (roomy.verdict, roomy.caveats[["kind", "count"]].to_numpy().tolist()) == ("secure", [["skipped", 1]])


def test_a_dispatch_that_stops_early_is_unproven(host):
    result = lx.secure_dispatch(host.build(WEAK._replace(generators=[(0, 0, 200, 10), (1, 0, 99, 50)])), max_rounds=1)
    assert (result.status, result.verdict, result.secure) == ("round_limit", "unproven", False)
    with pytest.raises(lx.InputError, match="no dispatch to apply"):
        result.apply()


def test_a_warning_from_the_file_is_a_caveat_of_every_study(on_pandapower, tmp_path):
    case = {name: np.copy(value) for name, value in case_text.SQUARE.items()}
    case["branch"][:, 5] = 200
    case["bus"] = np.vstack([case["bus"], case_text.BUS])
    case["bus"][-1, :3] = 5, 1, 7
    (path := tmp_path / "my_module.m").write_text(case_text.as_text(case))
    with pytest.warns(lx.LodfWarning, match="no slack is connected to bus 5"):
        net = lx.read_network(path)
    on_pandapower.pp.to_json(net, str(tmp_path / "net.json"))
    on_pandapower.pp.to_excel(net, str(tmp_path / "net.xlsx"))
    for each in (net, lx.prepare(net), lx.read_network(tmp_path / "net.json"), lx.read_network(tmp_path / "net.xlsx")):
        result = lx.screen(each, attach=False)
        assert (result.verdict, decisive(result)) == ("unproven", ["file"])
        assert "bus 5" in result.caveats["message"][0]
    assert decisive(lx.screen_ac(net)) == decisive(lx.secure_dispatch(lx.prepare(net))) == ["file"]
    del net["file_warnings"]
    assert lx.screen(net).caveats[["kind", "decisive"]].to_numpy().tolist() == [["lost_load", False]]


def test_what_a_reader_only_logs_is_a_caveat_too(on_pandapower):
    pytest.importorskip("pypowsybl")
    caveats = lx.screen(lx.read_network(surface.NETWORKS / "case.raw")).caveats.query("kind == 'file'")
    assert "2.00 MW that shunts draw are left out" in caveats["message"].iloc[0]


def test_an_inactive_link_that_injects_is_decisive(on_pypsa):
    n = on_pypsa.build(STRONG)
    n.add("Link", "cable", bus0="0", bus1="1", p_set=30, p_nom=50, active=False)
    assert decisive(lx.screen(n)) == decisive(lx.screen_ac(n)) == ["model"]


def test_asymmetric_loads_that_dc_leaves_out_are_decisive(on_pandapower):
    net = on_pandapower.build(STRONG)
    on_pandapower.pp.create_asymmetric_load(net, 1, 5, 5, 5)
    left_out = on_pandapower.solve(net).to_numpy().sum() < 100
    assert (decisive(lx.screen(net)), decisive(lx.screen_ac(net))) == (["model"] * int(left_out), [])


def test_settings_are_plain_copies(host):
    ratings, interface = {host.label(0): 95.0}, lx.Interface("cut", [0, 1], 200.0)
    result = lx.screen(
        host.build(STRONG), iter([0, [1, 2]]), [..., interface], ratings=ratings, emergency=np.float64(2)
    )
    ratings.clear()
    settings = pickle.loads(pickle.dumps(result)).settings
    line = host.LINE
    assert settings["contingencies"] == [f"{line}:0", f"{line}:1+{line}:2"]
    assert settings["monitored"] == ["...", {"Interface": {"name": "cut", "branches": [0, 1], "limit_mw": 200.0}}]
    assert (settings["ratings"], settings["emergency"], settings["base"]) == ({host.label(0): 95.0}, 2, "setpoints")
    assert (settings["balance"], settings["max_lost_load_mw"]) == ("host", None)
    assert settings["versions"]["lodf_ext"] == lx.__version__
    assert host.__name__.removeprefix("support.on_") in settings["versions"]


def test_a_dispatch_with_a_function_among_its_options_can_be_pickled(on_pypsa):
    result = lx.secure_dispatch(on_pypsa.build(STRONG), extra_functionality=lambda n, snapshots: None, threads=1)
    settings = pickle.loads(pickle.dumps(result)).settings
    assert (settings["extra_functionality"], settings["threads"]) == ("<lambda>", 1)


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_results_of_earlier_releases_have_a_verdict(release):
    stored = pickle.loads((surface.HERE / release / "results.pickle").read_bytes())
    for name in ("screen", "screen_n2", "secure_dispatch"):
        assert stored[name].verdict == ("secure" if stored[name].secure else "insecure")
        assert stored[name].settings == {}
    with pytest.raises(lx.InputError, match="earlier release"):
        stored["secure_dispatch"].apply()


@pytest.mark.parametrize(
    ("case", "words", "code", "strict"),
    [
        (STRONG, "screen", 0, 0), (STRONG, "n2", 0, 0), (STRONG, "screen --ac", 0, 0), (WEAK, "screen", 1, 1),
        (RADIAL_UNIT, "dispatch", 0, 2), (RADIAL_UNIT, "dispatch --emergency 1.2", 0, 0),
        (cases.SPUR, "screen --emergency 9", 0, 0), (cases.SPUR, "screen --emergency 9 --max-lost-load-mw 20", 1, 1),
        (STRONG._replace(generators=[(0, 0, 50, 10)]), "screen", 0, 2),
    ],
)  # fmt: skip
def test_the_command_and_the_report_follow_the_verdict(on_pandapower, tmp_path, capsys, case, words, code, strict):
    on_pandapower.pp.to_json(on_pandapower.build(case), path := str(tmp_path / "net.json"))
    command, *flags = words.split()
    assert main([command, path, *flags]) == code
    assert main([command, path, *flags, "--strict", "--out", str(tmp_path / "page.html")]) == strict
    verdict = ["Secure", "Not secure", "Not shown to be secure"][strict]
    assert f"\n{verdict}" in capsys.readouterr().out
    assert f"<title>{verdict}: " in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_a_new_study_needs_no_logic_of_its_own(on_pypsa):
    @dataclass(frozen=True, repr=False, eq=False)
    class AngleResult(Assessment):
        too_wide: int

        def _limit_violations(self):
            return [ViolationCount(self.too_wide, "wide angle")]

        def _sentences(self):
            return ["Checked the angles."]

    @public_call
    def screen_angles(net, too_wide=0):
        operation = OperatingStates(prepared_network(net))
        operation.conditions(operation.topologies[0], operation.topologies[0].snapshots)
        return AngleResult(too_wide)._concluded(operation, read_cases(operation.host, None))

    n = on_pypsa.build(cases.SIX_BUS)
    assert repr(screen_angles(n)) == "Checked the angles.\nSecure in what was checked."
    assert repr(screen_angles(n, 2)) == "Checked the angles.\nNot secure: 2 wide angles."
    n.generators["p_set"] = np.nan
    with pytest.warns(lx.LodfWarning, match="no optimised dispatch"):
        result = screen_angles(n)
    assert (result.verdict, decisive(result), result.settings["too_wide"]) == ("unproven", ["stale"], 0)
    assert isinstance(result.caveats, pd.DataFrame)
