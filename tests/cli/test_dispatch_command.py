"""lodf-ext dispatch"""

import pandas as pd
import pytest
from support import cases

from lodf_ext.cli import main

TWO_AREAS = cases.Case([(0, 1, 0.1, 60), (0, 1, 0.1, 60)], {1: 100}, [(0, 0, 200, 10), (1, 0, 30, 50)])


@pytest.fixture
def file(host, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if host.LINE == "line":
        host.pp.to_json(host.build(TWO_AREAS), "net.json")
        return "net.json"
    host.build(TWO_AREAS).export_to_netcdf("net.nc")
    return "net.nc"


def test_set_points_and_actions(file, capfd):
    words = f"dispatch {file} --emergency 1.25 --corrective 10 --out mw.csv --actions moves.csv"
    assert main(words.split()) == 0
    assert "Objective 1,600.00" in capfd.readouterr().out
    assert pd.read_csv("mw.csv")["p_mw"].tolist() == pytest.approx([85, 15])
    assert pd.read_csv("moves.csv")["change_mw"].tolist() == pytest.approx([-10, 10] * 2)


@pytest.mark.parametrize("host", ["pandapower"], indirect=True)
@pytest.mark.parametrize(
    ("words", "code"),
    [
        ("--out mw.csv --actions moves.csv", 1), ("--penalty 99 --out page.html", 1), ("--max-rounds 1", 2),
        ("--corrective -1", 2), ("--out mw.csv --actions mw.csv", 2),
        ("--emergency 2 --redispatch 1 --balance host", 0),
    ],
)  # fmt: skip
def test_exit_codes(file, words, code):
    assert main(["dispatch", file, *words.split()]) == code
