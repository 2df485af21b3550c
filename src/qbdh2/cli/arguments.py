"""The flags, and which of them go together."""

from __future__ import annotations

import math
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Literal

from .. import __version__
from .._gate import DEFAULT_EPS, UNDERFLOW
from ..engines.select import ENGINES
from ..files.export import DENSE_LIMIT
from ..markov.rows import CONTINUOUS, DISCRETE
from ..models.level import MOST_REPEATS
from ..models.routing import METHODS as ROUTES
from ..passage.methods import METHODS
from .examples import DEFAULT_SIZE, EXAMPLES

ROLES = ("down", "local", "up")
BOUNDARY_ROLES = ("boundary_local", "boundary_up", "boundary_down")
# The flags that only the search for G has, and those that belong to the route by levels.
OF_G, OF_LEVELS = ("method", "steps", "max_steps", "shift"), ("eps", "engine", "leaf_size")
SHIFTS: dict[str, bool | Literal["auto"]] = {"auto": "auto", "on": True, "off": False}
STORED_LEVELS, SHOWN_LEVELS = 100, 5
_MOST_LEVELS = 10**7


def parse(argv: Sequence[str] | None) -> Namespace:
    """The flags by their names. Bad ones, --help and --version raise SystemExit."""
    parser = ArgumentParser(
        prog="qbdh2", description="Solve large quasi-birth-death chains.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"qbdh2 {__version__}")
    solve = parser.add_subparsers(dest="command", required=True).add_parser(
        "solve",
        prog="qbdh2 solve",
        usage="qbdh2 solve (MODEL | --down B --local B --up B | --example NAME) [options]",
        help="solve a queue",
        description="Find the stationary distribution of a queue, its wait, and its state at a "
        "time; and for a model of blocks, G and R.",
        epilog="Exit status: 0; 1 when the solve or a write fails; 2 for bad input; 130 on Ctrl-C.",
        allow_abbrev=False,
    )
    for add_flags in (_add_model, _add_example, _add_questions, _add_solver, _add_output):
        add_flags(solve)
    options = parser.parse_args(argv)
    if conflict := _conflict(options):
        solve.error(conflict)
    return options


def _add_model(parser: ArgumentParser) -> None:
    add = parser.add_argument_group(
        "the model",
        "A block B is FILE or FILE:NAME (m.mat:model.down, m.mat:A{2}, m.xlsx:down), in .mat, "
        ".npz, .npy, .mtx, .xlsx or text.",
    ).add_argument
    add(
        "model",
        nargs="?",
        metavar="MODEL",
        help="a .py file, which is run, and sets `model` to a Chain or a QBD; a file with "
        "down/local/up, Am1/A0/A1 or B/L/F; or one written by qbdh2.save",
    )
    add("--down", metavar="B", help="the moves to the level below")
    add("--local", metavar="B", help="the moves within a level")
    add("--up", metavar="B", help="the moves to the level above")
    add("--boundary-local", metavar="B", help="the moves within level 0 (default: local + down)")
    add("--boundary-up", metavar="B", help="the moves from level 0 to 1 (default: up)")
    add("--boundary-down", metavar="B", help="the moves from level 1 to 0 (default: down)")
    add("--time", choices=(DISCRETE, CONTINUOUS), help="default: as the row sums imply")
    add("--normalize", action="store_true", help="repair row sums that typing has rounded")
    add(
        "--top",
        type=_integer(0, MOST_REPEATS - 1),
        metavar="K",
        help="a finite buffer: level K is the last",
    )


def _add_example(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("examples").add_argument
    add("--example", choices=EXAMPLES, metavar="NAME", help=", ".join(EXAMPLES))
    add("--size", type=_integer(1), metavar="M", help=f"the phases (default: {DEFAULT_SIZE})")
    add("--bandwidth", type=_integer(0), metavar="K", help="of random_banded (default: 1)")
    add("--seed", type=_integer(0), metavar="S", help="of random_banded (default: 0)")


def _add_questions(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("further questions").add_argument
    add(
        "--wait",
        type=_integer(1),
        metavar="SERVERS",
        help="give the mean and percentiles of the wait for one of so many servers",
    )
    add(
        "--at",
        type=_time,
        metavar="T",
        help="give the state at time T, or after T steps, from an empty queue",
    )
    add(
        "--start-phase",
        metavar="PHASE",
        help="of that empty queue (default: the rule's start, or the first phase of level 0)",
    )
    add("--tail", type=_threshold, metavar="P", help="give the least n with P(level >= n) <= P")


def _add_solver(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("the solver")
    add, add_one = group.add_argument, group.add_mutually_exclusive_group().add_argument
    add("--route", choices=ROUTES, help="find the stationary distribution in this way, without G")
    add("--rtol", type=_threshold, metavar="R", help="the relative tolerance (default: 1e-6)")
    add(
        "--eps",
        type=_threshold,
        metavar="E",
        help=f"the truncation threshold (default: {DEFAULT_EPS})",
    )
    add_one("--steps", type=_integer(0), metavar="N", help="run exactly N steps")
    add_one("--max-steps", type=_integer(1), metavar="N", help="fail after N steps (default: 64)")
    add("--method", choices=METHODS, default="auto", help="of finding G (default: auto)")
    add("--shift", choices=SHIFTS, default="auto", help="of the root at 1 (default: auto)")
    add("--engine", choices=ENGINES, default="auto", help="the arithmetic (default: auto)")
    add("--leaf-size", type=_integer(1), metavar="N", help="the most rows of a dense leaf")
    add("--workers", type=_integer(1), metavar="N", help="the threads (default: all usable cores)")


def _add_output(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add(
        "-o",
        "--output",
        metavar="FILE",
        help=f"write G, R and the summary as .npz or .mat; in factors above {DENSE_LIMIT} phases",
    )
    add("--json", action="store_true", help="print one JSON object in place of the summary")
    add("--plot", metavar="FILE", help="draw the results as .png, .pdf or .svg")
    add(
        "--levels",
        type=_integer(0, _MOST_LEVELS),
        metavar="N",
        help=f"give P(level = n) for n < N (default: {SHOWN_LEVELS} in the summary, "
        f"up to {STORED_LEVELS} in JSON and files)",
    )


def _integer(least: int, most: float = math.inf) -> Callable[[str], int]:
    def convert(text: str) -> int:
        try:
            if least <= (value := _whole_number(text)) <= most:
                return value
        except (ValueError, ArithmeticError):
            pass
        limits = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ArgumentTypeError(f"must be an integer {limits}, not {text!r}")

    return convert


def _whole_number(text: str) -> int:
    """Also 1e6 or 2.5e3. Decimal keeps the digits that a float would round away."""
    value = Decimal(text)
    if value != value.to_integral_value() or (value.adjusted() > 18 and "e" in text.lower()):
        raise ValueError(text)
    return int(value)


def _threshold(text: str) -> float:
    try:
        if 0 < (value := float(text)) < 1:
            return value
    except ValueError:
        pass
    raise ArgumentTypeError(f"must be a number between 0 and 1, like 1e-12, not {text!r}")


def _time(text: str) -> float:
    try:
        if 0 <= (value := float(text)) < math.inf:
            return value
    except ValueError:
        pass
    raise ArgumentTypeError(f"must be a finite time of at least 0, like 2.5, not {text!r}")


def given(options: Namespace, *names: str) -> list[str]:
    """The flags among these that were given, and are not left to "auto"."""
    values = {name: getattr(options, name) for name in names}
    return [
        f"--{name.replace('_', '-')}"
        for name, value in values.items()
        if value is not None and value is not False and value != "auto"
    ]


def _conflict(options: Namespace) -> str | None:
    blocks = given(options, *ROLES)
    if sum(map(bool, (options.model is not None, blocks, options.example))) != 1:
        return "give exactly one of: a model file; --down, --local and --up; --example"
    if blocks and (missing := [f"--{role}" for role in ROLES if f"--{role}" not in blocks]):
        return f"a model has three blocks; give {' and '.join(missing)} as well"
    if options.example and (extra := given(options, *BOUNDARY_ROLES, "time", "normalize")):
        return f"{extra[0]} applies to files, not to --example"
    of_reduction = given(options, "steps", "max_steps", "shift", "engine")
    if options.method == "contour" and of_reduction:
        return f"{of_reduction[0]} applies to cyclic reduction, not to --method contour"
    if options.route and (extra := given(options, *OF_G)):
        return f"{extra[0]} applies to G, which --route leaves out"
    if options.route in ("states", "transform") and (extra := given(options, *OF_LEVELS)):
        return f"{extra[0]} applies to --route levels; --rtol sets the accuracy of every route"
    if options.route == "transform" and options.top is not None:
        return "--route transform needs levels without end, and so no --top"
    if options.start_phase is not None and options.at is None:
        return "--start-phase applies only with --at"
    if options.tail is not None and options.tail < UNDERFLOW:
        return f"--tail must be at least {UNDERFLOW:g}"
    if not options.example and given(options, "size"):
        return "--size applies only to --example"
    if options.example != "random_banded" and (extra := given(options, "bandwidth", "seed")):
        return f"{extra[0]} applies only to --example random_banded"
    return None
