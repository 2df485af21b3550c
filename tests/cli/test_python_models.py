"""Models in Python files, and saved chains."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

from qbdh2 import QBD, save

RULE = """
from qbdh2 import Chain
def moves(n, phase):
    yield n + 1, phase, 1.0
    yield n - 1, phase, 3.0 * (n > 0)
"""
QUEUE = RULE + "model = Chain.from_rules(moves, (0, None), repeats_from=1)\n"
BLOCKS = "from qbdh2 import QBD\nmodel = QBD(down=3, local=-4, up=1)\n"


def test_a_chain_has_the_names_of_blocks(solve):
    Path("rule.py").write_text(QUEUE)
    Path("blocks.py").write_text(BLOCKS)
    rule, err = solve("rule.py --json -o r.mat")
    blocks, _ = solve("blocks.py --json")
    assert rule.keys() == blocks.keys() and err == ""
    for result in rule, blocks:
        assert result["level_probabilities"] == pytest.approx(2 / 3 ** np.arange(1, 101))
        assert result["mean_sojourn_time"] == pytest.approx(0.5)
    assert (rule["converged"], rule["size"], blocks["converged"]) == (None, 1, True)
    stored = loadmat("r.mat", squeeze_me=True)
    assert stored["mean_level"] == pytest.approx(0.5) and "G" not in stored
    assert solve("blocks.py --top 1 --json")[0]["loss"] == pytest.approx(0.25)


def test_a_saved_chain(solve):
    save("chain.npz", QBD(down=1, local=-2, up=1).to_chain(top=4))
    result, _ = solve("chain.npz --json")
    assert (result["top"], result["mean_level"], result["loss"]) == pytest.approx((4, 2, 0.2))
    for flag in "--top 3", "--steps 2", "--method contour", "--normalize":
        assert f"{flag.split()[0]} applies to a model of three" in solve(f"chain.npz {flag}", 2)[1]
    assert "needs levels that repeat" in solve("chain.npz --route transform", 2)[1]


def test_a_variable_by_name_and_blocks_that_are_only_data(solve):
    Path("named.py").write_text(BLOCKS.replace("model", "other"), encoding="utf-16")
    Path("data.py").write_text("import numpy as np\ndown = [[3]]\nlocal = [[-4]]\nup = [[1]]\n")
    for source in "named.py:other", "data.py":
        assert solve(f"{source} --json")[0]["mean_level"] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "m.py: sets no variable `model`"),
        (BLOCKS.replace("model", "other"), "to solve `other`, give m.py:other"),
        ("if __name__ == '__main__':\n    model = 1", "which the command skips"),
        (BLOCKS + "model = model.solve()", "is of type Solution"),
        ("x = 1\nmodel = (", "m.py, line 2: is not valid Python"),
        ("\0", "is not valid Python"),
        ("\n1 / 0", "m.py, line 2: ZeroDivisionError: division by zero"),
        ("import nothing_of_this_name", "m.py, line 1: ModuleNotFoundError"),
        ("import sys\nsys.exit()", "m.py, line 2: calls sys.exit()"),
        ("raise SystemExit('no rates')", "calls sys.exit('no rates')"),
        (BLOCKS.replace("-4", "-3"), "m.py, line 2: "),
    ],
)
def test_a_bad_file_is_refused(solve, text, message):
    Path("m.py").write_text(text)
    path = list(sys.path)
    out, err = solve("m.py --json", 2)
    assert out == "" and message in err
    assert sys.path == path


def test_a_rule_that_fails_only_during_the_solve(solve):
    late = "    assert not (is_built and n)\nis_built = False\n"
    Path("m.py").write_text(
        RULE + late + "model = Chain.from_rules(moves, (0, 0))\nis_built = True"
    )
    assert "m.py, line 6: AssertionError" in solve("m.py --at 1 --start-phase 1", 2)[1]


def test_an_unstable_chain_is_no_failure(solve):
    Path("m.py").write_text(QUEUE.replace("3.0", "0.5"))
    result, err = solve("m.py --wait 1 --json --plot p.png")
    assert (result["mean_level"], result["mean_wait"], result["failure"]) == (None, None, None)
    assert result["no_stationary"] in err and "p.png was not written" in err


def test_the_file_cannot_silence_a_warning_on_accuracy(solve):
    Path("m.py").write_text("import warnings\nwarnings.simplefilter('ignore')\n" + QUEUE)
    result, err = solve("m.py --rtol 1e-17 --json")
    assert "moment(1) may be off" in result["warnings"][0]
    assert "warning: moment(1)" in err and "a larger --rtol" in err


@pytest.mark.parametrize("inside", [False, True])
def test_a_noisy_file_with_the_name_of_a_standard_module(inside):
    Path("models").mkdir()
    Path("models/rates.py").write_text("SERVICE = 3.0")
    Path("models/queue.py").write_text(
        "import argparse, os, subprocess, sys, queue, rates\n"
        "argparse.ArgumentParser().parse_args()\n"
        "queue.Queue()\n"
        "print('printed')\n"
        "sys.__stdout__.write('buffered')\n"
        "subprocess.run([sys.executable, '-S', '-c', 'print(\"child\")'])\n"
        "os.chdir('..')\n" + QUEUE.replace("3.0", "rates.SERVICE")
    )
    folder, name = ("models", "queue.py") if inside else (".", "models/queue.py")
    command = [sys.executable, "-m", "qbdh2", "solve", name, "--json", "-o", "r.npz"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)
    assert json.loads(done.stdout)["mean_level"] == pytest.approx(0.5), done.stderr
    assert all(word in done.stderr for word in ("printed", "buffered", "child"))
    assert Path(folder, "r.npz").exists()
