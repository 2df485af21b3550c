import json
import os
from pathlib import Path

import pytest

import qbdh2
from qbdh2.cli import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(qbdh2.__file__).parents[1]), prepend=os.pathsep)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def solve(capsys):
    def run(arguments, status=0):
        found = main(["solve", *arguments.split()])
        out, err = capsys.readouterr()
        assert found == status, err
        if "--json" in arguments and out:
            out = json.loads(out, parse_constant=pytest.fail)
        return out, err

    return run
