"""MATLAB text is read and never run. Any text gives a case, or an InputError with its line."""

import re

import numpy as np
import pytest
from hypothesis import given
from support import seeds
from support.case_text import SQUARE, as_text
from support.mutations import mutations

import lodf_ext as lx
from lodf_ext.files.matpower.sources import read_m_file

TEXT = as_text(SQUARE)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "case.m"

    def read(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_m_file(path, 10**6)

    return read


LOADS = {
    "define_constants;\nmpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;": [0, 0, 0.1, 0],
    "[~, ~, ~, ~, ~, ...\n  ~, LOAD] = idx_bus;\nmpc.bus(:, LOAD) = mpc.bus(:, LOAD) * sin(acos(0.6));": [0, 0, 80, 0],
    "mpc.bus(:, 3) = [1 -2 3 - 1 (2)*2]';": [1, -2, 2, 4],
    "mpc.bus(:, 3) = [-2^2; 2^-1; 1./4; 1d1];": [-4, 0.5, 0.25, 10],
    "mpc.bus(2:end, 3) = 1:2:5; % mpc.bus(1, 3) = 9;": [0, 1, 3, 5],
    "old = mpc.bus; old(3, 3) = 7; x = old(3, 3), mpc.bus(1, 3) = x;": [7, 0, 100, 0],
    "%{\nmpc.bus(1, 3) = 9;\n%}\nmpc.note = 'it''s 5% ]'; mpc.bus(2, 3) = 1;": [0, 1, 100, 0],
    "on = 0;\nif on\n for k = 1:2\n  what(k);\n end\nelseif ~on\n mpc.bus(1, 3) = 2;\nelse\n x();\nend": [2, 0, 100, 0],
    "mpc.extra = something(1); y = mpc.extra; disp('done');\nreturn\nmpc.bus(1, 3) = 9;": [0, 0, 100, 0],
    "mpc = toggle_dcline(mpc, 'on');\nend\nfunction other\nmpc.bus(1, 3) = 9;": [0, 0, 100, 0],
}


@pytest.mark.parametrize("more", LOADS)
def test_simple_statements_are_applied(read, more):
    np.testing.assert_allclose(read(TEXT + more).bus[:, 2], LOADS[more])


@pytest.mark.parametrize(
    "more",
    [
        "mpc = scale_load(2, mpc);", "mpc.bus(mpc.bus(:, 3) > 0, 3) = 1;", "mpc.branch(1, :) = [];", "change_it;",
        "for k = 1:2, mpc.bus(k, 3) = 1; end", "x = rand(1); mpc.bus(1, 3) = x;", "y = evalc('mpc.baseMVA = 1');",
        "system('true');", "mpc.('bus') = 1;", "mpc(1).baseMVA = 2;", "mpc.bus(9, 3) = 1;", "mpc.baseMVA += 1;",
        "[mpc, x] = other();", "mpc.bus = mpc.bus * mpc.bus';", "mpc.gen = ones(1e6, 1e6);", "mpc.gen = 1:Inf;",
        "mpc.gen = [1 2; 3];", "mpc.gen = [1 2", "x = " + "(" * 999, "if exist('x'), end", "mpc.bus(:, 3) = [1 2];",
    ],
)  # fmt: skip
def test_any_other_change_is_refused_by_line(read, more):
    with pytest.raises(lx.InputError, match=r"case.m, line 18: "):
        read(TEXT + more)


SAVED = {
    "windows": ("% Süd\n" + TEXT).replace("\n", "\r\n").encode("cp1252"),
    "utf-16": TEXT.encode("utf-16"),
    "commas": TEXT.replace("\t", ", "),
    "no semicolons": TEXT.replace(";", ""),
    "one line": TEXT.replace("[\n", "[").replace(";\n", "; "),
    "continued": TEXT.replace("\t220.0", " ... kV\n220.0"),
    "another name": TEXT.replace("mpc", "s"),
    "script": TEXT.partition("\n")[2],
    "version 1": TEXT.replace("mpc =", "[baseMVA, bus, gen, branch] =").replace("mpc.", ""),
}


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms(read, form):
    case = read(SAVED[form])
    for name in ("bus", "gen", "branch"):
        np.testing.assert_array_equal(getattr(case, name), SQUARE[name])


@given(seed=seeds)
def test_any_text_gives_a_case_or_the_line(read, seed):
    for text in mutations(TEXT + "\n".join(LOADS), seed, 150):
        try:
            assert np.isfinite(read(text).bus[:, 2]).all()
        except lx.InputError as error:
            assert re.search(r"line \d+: ", str(error))  # noqa: PT017
