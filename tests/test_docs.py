"""The examples, and the code in the README and the manual, run as they stand."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest

import lodf_ext as lx
from lodf_ext.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def commands(page):
    return [line for block in blocks(page, "sh") for line in block.splitlines() if line.startswith("lodf-ext ")]


def need_hosts(code):
    for name in re.findall(r"^import (pandapower|pypsa)", code, re.MULTILINE):
        pytest.importorskip(name)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(script, capsys):
    need_hosts(script.read_text(encoding="utf-8"))
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda path: path.stem)
def test_python_in(page):
    code = "\n".join(blocks(page, "python"))
    need_hosts(code)
    exec(compile(code, str(page), "exec"), names := {"__name__": "__main__"})
    assert names["lx"] is lx


@pytest.mark.parametrize("command", [command for page in PAGES for command in commands(page)])
def test_command(on_pandapower, command):
    assert main(shlex.split(command, comments=True)[1:]) in (0, 1)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_interface_page_covers_every_public_name():
    text = (ROOT / "docs/interface.md").read_text(encoding="utf-8")
    assert [name for name in lx.__all__ if not re.search(rf"`{name}\b", text)] == []
