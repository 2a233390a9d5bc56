"""Contingency lists and ratings, as people save them."""

import datetime
import tracemalloc

import numpy as np
import pytest
from support import cases

import lodf_ext as lx
from lodf_ext.files import sheets

openpyxl = pytest.importorskip("openpyxl")

CLEAN = "contingency,element_type,element\nSüd,line,3\nSüd,line,4\nunit,generator,1\n"
SAVED = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac lines": CLEAN.replace("\n", "\r").encode(),
    "semicolons": ("sep=;\n" + CLEAN.replace(",", ";").replace("3", "3,0")).encode(),
    "capitals": CLEAN.replace("contingency,element_type", "CONTINGENCY,Element Type").replace("line", "LINE").encode(),
    "spaces": CLEAN.replace(",", " ,\u00a0 ").encode(),
    "empty rows": CLEAN.replace("\n", "\n,,\n\n").encode(),
    "title": ("Outages, winter\n\n" + CLEAN + "# checked\n").encode(),
    "floats": CLEAN.replace("3", "3.0").encode(),
    "more columns": CLEAN.replace("\n", ",note,\n").encode(),
    "buses": "contingency,type,from_bus,to_bus,element\nSüd,,2,1,\nSüd,line,1,3,4\nunit,gen,,,1\n".encode(),
}


@pytest.fixture(scope="module")
def net(host):
    return host.build(cases.SIX_BUS._replace(lines=[*cases.SIX_BUS.lines, (1, 0, 0.3, 50)]))


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "list"
        if isinstance(content, list):
            book = openpyxl.Workbook()
            for row in content:
                book.active.append(row)
            book.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def expected(host):
    return {"Süd": [(host.LINE, host.label(3)), (host.LINE, host.label(4))], "unit": [(host.GENERATOR, host.label(1))]}


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms(host, net, saved, form):
    assert lx.read_contingencies(saved(SAVED[form]), net) == expected(host)


def test_a_workbook_with_merged_cells_and_two_sheets(host, net, tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "list.xlsx"
    book.active.append(["Notes"])
    sheet = book.create_sheet("winter")
    for row in (["Outages"], [], ["Contingency", "Element type", "Element"], ["Süd", "Line", 3.0], [None, "line", "4"]):
        sheet.append(row)
    sheet.append(["unit", "gen", 1])
    sheet.merge_cells("A4:A5")
    book.save(path)
    assert lx.read_contingencies(path, net) == expected(host)
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(lx.InputError, match="Choose a sheet"):
        lx.read_contingencies(path, net)
    assert lx.read_contingencies(path, net, sheet="winter") == expected(host)


def test_circuits_count_in_table_order(host, net, saved):
    found = lx.read_contingencies(saved("contingency,from_bus,to_bus,circuit\na,0,1,2\nb,0,1,1.0\n"), net)
    assert found == {"a": [(host.LINE, host.label(11))], "b": [(host.LINE, host.label(0))]}


HEAD = "contingency,element_type,element\n"
REFUSED = [
    ("", "no header"),
    ("contingency,element_type\na,line\n", "row 1: the header needs a column 'element'"),
    (HEAD, "no rows"),
    (HEAD + "a,line,1\n\nb,line,77\n", "row 4: The network has no"),
    (HEAD + "a,lien,1\n", "row 2: .*Did you mean"),
    (HEAD + "a,line,1\n,line,2\n", "row 3: The contingency has no name"),
    (HEAD + "a,line,\n", "row 2: No element"),
    (HEAD + "a,line,3,0\n", "row 2 has more cells"),
    (HEAD + "a,line,3.5\n", "row 2: The network has no"),
    (HEAD + 'a,line,"1\nb,line,2\n', "row 2 has a quote"),
    (HEAD + "North,line,1\nnorth,line,2\n", "row 3: .*one contingency or two"),
    ("contingency,element,Element\na,1,2\n", "two columns mean 'element'"),
    ("contingency,from_bus,to_bus\na,0,1\n", "row 2: .* all join bus 0 and bus 1. Give the circuit"),
    ("contingency,from_bus,to_bus\na,0,5\n", "row 2: No branch joins"),
    ("contingency,element,from_bus,to_bus\na,5,0,1\n", "row 2: .* does not join"),
    ((HEAD + "Север,line,1\n").encode("cp1251"), "row 2: .*several code pages"),
    (b"\xd0\xcf\x11\xe0rest", "old or password-protected"),
    (b"PK\x03\x04rest", "no readable .xlsx"),
    ([["contingency", "element"], ["a", datetime.date(2030, 1, 2)]], "row 2: Excel has turned"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_what_is_ambiguous_is_refused_with_its_cause(net, saved, content, message):
    with pytest.raises(lx.LodfError, match=message):
        lx.read_contingencies(saved(content), net)


def test_a_code_page_can_be_given(net, saved):
    assert list(lx.read_contingencies(saved((HEAD + "Север,line,1\n").encode("cp1251")), net, encoding="cp1251")) == [
        "Север"
    ]


def test_the_size_limit(net, saved):
    with pytest.raises(lx.InputError, match="limit of 20 MB"):
        lx.read_contingencies(saved(b" " * (sheets.MAX_BYTES + 1)), net)


def test_pandapower_names(on_pandapower, saved):
    net = on_pandapower.build(cases.SPUR)
    net.line["name"], net.bus["name"] = ["Łódź 1", "twin", "twin", "0", "77", None], list("ABCDEF")
    listed = "contingency;element;name;from_bus;to_bus\na;łódź  1;;;\nb;;0;;\nc;;;e;F\n".encode("cp1250")
    assert lx.read_contingencies(saved(listed), net) == {"a": [("line", 0)], "b": [("line", 3)], "c": [("line", 5)]}
    for element, message in (
        ("twin", "fits line:1, line:2"),
        ("0", "index of line:0 and the name of line:3"),
        ("77", "a name"),
    ):
        with pytest.raises(lx.InputError, match=f"row 2: .*{message}"):
            lx.read_contingencies(saved(f"{HEAD}a,line,{element}\n"), net)


def test_pypsa_names_stay_text(on_pypsa, saved):
    n = on_pypsa.build(cases.TRIANGLE)
    names = ["007", "7", "1e3", "2.0", "NA", "=x"]
    n.add("Line", names, bus0="0", bus1="1", x=9.0)
    found = lx.read_contingencies(saved(HEAD + "".join(f"01,Line,{name}\n" for name in names)), n)
    assert found == {"01": [("Line", name) for name in names]}


@pytest.mark.parametrize(
    "content",
    [
        "element_type,element,rating_mw\nline,1,1250.5\nline,4,0.125\nline,2,inf\n",
        "Element;Rating (MW)\n1;1.250,5\n4;0,125\n2;Inf\n",
        'element,limit_mw\n1,"1,250.5"\n4,1.25e-1 MW\n2,inf\n',
        "element\trating_mw\n1\t1 250,5\n4\t,125\n2\tinf\n",
        [["element", "rating_mw"], [1, 1250.5], [4, "0,125"], [2, "inf"]],
    ],
)
def test_ratings(host, net, saved, content):
    ratings = lx.read_ratings(saved(content), net)
    assert ratings.to_dict() == {(host.LINE, host.label(k)): mw for k, mw in ((1, 1250.5), (4, 0.125), (2, np.inf))}
    assert lx.screen(net, [], ratings=ratings, attach=False).violations["limit_mw"].tolist() == [0.125]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1;1.250\n", "row 2: '1.250' may be 1.25 or 1250 MW"),
        ("1;12,5\n2;12.5\n", "row 3: .*another decimal mark"),
        ("1;n/a\n", "row 2: 'n/a' is no number"),
        ("1;\n", "row 2: rating_mw is empty"),
        ("1;-5\n", "row 2: The rating of .* is -5"),
        ("1;5\n1;6\n", "row 3: .* 5 MW above and 6 MW here"),
    ],
)
def test_refused_ratings(net, saved, rows, message):
    with pytest.raises(lx.InputError, match=message):
        lx.read_ratings(saved("element;rating_mw\n" + rows), net)


def test_the_decimal_mark_can_be_given(net, saved):
    assert lx.read_ratings(saved("element;rating_mw\n1;1.250\n"), net, decimal=",").tolist() == [1250]


def test_a_workbook_costs_what_the_lists_rows_cost(host, net, tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "list.xlsx"
    for row in range(8000):
        book.active.append([f"{row} " * 100])
    sheet = book.create_sheet("list")
    for row in (["contingency", "element"], ["a", 1]):
        sheet.append(row)
    sheet["XFD1048576"].number_format = "0.00"
    book.save(path)
    model = lx.prepare(net)
    tracemalloc.start()
    try:
        assert lx.read_contingencies(path, model) == {"a": [(host.LINE, host.label(1))]}
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2_000_000  # the other sheet's text alone is 4 MB
