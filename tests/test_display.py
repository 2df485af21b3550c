"""What a user sees at a prompt: the repr of each object, and the progress bars."""

import math

import pytest
import tqdm.auto

from qbdh2 import QBD, Boundary, Chain, InvalidInputError, Level, decay, gallery
from qbdh2.checks.ladder import Ladder
from qbdh2.passage import result

MM1 = QBD(down=2, local=-3, up=1)


def rough_solution():
    return gallery.jackson(100).solve(eps=1e-6, leaf_size=16)


def two_ends(n, phase):
    if phase == "start":
        yield 0, "won", 1.0
        yield 0, "lost", 1.0


@pytest.mark.parametrize(
    ("make", "shown"),
    [
        (lambda: MM1, "<QBD with 1 phase, in continuous time>"),
        (lambda: Boundary(local=-1), "<Boundary of 1 phase>"),
        (
            lambda: gallery.jackson(1200),
            "<QBD with 1,200 phases and a boundary of 1,200, in continuous time>",
        ),
        (lambda: Level(up=1, repeat=math.inf), "<Level of 1 phase, repeated without end>"),
        (
            lambda: MM1.to_chain(top=5000),
            "<Chain with levels 0 to 5,000 and 1 phase, in continuous time>",
        ),
        (
            gallery.breakdowns,
            "<Chain with levels without end and 5 phases, in continuous time; "
            "named moves ['arrival', 'failure', 'repair', 'served']>",
        ),
        (
            lambda: Chain.from_rules(two_ends, (0, "start")),
            "<Chain with several closed classes, in continuous time>",
        ),
        (
            lambda: gallery.breakdowns().stationary(rtol=1e-8),
            "<Stationary distribution with 5 phases, by levels, to rtol 1e-08>",
        ),
        (
            lambda: MM1.transient((5, 0)),
            "<Transient from the state (5, 0), in continuous time, to rtol 1e-06>",
        ),
        (
            lambda: MM1.transient({(0, 0): 0.5, (1, 0): 0.5}),
            "<Transient from 2 states, in continuous time, to rtol 1e-06>",
        ),
        (lambda: MM1.transient((5, 0)).at(2.5), "<Snapshot at time 2.5, to rtol 1e-06>"),
        (
            lambda: QBD(down=0.5, local=0.25, up=0.25).passage_time((1, 0), 0),
            "<Duration: passage time, in steps, to rtol 1e-06>",
        ),
    ],
)
def test_a_repr_describes_without_solving(make, shown, monkeypatch):
    made = make()
    monkeypatch.delattr(Ladder, "climb")
    assert repr(made) == shown


def test_a_duration_shows_its_mean_once_that_is_known():
    wait = MM1.stationary().waiting_time()
    assert repr(wait) == "<Duration: waiting time, to rtol 1e-06>"
    wait.mean()
    assert repr(wait) == "<Duration: waiting time with mean 0.5, to rtol 1e-06>"


def test_a_solution_shows_only_the_checks_that_were_made(monkeypatch):
    solution = gallery.jackson(20).solve(steps=2, engine="dense")
    with monkeypatch.context() as patch:
        patch.delattr(result.FirstPassage, "evidence")
        assert repr(solution) == "<Solution with 20 phases, after 2 steps of dense>"
    assert not solution.converged
    estimate = solution.error_estimate
    assert repr(solution).endswith(f"dense, not converged, error estimate {estimate:.1e}>")


def test_bars_share_one_line_and_leave_nothing_behind(monkeypatch, capsys):
    now, most_open = set(), []

    class Counted(tqdm.auto.tqdm):
        def __enter__(self):
            now.add(id(self))
            most_open.append(len(now))
            return self

        def __exit__(self, *failure):
            now.remove(id(self))
            return super().__exit__(*failure)

    monkeypatch.setattr(tqdm.auto, "tqdm", Counted)
    centre = gallery.erlang_a()
    earlier = centre.transient((0, None), progress=True).at(1)
    # So rare an event sends the later snapshot back to the earlier one, in the middle of its work.
    centre.transient(earlier, progress=True).at(1).tail(60)
    shown = capsys.readouterr().err
    assert max(most_open) == 2
    assert "1000/1000" in shown and "\n" not in shown
    assert shown.rstrip("\r").rpartition("\r")[2].isspace()


@pytest.mark.parametrize(
    ("call", "title"),
    [
        (lambda **own: decay.singular_values(gallery.jackson(20), 3, **own), "4/4"),
        (lambda **own: gallery.service_level(0.5, **own), "time: "),
        (lambda **own: rough_solution().stationary(rtol=1e-10, **own).moment(1), "levels: "),
    ],
)
def test_a_bar_is_shown_only_on_request(call, title, capsys):
    call()
    assert capsys.readouterr().err == ""
    call(progress=True)
    assert title in capsys.readouterr().err
    with pytest.raises(InvalidInputError, match="progress must be"):
        call(progress="yes")
