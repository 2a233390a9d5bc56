"""Programs and files made with an earlier release keep working. Each folder here was recorded by one release."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from release import surface
from support import cases

import lodf_ext as lx
from lodf_ext.cli import main

KINDS = {
    "screen": lx.ScreenResult, "screen_n2": lx.N2Result, "screen_ac": lx.ACResult, "validate": lx.ValidationResult,
    "validate_ac": lx.ValidationResult, "transfer_capability": lx.TransferResult, "secure_dispatch": lx.DispatchResult,
    "corrective_dispatch": lx.DispatchResult, "bridges": pd.DataFrame, "describe": pd.DataFrame,
    "interface": lx.Interface, "new_line": lx.NewLine, "split": lx.Split,
}  # fmt: skip


def releases_with(file):
    return sorted(path.parent for path in surface.HERE.glob(f"*/{file}"))


@pytest.fixture(params=releases_with("surface.json"), ids=lambda path: path.name)
def folder(request):
    return request.param


@pytest.fixture
def pinned(folder):
    return json.loads((folder / "surface.json").read_text())


def test_names(pinned):
    assert set(pinned["names"]) <= set(lx.__all__)
    assert all(hasattr(lx, name) for name in lx.__all__)
    for name, bases in pinned["errors"].items():
        assert set(bases) <= set(surface.error_bases()[name]), name


def test_arguments(pinned):
    """Each keeps its place and its default, and a new one is optional."""
    now = surface.signatures()
    for name, before in pinned["signatures"].items():
        positional = [argument for argument in before if argument[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[name][: len(positional)] == positional, name
        assert [argument for argument in before if argument not in now[name]] == [], name
        assert all(argument in before or argument[2] is not None for argument in now[name]), name


def assert_extends(now, before):
    """Columns may be added, but only after the released ones."""
    if before is not None and "columns" in before:
        assert now["index"] == before["index"]
        assert now["columns"][: len(before["columns"])] == before["columns"]
    elif before is not None:
        for name, shape in before.items():
            assert_extends(now[name], shape)


def test_result_attributes_and_columns(host, pinned):
    now = {name: surface.shape_of(value) for name, value in surface.results(host).items()}
    assert_extends(now, pinned["results"][host.__name__.removeprefix("support.on_")])


def test_flags(pinned):
    now = surface.flags(pinned["flags"])
    for command, flags in pinned["flags"].items():
        assert set(flags) <= set(now[command]), command


@pytest.mark.parametrize(
    ("words", "code"),
    [
        ("screen NET --emergency 3", 0), ("lodf NET", 0), ("ptdf NET", 0), ("validate NET --sample 1", 0),
        ("screen NET", 1), ("screen NET --no-such-flag", 2), ("screen missing.nc", 2), ("", 2),
    ],
)  # fmt: skip
def test_exit_codes(on_pypsa, folder, words, code):
    assert main([str(folder / "network.nc") if word == "NET" else word for word in words.split()]) == code


def test_pickled_results_load(folder):
    stored = pickle.loads((folder / "results.pickle").read_bytes())
    assert {name: type(value) for name, value in stored.items()}.items() <= KINDS.items()
    for value in stored.values():
        assert repr(value)
        assert surface.shape_of(value)  # reads every attribute, also those added since
    screened = stored["screen"]
    assert not screened.secure
    assert f"{screened.violation_count} violations" in screened._repr_html_()
    start, end, x, rating = zip(*cases.SIX_BUS.lines, strict=True)
    injections = {1: 50, 2: 60, 3: -70, 4: -70, 5: -70}
    model = lx.from_arrays(start, end, x, slack=0, injections=injections, ratings=rating)
    np.testing.assert_allclose(screened.violations["flow_mw"], lx.screen(model).violations["flow_mw"])
    assert lx.flows(model, monitored=stored["interface"], closures=stored["new_line"]).iloc[0] > 0


@pytest.mark.parametrize("release", releases_with("remedies_pypsa.pickle"), ids=lambda path: path.name)
def test_a_pickled_remedy_can_still_be_applied(host, release):
    name = host.__name__.removeprefix("support.on_")
    if name == "pypsa" and not pd.__version__.startswith("2."):
        pytest.skip("PyPSA does not open the pickles of its other versions")
    stored = pickle.loads((release / f"remedies_{name}.pickle").read_bytes())
    assert stored.message.partition(":")[0] in repr(stored)
    after = host.solve(stored.apply(0), [(host.LINE, host.label(1))])[host.LINE].iloc[0].abs().to_numpy()
    highest = (100 * after / [line[3] for line in cases.SIX_BUS.lines]).max()
    assert highest == pytest.approx(stored.table["max_loading_percent"][0])


@pytest.mark.parametrize("release", releases_with("labels.json"), ids=lambda path: path.name)
@pytest.mark.parametrize("file", sorted(surface.NETWORKS.iterdir()), ids=lambda path: path.name)
def test_labels_of_networks_from_files_keep_their_meaning(on_pandapower, release, file):
    """A later release may read more records and more columns."""
    now = surface.labels_in(file)
    for label, before in json.loads((release / "labels.json").read_text()).get(file.name, {}).items():
        assert before.items() <= now[label].items(), label


@pytest.mark.parametrize("file", ["net.json", "net.xlsx"])
def test_a_saved_pandapower_net(on_pandapower, folder, file):
    pp = on_pandapower.pp
    if tuple(map(int, pp.__version__.split(".")[:2])) < (3, 5):
        pytest.skip("pandapower does not open the files of its later versions")
    net = (pp.from_json if file.endswith("json") else pp.from_excel)(str(folder / file))
    ours = {"res_line_lodf", "res_line_ptdf", "res_line_n1", "res_violations", "res_contingencies"}
    if folder.name != "0.1.0":
        ours |= {"res_ac_violations", "res_ac_contingencies", "res_bus_n1_ac", "res_line_n1_ac"}
    stored = {name: net[name].copy() for name in ours}
    for call in (lx.lodf, lx.ptdf, lx.screen, lx.screen_ac):
        call(net)
    for name, table in stored.items():
        if folder.name == "0.2.0" and name == "res_bus_n1_ac":
            assert table.pop("base_min_vm_pu").isna().all()  # a fault of that release
        pd.testing.assert_frame_equal(net[name][table.columns], table, check_dtype=False, atol=1e-8)
    lx.detach(net)
    assert net.keys() & ours == set()


@pytest.mark.parametrize("file", ["network.nc", "network"])
def test_a_saved_pypsa_network(on_pypsa, folder, file):
    n = on_pypsa.pypsa.Network(folder / file)
    stored, series = n.lines.filter(like="n1_").copy(), n.lines_t["n1_max_loading_percent"].copy()
    assert stored.columns.tolist() == ["n1_max_loading_percent", "n1_violations"]
    lx.screen(n)
    pd.testing.assert_frame_equal(n.lines[stored.columns], stored, check_dtype=False)
    np.testing.assert_allclose(n.lines_t["n1_max_loading_percent"][series.columns], series)
    lx.detach(n)
    assert n.lines.filter(like="n1_").columns.empty
    assert "n1_max_loading_percent" not in n.lines_t
