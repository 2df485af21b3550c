"""What the command line says about files."""

from pathlib import Path

import numpy as np
import pytest

from qbdh2 import _machine
from qbdh2.cli import main
from qbdh2.files import entries

MARKET = "%%MatrixMarket matrix coordinate real general\n"


@pytest.fixture
def complaint(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("m.npz", down=0.5, local=0.25, up=0.25)

    def run(*arguments, status=2):
        assert main(["solve", *arguments]) == status
        return capsys.readouterr().err

    return run


def blocks(up):
    return "--down", "m.npz:down", "--local", "m.npz:local", "--up", up


def test_shape_errors_name_the_files(complaint):
    Path("wide.txt").write_text("0.5 0.5")
    Path("two.txt").write_text("0.5 0\n0 0.5")
    np.savez("wide.npz", down=1, local=1, up=[1, 1])
    assert "wide.txt: up must be a square matrix" in complaint(*blocks("wide.txt"))
    assert "wide.npz: up must be a square matrix" in complaint("wide.npz")
    assert "two.txt: up must have shape (1, 1) to fit local in m.npz:local" in complaint(
        *blocks("two.txt")
    )
    assert "wide.txt: boundary_up must have shape (2, 1)" in complaint(
        "m.npz", "--boundary-local", "two.txt", "--boundary-up", "wide.txt"
    )


def test_a_header_beyond_the_address_space_is_refused(complaint, monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(entries, "memory_bytes", _machine.memory_bytes.__wrapped__)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (2_500_000_000, -1))
    Path("huge.mtx").write_text(MARKET + "100000000 100000000 1\n1 1 1\n")
    message = complaint(*blocks("huge.mtx"))
    assert "huge.mtx, line 2: declares 100000000" in message and "2.5 GB" in message


def test_repeated_entries_are_told(complaint):
    Path("up.mtx").write_text(MARKET + "1 1 2\n1 1 0.125\n1 1 0.125\n")
    assert "warning: up.mtx: repeated entries" in complaint(*blocks("up.mtx"), status=0)


def test_control_characters_are_escaped(complaint):
    name = "a\x1b[2J\x9b\u202e\nb"
    np.savez("odd.npz", **{name: 1, "é": 2})
    for arguments in [name], ["odd.npz"], ["m.npz", name], ["m.npz", "-o", name]:
        message = complaint(*arguments)
        assert r"a\x1b[2J\x9b\u202e\nb" in message
        assert message.replace("\n", "").isprintable()
    assert "é" in complaint("odd.npz")
