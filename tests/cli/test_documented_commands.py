"""The commands of docs/cli.md run as printed, on the files in examples/."""

import doctest
import re
import shutil
from pathlib import Path

import pytest

from qbdh2.archive import container
from qbdh2.cli import command

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "cli.md").read_text()
# A command, and the summary that the page shows right after it, if any.
COMMANDS = re.findall(r"^qbdh2 solve (.*)\n(?:```\n\n```text\n([^`]*))?", PAGE, re.MULTILINE)


@pytest.fixture(autouse=True)
def examples(folder):
    shutil.copytree(ROOT / "examples", "examples")


def without_noise(text):
    """Estimates of errors and last digits depend on the processor."""
    text = re.sub(r"at most \S+, by estimate", "", text)
    return re.sub(r"\d+\.\d+", lambda number: f"{float(number[0]):.3g}", text)


@pytest.mark.filterwarnings(r"ignore:'\w+' (argument is )?deprecated")
@pytest.mark.parametrize(("arguments", "shown"), COMMANDS, ids=[own for own, _ in COMMANDS])
def test_a_command_of_the_manual(solve, arguments, shown):
    if "--plot" in arguments:
        pytest.importorskip("matplotlib")
    out, err = solve(arguments)
    assert out and "qbdh2: " not in err
    if shown:
        assert without_noise(out) == without_noise(shown)
    for name in re.findall(r"(?:-o|--plot) (\S+)", arguments):
        assert Path(name).stat().st_size


def test_every_example_is_in_the_manual():
    named = set(re.findall(r"examples/([\w.]+)", " ".join(own for own, _ in COMMANDS)))
    assert named == {path.name for path in (ROOT / "examples").glob("*.*")}
    assert (ROOT / "examples" / "call_centre.py").read_text().partition('"""\n\n')[2] in PAGE


@pytest.mark.parametrize(
    "model",
    ["blocks.m", "model.mat", "--down down.mtx --local local.csv --up model.mat:up"],
)
def test_the_blocks_in_each_form(solve, monkeypatch, model):
    monkeypatch.chdir("examples")
    # M/M/1 with breakdowns: (arrival + service * arrival * P(broken) / (failure + repair)) / -drift
    assert solve(f"{model} --json")[0]["mean_level"] == pytest.approx((1 + 0.2) / 0.8)


def test_the_manual_names_every_value_of_the_json(solve):
    result, _ = solve("examples/blocks.m --json")
    assert [name for name in result if f"`{name}`" not in PAGE] == []


@pytest.mark.parametrize("module", [command, container])
def test_the_examples_in_docstrings(module):
    failed, tried = doctest.testmod(module)
    assert tried and not failed
