"""Every public function has real types, documents its parameters, result and errors, and has an example that runs."""

import builtins
import dataclasses
import doctest
import inspect
import re
import subprocess
import sys
import typing

import pytest

import lodf_ext as lx
from lodf_ext.results.summary import Report

PUBLIC = {name: getattr(lx, name) for name in lx.__all__}
PUBLIC |= {f"plot.{name}": getattr(lx.plot, name) for name in lx.plot.__all__}
FUNCTIONS = [name for name, value in PUBLIC.items() if inspect.isfunction(value)]
CLASSES = [name for name, value in PUBLIC.items() if inspect.isclass(value) and not issubclass(value, Exception)]
RESULT_CLASSES = [name for name in CLASSES if issubclass(PUBLIC[name], Report)]
# Users call these themselves. They get a result or a `Model` from a function.
ARGUMENT_CLASSES = [name for name in CLASSES if name not in (*RESULT_CLASSES, "Model")]
METHODS = {
    f"{name}.{method_name}": method
    for name in CLASSES
    for method_name, method in inspect.getmembers(PUBLIC[name], inspect.isfunction)
    if not method_name.startswith("_")
}
PUBLIC |= METHODS


def entries(name, section):
    """Return the names that head the entries in one numpydoc section of a public docstring."""
    text = inspect.getdoc(PUBLIC[name]) or ""
    match = re.search(rf"^{section}\n-+\n(.*?)(?=^\w[\w ]*\n-+$|\Z)", text, re.MULTILINE | re.DOTALL)
    if match is None:
        return set()
    # An entry is "name", "one, other" or "name : type", with an indented description below it.
    heads = re.findall(r"^(\S[^:\n]*).*\n +\S", match[1], re.MULTILINE)
    return {word.strip(" *") for head in heads for word in head.split(",")}


@pytest.mark.parametrize("name", FUNCTIONS + ARGUMENT_CLASSES)
def test_arguments_have_real_types(name):
    call = PUBLIC[name]
    hints = typing.get_type_hints(call)
    named = [p.name for p in inspect.signature(call).parameters.values() if p.kind is not p.VAR_KEYWORD]
    for argument in named + ["return"] * (name in FUNCTIONS):
        hint = hints[argument]
        options = typing.get_args(hint) if " | " in str(hint) or typing.get_origin(hint) is typing.Union else [hint]
        assert typing.Any not in options, f"{argument}: use a type from aliases.py"


@pytest.mark.parametrize("name", [*FUNCTIONS, *ARGUMENT_CLASSES, *METHODS])
def test_docstring_has_an_entry_for_each_parameter(name):
    assert entries(name, "Parameters") == inspect.signature(PUBLIC[name]).parameters.keys() - {"self"}


@pytest.mark.parametrize("name", RESULT_CLASSES)
def test_docstring_has_an_entry_for_each_field_of_a_result(name):
    fields = {field.name for field in dataclasses.fields(PUBLIC[name]) if not field.name.startswith("_")}
    assert fields <= entries(name, "Attributes")


@pytest.mark.parametrize("name", FUNCTIONS)
def test_docstring_says_what_is_raised(name):
    errors = entries(name, "Raises")
    assert errors, "Add a Raises section."
    assert [error for error in errors if not hasattr(lx, error) and not hasattr(builtins, error)] == []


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
