"""Every public function has real types, says what it returns, and has an example that runs."""

import doctest
import inspect
import re
import subprocess
import sys
import typing

import pytest

import lodf_ext as lx

PUBLIC = {name: getattr(lx, name) for name in lx.__all__}
PUBLIC |= {f"plot.{name}": getattr(lx.plot, name) for name in lx.plot.__all__}
FUNCTIONS = [name for name, value in PUBLIC.items() if inspect.isfunction(value)]
ARGUMENT_CLASSES = [name for name in ("Interface", "NewLine", "Split") if name in PUBLIC]


@pytest.mark.parametrize("name", FUNCTIONS + ARGUMENT_CLASSES)
def test_arguments_have_real_types(name):
    call = PUBLIC[name]
    hints = typing.get_type_hints(call)
    named = [p.name for p in inspect.signature(call).parameters.values() if p.kind is not p.VAR_KEYWORD]
    for argument in named + ["return"] * (name in FUNCTIONS):
        hint = hints[argument]
        options = typing.get_args(hint) if " | " in str(hint) or typing.get_origin(hint) is typing.Union else [hint]
        assert typing.Any not in options, f"{argument}: use a type from aliases.py"


@pytest.mark.parametrize("name", FUNCTIONS)
def test_docstring_says_what_is_returned(name):
    assert re.search(r"^Returns\b", inspect.getdoc(PUBLIC[name]), re.MULTILINE)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_docstring_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(PUBLIC[name])
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    assert any(f"{name}(" in step.source for step in example.examples), "Add an Examples section that calls it."
    for host in re.findall(r">>> (?:import|from) (pandapower|pypsa)", text):
        pytest.importorskip(host)
    complaints = []
    doctest.DocTestRunner(verbose=False).run(example, out=complaints.append)
    assert not complaints, "".join(complaints)


def test_reading_the_types_loads_no_optional_package():
    code = (
        "import inspect, sys, typing, lodf_ext as lx\n"
        "for space in lx, lx.plot:\n"
        "    for call in filter(inspect.isfunction, (getattr(space, name) for name in space.__all__)):\n"
        "        typing.get_type_hints(call)\n"
        "print(sorted({'pandapower', 'pypsa', 'matplotlib', 'distributed', 'plotly', 'jinja2'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"
