"""The formats that other packages parse: PSS/E, UCTE, CGMES, and PyPSA's HDF5 and Excel."""

import fractions

import numpy as np
import pytest
from release import surface
from support import cases

import lodf_ext as lx

RAW = (surface.NETWORKS / "case.raw").read_text()
RAW_35 = (surface.NETWORKS / "version_35.raw").read_text()
UCTE = """\
##C 2007.05.01
##N
##ZDE
DASH__11 Ash          0 3 400.00 0.00000 0.00000 0.00000 0.00000 0.00000 -900.00 900.000 -900.00
DBIRCH11 Birch        0 0        0.00000 0.00000 0.00000 0.00000
DCEDAR11 Cedar        0 0        90.0000 0.00000 0.00000 0.00000
##L
DASH__11 DCEDAR11 1 0 0.0000 10.000 0.000000   1000
DASH__11 DBIRCH11 1 0 0.0000 10.000 0.000000   1000
DBIRCH11 DCEDAR11 1 0 0.0000 10.000 0.000000   1000
##T
##R
"""


@pytest.fixture(scope="module")
def powsybl(on_pandapower):
    return pytest.importorskip("pypowsybl")


@pytest.fixture(scope="module")
def raw(powsybl, tmp_path_factory):
    path = tmp_path_factory.mktemp("raw") / "case.raw"
    path.write_text(RAW)
    return path


def test_a_raw_file_keeps_its_numbers_circuits_and_ratings(raw, caplog):
    table = lx.describe(lx.read_network(raw))
    assert "2.00 MW that shunts draw are left out" in caplog.text
    assert list(raw.parent.iterdir()) == [raw]
    columns = ["from_name", "from_number", "to_number", "circuit"]
    assert table.loc[[("line", 2), ("trafo", 0)], columns].to_numpy().tolist() == [
        ["CEDAR", 103, 101, "B"],
        ["CEDAR", 103, 201, "1"],
    ]
    np.testing.assert_allclose(table["rating_mw"], [100, 60, 60, np.inf, 90, 50, 50, 80, 90, 70, 30, 45])


@pytest.mark.parametrize(
    ("event", "identifier"),
    [
        ("OPEN BRANCH FROM BUS 101 TO BUS 103 CKT b", "L-103-101-B "),
        ("OPEN BRANCH FROM BUS 103 TO BUS 201", "T-201-103-1 "),
        ("OPEN THREEWINDING AT BUS 301 TO BUS 202 TO BUS 102 CKT T1", "T-202-102-301-T1"),
        ("REMOVE MACHINE G2 FROM BUS 102", "B102-GG2"),
        ("REMOVE LOAD B FROM BUS 103", "B103-LB "),
    ],
)
def test_outages_of_a_raw_file_against_pypowsybl(powsybl, raw, tmp_path, event, identifier):
    (tmp_path / "list.con").write_text(f"CONTINGENCY a\n{event}\nEND\n")
    net, theirs = lx.read_network(raw), powsybl.network.load(raw)
    ours = lx.describe(net, lx.flows(net, lx.read_contingencies(tmp_path / "list.con", net)["a"]))
    theirs.remove_elements(identifier)
    powsybl.loadflow.run_dc(theirs, powsybl.loadflow.Parameters(distributed_slack=False))
    expected = theirs.get_lines().set_index("name")["p1"].fillna(0).rename(str.strip)
    np.testing.assert_allclose(ours.set_index("name")["flow_mw"][expected.index], expected, atol=1e-6)


def test_runpp_of_a_raw_file_against_pypowsybl(on_pandapower, powsybl, tmp_path):
    text = (
        RAW.replace("'LINK',1", "'LINK',0").replace("1, 2.0, 15.0", "1, 0.0, 15.0").replace("0.001,-0.004", "0,-0.004")
    )
    (path := tmp_path / "case.raw").write_text(text.replace("30.0,30,", "3.0,30,"))
    net, theirs = lx.read_network(path), powsybl.network.load(path)
    on_pandapower.pp.runpp(net, numba=False)
    exact = {"newtonRaphsonConvEpsPerEq": "1e-10"}
    options = powsybl.loadflow.Parameters(distributed_slack=False, use_reactive_limits=False, provider_parameters=exact)
    powsybl.loadflow.run_ac(theirs, options)
    np.testing.assert_allclose((net.res_bus.vm_pu * net.bus.vn_kv).iloc[:6], theirs.get_buses()["v_mag"].iloc[:6])


def test_what_pypowsybl_passes_over(powsybl, tmp_path):
    (tmp_path / "case.raw").write_text(RAW_35)
    np.testing.assert_allclose(lx.flows(lx.read_network(tmp_path / "case.raw")), [45, 45, 45])
    (tmp_path / "case.raw").write_text(
        RAW.replace("BEGIN INDUCTION MACHINE DATA", "BEGIN INDUCTION MACHINE DATA\n103,'1'")
    )
    with pytest.raises(lx.InputError, match=r"line \d+: induction machine data is not modelled"):
        lx.read_network(tmp_path / "case.raw")


def test_a_raw_file_of_another_version(powsybl, tmp_path):
    (tmp_path / "case.raw").write_text(RAW.replace(" 33,", " 29,", 1))
    with pytest.raises(lx.InputError, match="version 32, 33 or 35"):
        lx.read_network(tmp_path / "case.raw")


def test_ucte(on_pandapower, tmp_path):
    (tmp_path / "grid.uct").write_text(UCTE)
    np.testing.assert_allclose(lx.flows(lx.read_network(tmp_path / "grid.uct")), [60, 30, 30])


@pytest.mark.parametrize("version", ["16", "100"])
def test_cgmes(powsybl, tmp_path, version):
    (tmp_path / "grid.uct").write_text(UCTE)
    target = tmp_path / "grid.zip"
    if version == "100":
        (target := tmp_path / "model").mkdir()
    model = powsybl.network.load(tmp_path / "grid.uct")
    model.save(target / "grid" if target.is_dir() else target, "CGMES", {"iidm.export.cgmes.cim-version": version})
    np.testing.assert_allclose(np.sort(lx.flows(lx.read_network(target))["line"].abs()), [30, 30, 60])


@pytest.mark.parametrize(("suffix", "package", "export"), [("h5", "tables", "hdf5"), ("xlsx", "openpyxl", "excel")])
def test_pypsa_files(on_pypsa, tmp_path, suffix, package, export):
    pytest.importorskip(package)
    path = tmp_path / f"grid.{suffix}"
    getattr(on_pypsa.build(cases.TRIANGLE), f"export_to_{export}")(
        path, **{"engine": package} if export == "excel" else {}
    )
    np.testing.assert_allclose(lx.flows(lx.read_network(path)), [[60, 30, 30]])
    if suffix == "h5":
        with pytest.importorskip("tables").open_file(path, "a") as file:
            file.root.buses._v_attrs.note = fractions.Fraction(1, 3)
        with pytest.raises(lx.InputError, match=r"pickle of fractions\.Fraction"):
            lx.read_network(path)
