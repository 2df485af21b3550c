"""Every public name is documented, is in the reference, and has examples that run."""

import doctest
import inspect
import re
from pathlib import Path

import pytest

import qbdh2

REFERENCE = (Path(__file__).parent.parent / "docs" / "api.md").read_text()
LISTED = re.findall(r"^::: (\S+)", REFERENCE, re.MULTILINE)
# Users get these from other calls, and do not make them.
RESULTS = ("Duration", "Transient", "Snapshot", "Solution", "HMatrix", "Bound")
RESULTS += ("QuadraticSolution", "BlockToeplitzFactor")


def members_of(owner):
    if inspect.ismodule(owner):
        own = [n for n, v in vars(owner).items() if getattr(v, "__module__", 0) == owner.__name__]
        return {name: getattr(owner, name) for name in getattr(owner, "__all__", own)}
    if not inspect.isclass(owner):
        return {}
    bases = [base for base in owner.__mro__ if base.__module__.startswith("qbdh2")]
    members = {
        name: getattr(owner, name) for base in bases for name in vars(base) if name[0] != "_"
    }
    return {name: v for name, v in members.items() if callable(v) or hasattr(v, "__get__")}


def walk(path, value):
    yield path, value
    for name, member in members_of(value).items():
        if name[0] != "_":
            yield from walk(f"{path}.{name}", member)


def named(path):
    value = qbdh2
    for name in path.split(".")[1:]:
        value = getattr(value, name)
    return value


PUBLIC = {"qbdh2": qbdh2} | {own: v for path in LISTED for own, v in walk(path, named(path))}
EXAMPLES = {value.__doc__: path for path, value in PUBLIC.items() if ">>>" in (value.__doc__ or "")}


def options_of(value):
    if inspect.isclass(value):
        if issubclass(value, Exception) or value.__name__ in RESULTS:
            return set()
    elif not (inspect.isfunction(value) or inspect.ismethod(value)):
        return set()
    return set(inspect.signature(value).parameters) - {"self"}


def explained_by(value):
    text = inspect.cleandoc(value.__doc__ or "")
    section = re.search(r"^Parameters\n-+\n(.*?)(\n\n\w+\n-+\n|\Z)", text, re.DOTALL | re.MULTILINE)
    heads = re.findall(r"^(\w[\w, ]*?)(?: :.*)?\n    \S", section[1], re.M) if section else []
    return {name for head in heads for name in head.split(", ")}


def test_the_reference_lists_everything_exported():
    assert {f"qbdh2.{name}" for name in qbdh2.__all__} - set(LISTED) == set()


def test_every_public_name_has_a_docstring():
    assert {"qbdh2.Stationary.loss", "qbdh2.Snapshot.tail", "qbdh2.plot.joint"} <= set(PUBLIC)
    assert [path for path, value in PUBLIC.items() if not value.__doc__] == []


def test_docstrings_explain_exactly_the_options_that_there_are():
    differences = {path: options_of(v) ^ explained_by(v) for path, v in PUBLIC.items()}
    assert {path: names for path, names in differences.items() if names} == {}


@pytest.mark.parametrize("path", EXAMPLES.values())
def test_examples_run(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    examples = doctest.DocTestParser().get_doctest(PUBLIC[path].__doc__, {}, path, None, 0)
    report = []
    failed, attempted = doctest.DocTestRunner(verbose=False).run(examples, out=report.append)
    assert attempted and not failed, "".join(report)
