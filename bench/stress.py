"""Hard models against references that never subtract.

Part "queues" has the means, marginals and tails of 500 stiff queues. Part "seams" has means, tails
and times of chains that are aimed at what a solve may leave out.
"""

from __future__ import annotations

import math
import multiprocessing
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import seams
from common import markdown, parser, require, setting
from hard_models import FAMILIES, seeded
from stress_reference import kept_answers
from threadpoolctl import threadpool_limits

from qbdh2 import QBD, AccuracyWarning, QbdError

RTOL, ATOL, EPS = 1e-6, 1e-12, 1e-14
RIGHT, WARNED, SILENT = "right", "warned", "wrong in silence"


class Outcome(NamedTuple):
    """`error` and `estimate` are relative, and NaN for a vector or a refusal."""

    verdict: str
    error: float = math.nan
    estimate: float = math.nan


class Result(NamedTuple):
    family: str
    outcomes: list[Outcome]
    g_error: float = math.nan
    g_estimate: float = math.nan


def with_warnings(call: Callable[[], Any]) -> tuple[Any, bool]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        return call(), bool(caught)


def judge_number(call: Callable[..., Any], right: float, *, warned: bool = False) -> Outcome:
    value, own_warning = with_warnings(call)
    error = abs(value / right - 1)
    verdict = WARNED if warned or own_warning else RIGHT if error <= RTOL else SILENT
    return Outcome(verdict, error, call(with_error=True)[1] / abs(right))


def judge_vector(call: Callable[[], Any], right: Any, *, warned: bool = False) -> Outcome:
    values, own_warning = with_warnings(call)
    is_right = (np.abs(values - right) <= np.maximum(RTOL * right, ATOL)).all()
    return Outcome(WARNED if warned or own_warning else RIGHT if is_right else SILENT)


def examine(family: str, model: QBD, answers: dict[str, Any], **options: Any) -> Result:
    """A warning from the solve, or a refusal, counts against every number."""
    try:
        solution, warned = with_warnings(partial(model.solve, workers=1, **options))
        pi, later = with_warnings(solution.stationary)
    except QbdError:
        return Result(family, [Outcome(WARNED)] * (len(answers["numbers"]) + 1))
    calls = [partial(pi.moment, k) for k in (1, 2)]
    calls += [partial(pi.tail, int(n)) for n in answers["levels"]]
    outcomes = [
        judge_number(call, float(right), warned=warned or later)
        for call, right in zip(calls, answers["numbers"], strict=True)
    ]
    outcomes.append(judge_vector(pi.phase_marginal, answers["marginal"], warned=warned or later))
    g_error = float(np.abs(solution.G.toarray() - answers["G"]).sum(axis=1).max())
    return Result(family, outcomes, g_error, solution.error_estimate)


def run_seed(folder: Path, seed: int) -> tuple[Result, float]:
    family, model = seeded(seed)
    with threadpool_limits(1):
        answers = kept_answers(model, folder)
    return examine(family, model, answers), float(answers["rounding"])


def judge_question(question: seams.Question) -> Outcome:
    """A refusal counts as a warning."""
    try:
        value, warned = with_warnings(question.call)
    except QbdError:
        return Outcome(WARNED)
    error = abs(value - question.right) / max(question.right, question.floor / RTOL, 1e-284)
    return Outcome(WARNED if warned else RIGHT if error <= RTOL else SILENT, error)


def run_seam(seed: int) -> Result:
    family, questions = seams.seeded(seed)
    with threadpool_limits(1):
        return Result(family, list(map(judge_question, questions)))


def tally(name: str, outcomes: Sequence[Outcome]) -> list[object]:
    verdicts = [outcome.verdict for outcome in outcomes]
    counts = [verdicts.count(verdict) for verdict in (RIGHT, WARNED, SILENT)]
    largest = max((o.error for o in outcomes if o.verdict == RIGHT and o.error >= 0), default=0)
    return [name, len(verdicts), *counts, f"{largest:.0e}"]


TALLY = ["Numbers", "Right, no warning", "Warned", "Wrong in silence", "Largest error of the right"]


def spread(name: str, ratios: Any) -> list[object]:
    quantiles = np.nanquantile(ratios, [0, 0.01, 0.1, 0.5, 0.9, 1])
    return [name, *(f"{ratio:.2g}" for ratio in quantiles)]


def print_tally(results: dict[int, Result]) -> None:
    families = dict.fromkeys(results[seed].family for seed in sorted(results))
    rows = [
        tally(name, [o for r in results.values() if name in (r.family, "all") for o in r.outcomes])
        for name in (*families, "all")
    ]
    print(markdown(["Family", *TALLY], rows), flush=True)
    failed = [n for n, result in results.items() if SILENT in (o.verdict for o in result.outcomes)]
    require(not failed, f"silence at the seeds {failed}")


def print_estimates(results: Sequence[Result], rounding: Sequence[float]) -> None:
    every = [outcome for result in results for outcome in result.outcomes]
    # Below its own rounding the reference cannot measure an error.
    numbers = [outcome.estimate / max(outcome.error, 1e-15) for outcome in every]
    of_g = np.array([result.g_estimate / max(result.g_error, EPS) for result in results])
    under = [result.g_estimate / max(result.g_error, 1e-16) for result in results]
    header = ["Estimate over error", "Least", "1%", "10%", "Median", "90%", "Most"]
    print(
        markdown(
            header,
            [
                spread("moments and tails", numbers),
                spread("G", under),
                spread("G, over the larger of the error and eps", of_g),
            ],
        )
    )
    print(f"The last is within 1,000 for {np.mean(of_g <= 1000):.1%} of the models.")
    confirmed = np.array(rounding)[np.isfinite(rounding)]
    print(
        f"Extended precision moved {len(confirmed)} references, "
        f"by {confirmed.max(initial=0):.0e} at most."
    )


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=("queues", "seams"))
    arguments.add_argument("--seeds", type=int, nargs=2, metavar="SEED")
    arguments.add_argument("--answers", type=Path, default=Path("bench/results/answers"))
    arguments.add_argument("--processes", type=int)
    options = arguments.parse_args()

    def seeds(quick: int, count: int) -> range:
        # The largest come first, so that none is left to run alone at the end.
        return range(*options.seeds or [quick if options.quick else count])[::-1]

    with ProcessPoolExecutor(options.processes, multiprocessing.get_context("spawn")) as pool:
        if options.only != "seams":
            own = seeds(len(FAMILIES), 500)
            results, rounding = zip(*pool.map(partial(run_seed, options.answers), own), strict=True)
            print_tally(dict(zip(own, results, strict=True)))
            print_estimates(results, rounding)
        if options.only != "queues":
            own = seeds(len(seams.FAMILIES), 196)
            print_tally(dict(zip(own, pool.map(run_seam, own), strict=True)))
    print(setting())


if __name__ == "__main__":
    main()
