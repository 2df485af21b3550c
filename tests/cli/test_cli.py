"""The `qbdh2` command and its result files."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from gth import first_passage
from numpy.testing import assert_allclose, assert_array_equal
from reference import finite_chain_levels
from scipy.io import loadmat, mmwrite, savemat
from scipy.optimize import brentq
from scipy.sparse import coo_array, csc_array, hstack

import qbdh2
from qbdh2 import QBD, Boundary, HMatrix, gallery
from qbdh2.archive.container import save
from qbdh2.cli import main
from qbdh2.cli.messages import reworded
from qbdh2.errors import InvalidInputError, Remedy
from qbdh2.files import export

DOWN = np.array([[0.4, 0.1], [0.2, 0.3]])
LOCAL = np.array([[0.1, 0.2], [0.1, 0.1]])
UP = np.array([[0.15, 0.05], [0.0, 0.3]])
BLOCKS = {"down": DOWN, "local": LOCAL, "up": UP}
COMMAND = [sys.executable, "-m", "qbdh2"]


@pytest.fixture(autouse=True)
def model_file(folder):
    savemat("model.mat", {"Am1": DOWN, "A0": csc_array(LOCAL), "A1": UP})


def levels_of(model):
    return np.array([level.sum() for level in finite_chain_levels(model, 120)])


def assert_solves(result, model):
    levels = levels_of(model)
    assert result["converged"] is True
    assert result["mean_level"] == pytest.approx(levels @ np.arange(len(levels)), rel=1e-10)
    assert_allclose(result["level_probabilities"], levels[:100], atol=1e-13)


def read_results(path):
    if path.endswith(".mat"):
        return loadmat(path, squeeze_me=True)
    with np.load(path) as file:
        return dict(file)


def test_model_file(solve):
    result, err = solve("model.mat --json")
    assert_solves(result, QBD(**BLOCKS))
    assert (result["size"], result["time"]) == (2, "discrete")
    assert result["recurrence"] == "positive recurrent"
    assert result["drift"] == pytest.approx(-(0.3 * 0.3 + 0.35 * 0.2) / 0.65)
    assert result["residual"] < 1e-14
    assert result["error_estimate"] < 1e-12
    assert (result["warnings"], result["failure"], err) == ([], None, "")


def test_blocks_from_several_files(solve):
    mmwrite("d.mtx", coo_array(DOWN))
    np.savetxt("l.csv", LOCAL, delimiter=",")
    result, _ = solve("--down d.mtx --local l.csv --up model.mat:A1 --json")
    assert_solves(result, QBD(**BLOCKS))


def test_boundary(solve):
    zero = {"local": [[0.5]], "up": [[0.2, 0.3]], "down": [[0.5], [0.5]]}
    model = QBD(**BLOCKS, boundary=Boundary(**zero))
    np.savez("all.npz", **BLOCKS, **{f"boundary_{role}": block for role, block in zero.items()})
    assert_solves(solve("all.npz --json")[0], model)
    assert "a boundary of size 1" in solve("all.npz")[0]
    assert "reflects" in solve("model.mat")[0]
    flags = " ".join(f"--boundary-{role} all.npz:boundary_{role}" for role in zero)
    assert_solves(solve(f"model.mat {flags} --json")[0], model)
    _, err = solve("model.mat --boundary-local all.npz:boundary_local", 2)
    assert "give --boundary-up" in err


def test_saved_files(solve):
    model = QBD(**BLOCKS, boundary=Boundary(local=[[0.8, 0], [0.7, 0]]))
    save("model.npz", model)
    save("solution.npz", model.solve())
    save("up.npz", HMatrix.from_dense(UP))
    for arguments in ("model.npz", "solution.npz", "model.npz --normalize"):
        assert_solves(solve(f"{arguments} --json")[0], model)
    blocks = "--down model.mat:Am1 --local model.mat:A0 --up"
    assert_solves(solve(f"{blocks} up.npz --json")[0], QBD(**BLOCKS))
    assert "is one matrix" in solve("up.npz", 2)[1]
    assert "whole model" in solve(f"{blocks} model.npz", 2)[1]
    assert "without :NAME" in solve(f"{blocks} model.npz:up", 2)[1]


def test_a_saved_model_keeps_its_precision_under_flags(solve):
    save("single.npz", QBD(**{role: np.float32(block) for role, block in BLOCKS.items()}))
    result, _ = solve("single.npz --time discrete --json")
    assert result["mean_level"] == pytest.approx(solve("model.mat --json")[0]["mean_level"], 1e-5)


def test_jackson_shows_the_exact_mean_only_where_it_holds(solve):
    out, err = solve("--example jackson --size 300")
    found, exact = re.search(
        r"customers in the system +(\S+) on average \(exact: (\S+),", out
    ).groups()
    assert float(exact) == 5
    assert float(found) == pytest.approx(5, rel=1e-9)
    assert float(re.search(r"P\(level >= 5\) +(\S+)", out)[1]) == pytest.approx((5 / 6) ** 5, 1e-5)
    assert err == ""
    assert "exact" not in solve("--example jackson --size 100")[0]


def test_other_examples(solve):
    walk, _ = solve("--example random_walk --size 40 --levels 3 --json")
    assert_allclose(walk["level_probabilities"], 0.375 * 0.625 ** np.arange(3))
    assert walk["tail_probability"] == pytest.approx(0.625**3)
    # The E7/M/1 queue, by the root of Kendall's equation.
    root = brentq(lambda z: (5.6 / (5.6 + 1 - z)) ** 7 - z, 0, 0.9)
    queue, _ = solve("--example map_map_1 --size 7 --json")
    assert queue["mean_level"] == pytest.approx(0.8 / (1 - root))
    solve("--example random_banded --size 12 --bandwidth 2 --seed 3 -o r.npz")
    expected = first_passage(gallery.random_banded(12, 2, 3))
    assert_allclose(read_results("r.npz")["G"], expected, atol=1e-11)


def test_the_error_of_the_mean_and_the_level_for_a_tail(solve):
    result, _ = solve("--example jackson --size 300 --tail 1e-9 --json")
    assert abs(result["mean_level"] - 5) <= result["mean_level_error"] < 1e-9
    assert result["tail_level"] == np.ceil(np.log(1e-9) / np.log(5 / 6)) == 114
    assert solve("model.mat --json")[0]["tail_level"] is None
    out, _ = solve("--example random_walk --size 3 --tail 0.01")
    assert re.search(r"error of the mean .*\n(.*\n)*tail level +10,", out)
    assert "--tail" in solve("model.mat --tail 2", 2)[1]


def test_a_finite_buffer(solve):
    np.savez("overloaded.npz", down=2, local=-5, up=3)
    result, err = solve("overloaded.npz --top 10 --tail 0.5 --json -o r.mat")
    assert (result["top"], result["tail_level"], err) == (10, 10, "")
    assert result["loss"] == pytest.approx(59049 / 175099, rel=1e-13)
    assert result["mean_sojourn_time"] == pytest.approx(47444 / 11605, rel=1e-13)
    assert read_results("r.mat")["mean_level"] == pytest.approx(1423320 / 175099, rel=1e-13)
    assert re.search(r"arrivals lost +0.337232", solve("overloaded.npz --top 10 --plot p.png")[0])
    assert "exact" not in solve("--example jackson --size 200 --top 3")[0]
    assert [
        solve("model.mat --json")[0][name] for name in ("top", "loss", "mean_sojourn_time")
    ] == [None] * 3


def test_integer_flags_take_exponents(solve):
    result, _ = solve("--example random_walk --size 1.2e1 --top 1e6 --levels 1E1 --json")
    assert (result["size"], result["top"], len(result["level_probabilities"])) == (12, 10**6, 10)
    for text in "1.5", "1e-1", "1.0000000000000000001", "1e999999999", "inf", "nan", "snan", "e":
        assert "must be an integer" in solve(f"--example jackson --size {text}", 2)[1]


def test_every_remedy_has_its_flags():
    for remedy in Remedy:
        text = reworded(InvalidInputError("bad", remedy, block="up", shape=(1, 2)))
        assert not re.search(r"\w=|\.solution|\(\)|_", text)


def test_a_normalization_that_changes_the_model_is_told(solve):
    np.savez("two.npz", down=2, local=-3.5, up=1.5, boundary_local=-1.5, boundary_down=1)
    assert "Chain" in solve("two.npz", 2)[1]
    result, _ = solve("two.npz --normalize --time continuous --json")
    assert "another model" in result["warnings"][0]


def test_solver_flags(solve):
    flags = "--eps 1e-9 --engine hodlr --leaf-size 4 --workers 1 --shift on --steps 11"
    result, _ = solve(f"--example jackson --size 20 {flags} --json")
    assert [result[k] for k in ("eps", "engine", "shifted", "steps")] == [1e-9, "hodlr", True, 11]
    assert result["G_rank"] > 0
    assert solve("model.mat --shift off --json")[0]["shifted"] is False


@pytest.mark.parametrize(
    ("blocks", "recurrence", "reason"),
    [
        ((UP, LOCAL, DOWN), "transient", "transient"),
        ((0.25, 0.5, 0.25), "null recurrent", "null recurrent"),
        ((0.6666, 0, 0.3333), "substochastic", r"--normalize \(rows.* count from 0"),
        ((np.diag([0.7, 0.2]), np.zeros((2, 2)), np.diag([0.3, 0.8])), None, "unstable class"),
        ((0.7 * np.eye(2), np.zeros((2, 2)), 0.3 * np.eye(2)), "positive recurrent", "not unique"),
    ],
)
def test_no_stationary_distribution(solve, blocks, recurrence, reason):
    np.savez("m.npz", **dict(zip(BLOCKS, blocks, strict=True)))
    result, err = solve("m.npz --json -o r.mat")
    assert (result["recurrence"], result["mean_level"]) == (recurrence, None)
    assert (result["drift"] is None) == (recurrence is None)
    assert re.search(reason, err)
    stored = read_results("r.mat")
    assert np.isnan(stored["mean_level"])
    assert stored["converged"] and not stored["level_probabilities"].size
    assert re.search(reason, " ".join(solve("m.npz")[0].split()))


def test_normalize_and_time(solve):
    np.savez("typed.npz", down=0.6667, local=0, up=0.3334)
    _, err = solve("typed.npz", 2)
    assert re.search(r"row 0 .* pass --normalize .*count from 0", err)
    result, _ = solve("typed.npz --normalize --json")
    assert result["mean_level"] == pytest.approx(0.3334 / 0.3333)
    np.savez("rates.npz", down=3, local=0, up=1)
    assert "give --time" in solve("rates.npz --normalize", 2)[1]
    result, _ = solve("rates.npz --normalize --time continuous --json")
    assert (result["time"], result["drift"]) == ("continuous", pytest.approx(-2))


@pytest.mark.parametrize("path", ["r.npz", "r.mat"])
def test_a_failed_solve_is_marked_everywhere(solve, path):
    result, err = solve(f"--example jackson --size 20 --max-steps 2 --json -o {path}", 1)
    assert (result["converged"], result["steps"], result["mean_level"]) == (False, 2, None)
    assert "--max-steps is too small" in err
    assert ".solution" not in err
    stored = read_results(path)
    assert not stored["converged"]
    assert str(stored["failure"]) == result["failure"]
    error = np.abs(stored["G"] - first_passage(gallery.jackson(20))).sum(axis=1).max()
    assert 1e-3 < error <= stored["error_estimate"]


def test_too_few_fixed_steps_warn(solve):
    out, err = solve("model.mat --steps 1 -o r.npz")
    assert "NOT CONVERGED" in out
    assert re.search("customers in the system .*see the warnings", out)
    assert err.count("warning: G has not converged") == 1
    assert not read_results("r.npz")["converged"]


def test_failure_without_an_iterate(solve):
    np.savez("stuck.npz", down=0, local=1, up=0)
    result, err = solve("stuck.npz --json -o r.npz", 1)
    assert (result["converged"], result["residual"]) == (False, None)
    assert result.keys() == solve("model.mat --json")[0].keys()
    assert "r.npz was not written" in err
    assert not os.path.exists("r.npz")


@pytest.mark.parametrize("path", ["r.npz", "r.mat"])
def test_dense_results(solve, path):
    solve(f"model.mat -o {path}")
    stored, g = read_results(path), first_passage(QBD(**BLOCKS))
    assert_allclose(stored["G"], g, atol=1e-14)
    assert_allclose(stored["R"], UP @ np.linalg.inv(np.eye(2) - LOCAL - UP @ g), atol=1e-14)
    assert_allclose(stored["level_probabilities"], levels_of(QBD(**BLOCKS))[:100], atol=1e-13)
    assert (stored["phases"], stored["time_kind"], stored["converged"]) == (2, "discrete", True)


def factor(stored, name):
    if name in stored:
        return csc_array(stored[name])
    data, indices, indptr, shape = (
        stored[f"{name}_{part}"] for part in ("data", "indices", "indptr", "shape")
    )
    return csc_array((data, indices, indptr), shape=shape)


@pytest.mark.parametrize("path", ["r.npz", "r.mat"])
@pytest.mark.parametrize("engine", ["--leaf-size 4", "--engine dense"])
def test_factored_results(solve, monkeypatch, path, engine):
    monkeypatch.setattr(export, "DENSE_LIMIT", 36)
    solve(f"--example jackson --size 37 {engine} -o {path}")
    stored, model = read_results(path), gallery.jackson(37)
    g = first_passage(model)
    r = model.up @ np.linalg.inv(-model.local - model.up @ g)
    for name, expected in (("G", g), ("R", r)):
        assert name not in stored
        d, u, v = (factor(stored, f"{name}_{part}") for part in "DUV")
        assert_allclose((d + u @ v.T).toarray(), expected, atol=1e-12)


def test_factors_begin_above_2000_phases(solve):
    solve("--example map_map_1 --size 2001 -o r.mat")
    stored, ones = read_results("r.mat"), np.ones(2001)
    assert_allclose(stored["G_D"] @ ones + stored["G_U"] @ (stored["G_V"].T @ ones), 1)


def test_factors_too_large_for_a_variable_are_split(solve, monkeypatch):
    monkeypatch.setattr(export, "DENSE_LIMIT", 0)
    solve("--example jackson --size 37 --leaf-size 4 -o whole.mat")
    monkeypatch.setattr(export, "_MAT_VARIABLE_BYTES", 2500)
    solve("--example jackson --size 37 --leaf-size 4 -o split.mat")
    whole, split = read_results("whole.mat"), read_results("split.mat")
    pieces = [split[f"G_U_{k}"] for k in range(1, 20) if f"G_U_{k}" in split]
    assert "G_U" not in split and "G_D" in split
    assert all(12 * piece.nnz + 4 * piece.shape[1] <= 2500 for piece in pieces)
    assert_array_equal(hstack(pieces).toarray(), whole["G_U"].toarray())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "exactly one of"),
        ("model.mat --example jackson", "exactly one of"),
        ("--down model.mat:Am1", "give --local and --up"),
        ("model.mat --norm", "unrecognized arguments: --norm"),
        ("model.mat --size 3", "--size applies only"),
        ("--example jackson --seed 0", "--seed applies only"),
        ("--example jackson --normalize", "--normalize applies to files"),
        ("--example jackson --size 0", "--size: must be an integer of at least 1"),
        ("--example map_map_1 --size 99999999999", "above the limit"),
        ("model.mat --route auto --steps 3", "--steps applies to G"),
        ("model.mat --route states --eps 1e-9", "--eps applies to --route levels"),
        ("model.mat --route transform --top 5", "needs levels without end"),
        ("model.mat --wait 0", "--wait: must be an integer of at least 1"),
        ("model.mat --wait 1", "--wait needs continuous time"),
        ("model.mat --at inf", "--at: must be a finite time"),
        ("model.mat --at 1.5", "--at counts steps"),
        ("model.mat --at 1 --start-phase 2", "level 0 has no phase 2"),
        ("model.mat --at 1 --start-phase [0]", "--at: "),
        ("model.mat --start-phase 1", "applies only with --at"),
        ("model.mat --eps nan", "--eps: must be a number"),
        ("model.mat --steps 2 --max-steps 3", "not allowed with"),
        ("model.mat --boundary-up model.mat:A1", "give --boundary-local"),
        ("max_steps.mat", "max_steps.mat: cannot be opened"),
        ("model.mat -o r.csv", "must end in .npz or .mat"),
        ("model.mat -o nowhere/r.npz", "there is no folder"),
        ("model.mat --plot p.bmp", "must end in .png"),
        ("model.mat -o ./model.mat", "would overwrite the input"),
        ("model.mat -o link.mat", "would overwrite the input"),
        ("--down link.mat:Am1 --local link.mat:A0 --up link.mat:A1 -o model.mat", "overwrite"),
    ],
)
def test_bad_input_is_refused_before_solving(solve, monkeypatch, arguments, message):
    monkeypatch.setattr(QBD, "solve", lambda *_, **__: pytest.fail("solved"))
    os.symlink("model.mat", "link.mat")
    out, err = solve(f"{arguments} --json", 2)
    assert out == ""
    assert message in err
    assert sorted(os.listdir()) == ["link.mat", "model.mat"]


def test_a_failed_write_keeps_the_old_file_and_the_summary(solve, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    Path("r.mat").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    out, err = solve("model.mat -o r.mat", 1)
    assert "customers in the system" in out
    assert "r.mat: cannot be written: No space left" in err
    assert Path("r.mat").read_text() == "old"
    assert sorted(os.listdir()) == ["model.mat", "r.mat"]


@pytest.mark.parametrize(
    ("arguments", "status", "path", "signature"),
    [
        ("model.mat", 0, "p.PNG", b"\x89PNG"),
        ("--example jackson --size 20 --leaf-size 4 --max-steps 1", 1, "p.svg", b"NOT CONVERGED"),
    ],
)
def test_plot(solve, arguments, status, path, signature):
    pytest.importorskip("matplotlib")
    solve(f"{arguments} --plot {path}", status)
    assert signature in Path(path).read_bytes()


def test_plot_without_matplotlib(solve, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert "pip install matplotlib" in solve("model.mat --plot p.png", 2)[1]


def test_version(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"qbdh2 {qbdh2.__version__}\n"


def test_a_closed_pipe_costs_no_file():
    reader, writer = os.pipe()
    os.close(reader)
    arguments = [*COMMAND, "solve", "model.mat", "-o", "r.npz"]
    done = subprocess.run(arguments, stdout=writer, stderr=subprocess.PIPE, timeout=120)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")
    assert read_results("r.npz")["converged"]


def test_progress_on_a_terminal_and_ctrl_c():
    termios = pytest.importorskip("termios")
    import fcntl

    screen, terminal = os.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, np.array([24, 100, 0, 0], np.uint16).tobytes())
    with subprocess.Popen(
        [*COMMAND, "solve", "--example", "jackson", "--size", "50000", "--json", "-o", "r.npz"],
        stdout=subprocess.PIPE,
        stderr=terminal,
        # A test run in the background would pass on an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        os.close(terminal)
        shown = b""
        while b"contour integral" not in shown:
            shown += os.read(screen, 4096)
        process.send_signal(signal.SIGINT)
        while b"interrupted" not in shown:
            shown += os.read(screen, 4096)
        assert process.communicate(timeout=120)[0] == b""
    os.close(screen)
    assert process.returncode == 130
    assert b"Traceback" not in shown
    assert os.listdir() == ["model.mat"]
