"""Every Python example in the README and the manual runs, and its assertions hold."""

import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import qbdh2

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    script = tmp_path / "example.py"
    script.write_text("\n".join(examples(page)))
    monkeypatch.setenv("MPLBACKEND", "Agg")
    command = [sys.executable, str(script)]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
    assert "AccuracyWarning" not in run.stderr
    # A page's "text" blocks marked as output show what its code prints.
    for shown in re.findall(r"^```text output\n(.*?)^```", page.read_text(), re.S | re.M):
        assert shown in run.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_to_their_headings(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)", page.read_text()):
        text = (page.parent / (target or page.name)).read_text()
        headings = re.findall(r"^#+ (.*)", text.lower(), re.MULTILINE)
        assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


def test_the_reference_names_everything_exported():
    reference = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in qbdh2.__all__ if name not in reference] == []


def test_the_package_docstring():
    assert tuple(doctest.testmod(qbdh2)) == (0, 2)


@pytest.mark.parametrize("name", [name for name in qbdh2.__all__ if name[0].isupper()])
def test_a_public_class_shows_only_what_the_manual_names(name):
    code = " ".join(re.findall(r"`+([^`]+)`+", " ".join(page.read_text() for page in PAGES)))
    bases = [base for base in getattr(qbdh2, name).__mro__ if base.__module__.startswith("qbdh2")]
    members = {own for base in bases for own in [*vars(base), *inspect.get_annotations(base)]}
    assert {own for own in members if own[0] != "_"} <= set(re.findall(r"\w+", code))
