"""A quasi-birth-death chain."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .. import _gate
from .._gate import DEFAULT_EPS
from ..blocks.operations import Block, as_blocks, freeze
from ..engines.select import DENSE_REACH, ENGINES, USUAL, WHOLE_STEPS, select_engine
from ..errors import AccuracyWarning, InvalidInputError
from ..markov.jumps import jump_chain
from ..markov.naming import counted
from ..markov.rows import CONTINUOUS, DISCRETE, Rows, plain_rows, tolerance_for
from ..markov.stability import require_conservative
from ..passage import methods, policy
from ..passage.iterates import State, iterate
from ..passage.repeating import RepeatingLevels
from ..passage.run import CONTOUR
from .boundary import Boundary, describe, fit_boundary
from .level import MOST_REPEATS
from .solution import Solution

if TYPE_CHECKING:
    from distributed import Client

    from ..answers.duration import Duration
    from ..answers.stationary import Stationary
    from ..answers.transient import Transient
    from .chain import Chain
    from .passages import Target
    from .starts import Given


class QBD:
    """A chain on levels 0, 1, 2, ... that is stated by three m x m blocks, for m phases.

    Entry (i, j) of a block is the rate or the probability of a move from phase i to phase j. The
    blocks are keyword-only, because [toolboxes disagree on their order](migration.md#block-order).

    Parameters
    ----------
    down, local, up : block
        The moves to the level below, within the level, and to the level above. The rows of their
        sum add up to 1 for probabilities, and to 0 for rates. If some add up to less, the chain
        leaks, and is called substochastic. It then has a G, but no stationary distribution.
    boundary : Boundary, optional
        The moves of level 0. Without one, level 0 has `local + down` in place of `local`.
    time : str, optional
        "discrete" if the blocks hold probabilities, and "continuous" if they hold rates. By default
        it follows from the row sums.
    normalize : bool
        Repair row sums that are off by up to 5%, or by any amount if `time` is given. With
        `time="continuous"` this fills in the diagonal. It warns if it changes `boundary.down` by
        more than rounding in print explains: a level 1 with rates of its own needs a `Chain`.
    tolerance : float, optional
        The relative error of a row sum that counts as rounding, at most 1e-4. By default it is
        1e-12, but 5e-7 for single-precision input, and 100 `eps` for an `HMatrix`.

    Notes
    -----
    Without a boundary, the phase runs on while the queue is empty. That is wrong for phase-type
    service, which would then serve nobody: M/E2/1 at load 0.5 gets the mean 0.75 in place of 0.875.
    Give such a queue a `Boundary`, or state it with `Chain.from_rules`.

    Examples
    --------
    >>> from qbdh2 import QBD
    >>> model = QBD(down=[[0, 0], [3, 4]], local=[[-6, 5], [3, -12]], up=[[1, 0], [2, 0]])
    >>> model
    <QBD with 2 phases, in continuous time>
    >>> model.recurrence
    'positive recurrent'
    """

    def __init__(
        self,
        *,
        down: Any,
        local: Any,
        up: Any,
        boundary: Boundary | None = None,
        time: str | None = None,
        normalize: bool = False,
        tolerance: float | None = None,
    ) -> None:
        if time is not None:
            _gate.choice(time, "time", (DISCRETE, CONTINUOUS))
        normalize = _gate.flag(normalize, "normalize")
        tolerance = tolerance_for([down, local, up], tolerance)
        is_bare = boundary is None and not normalize
        blocks: Iterable[Block]
        if is_bare and (plain := plain_rows((down, local, up), time, tolerance)):
            (blocks, time), defect = plain, np.zeros(len(down))
        else:
            given = {"down": down, "local": local, "up": up}
            rows = Rows(dict(zip(given, as_blocks(**given), strict=True)), "local", time, tolerance)
            any_amount = time is not None
            if normalize:
                rows.normalize(any_amount=any_amount)
            defect = rows.defect(may_leak=True)
            if boundary is not None:
                may_leak = bool(defect.any())
                boundary = fit_boundary(
                    boundary, rows, normalize=normalize, any_amount=any_amount, may_leak=may_leak
                )
            blocks, time = rows.blocks.values(), rows.time
        self._down, self._local, self._up = map(freeze, blocks)
        self._boundary, self._time, self._tolerance = boundary, time, tolerance
        beside = []
        if boundary is not None and boundary.size == self.size:
            beside = [b for b in (boundary.down, boundary.local, boundary.up) if b is not None]
        chain = jump_chain(self._down, self._local, self._up, defect)
        self._levels = RepeatingLevels(chain, beside)

    @property
    def down(self) -> Block:
        """The moves to the level below, after any normalizing."""
        return self._down

    @property
    def local(self) -> Block:
        """The moves within a level, after any normalizing."""
        return self._local

    @property
    def up(self) -> Block:
        """The moves to the level above, after any normalizing."""
        return self._up

    @property
    def boundary(self) -> Boundary | None:
        """The moves of level 0 after any normalizing, or None if none were given."""
        return self._boundary

    @property
    def size(self) -> int:
        """The number of phases."""
        return int(self._local.shape[0])

    @property
    def time(self) -> str:
        """Either "discrete" or "continuous"."""
        return self._time

    @property
    def tolerance(self) -> float:
        """The relative error of a row sum that counts as rounding."""
        return self._tolerance

    @property
    def drift(self) -> float:
        """The mean change of level per step or unit of time, far from level 0; negative if stable.

        It ignores the leak of a substochastic model. If the phases have several closed classes with
        different drifts, reading it raises a `QbdError` that gives their range. The model can still
        be solved.
        """
        return self._levels.phases.drift

    @property
    def recurrence(self) -> str:
        """One of "positive recurrent", "null recurrent", "transient" and "substochastic".

        Only the first has a stationary distribution. If the answer depends on the starting phase,
        reading it raises `QbdError`.
        """
        return self._levels.phases.recurrence

    def to_chain(self, top: int | None = None) -> Chain:
        """The model as a `Chain`, optionally with a finite buffer.

        Parameters
        ----------
        top : int, optional
            The last level. It has `local + up` in place of `local`, so arrivals are lost there,
            and `Stationary.loss` gives their share.

        Returns
        -------
        Chain
            The same queue, level by level.

        Examples
        --------
        >>> from qbdh2 import QBD
        >>> overloaded = QBD(down=2, local=-5, up=3).to_chain(top=1_000_000)
        >>> round(overloaded.stationary().loss, 6)
        0.333333
        """
        from .chain import chain_of

        if top is not None:
            top = _gate.count(top, "top", 0, MOST_REPEATS - 1)
        require_conservative(self._levels.chain)
        blocks = {-1: self._down, 0: self._local, 1: self._up}
        return chain_of(describe(blocks, self._boundary, self._time, top))

    def stationary(
        self,
        eps: float | None = None,
        rtol: float | None = None,
        engine: str = "auto",
        leaf_size: int | None = None,
        workers: int | None = None,
        progress: bool = False,
        method: str = "auto",
        client: Client | None = None,
    ) -> Stationary:
        """The stationary distribution.

        Unlike `solve().stationary()`, this need not form G. So it also solves models whose G would
        take too long, such as those with phases on a grid.

        Parameters
        ----------
        eps, rtol, engine, leaf_size, workers, progress, method, client
            As for `Chain.stationary`.

        Returns
        -------
        Stationary
            It answers questions about means, tails, rates and waiting times.
        """
        options = eps, rtol, engine, leaf_size, workers, progress, method, client
        return self.to_chain().stationary(*options)

    def transient(
        self,
        start: Given,
        rtol: float | None = None,
        workers: int | None = None,
        progress: bool = False,
    ) -> Transient:
        """Follow the chain in time from a start, whether it is stable or not.

        Parameters
        ----------
        start, rtol, workers, progress
            As for `Chain.transient`. A state is (level, index of the phase).

        Returns
        -------
        Transient
            Its `at(t)` gives the distribution at a time.
        """
        return self.to_chain().transient(start, rtol, workers, progress)

    def passage_time(
        self,
        start: Given,
        target: Target,
        eps: float = DEFAULT_EPS,
        rtol: float | None = None,
        workers: int | None = None,
        progress: bool = False,
        vectorized: bool = False,
    ) -> Duration:
        """The time from a start until the chain first reaches a target.

        Parameters
        ----------
        start, target, eps, rtol, workers, progress, vectorized
            As for `Chain.passage_time`. A state is (level, index of the phase).

        Returns
        -------
        Duration
            It gives the moments, probabilities and quantiles of that time.
        """
        return self.to_chain().passage_time(start, target, eps, rtol, workers, progress, vectorized)

    def __repr__(self) -> str:
        zero = f" and a boundary of {self._boundary.size:,}" if self._boundary else ""
        return f"<QBD with {counted(self.size, 'phase')}{zero}, in {self.time} time>"

    def solve(
        self,
        eps: float = DEFAULT_EPS,
        steps: int | None = None,
        max_steps: int | None = None,
        shift: bool | Literal["auto"] = "auto",
        engine: str = "auto",
        leaf_size: int | None = None,
        workers: int | None = None,
        progress: bool = False,
        method: str = "auto",
    ) -> Solution:
        """Find the matrix G, from which R, U and the stationary distribution follow.

        G is the minimal nonnegative solution of `G = down + local G + up G G`, with 0 on the left
        for rates. The method `stationary` does not need this call first.

        Parameters
        ----------
        eps : float
            The goal of the iteration, and the threshold below which hierarchical arithmetic drops
            detail, relative to the scale of the whole matrix. By default it is 1e-14.
        steps : int, optional
            Run exactly this many steps. Nothing is then raised or warned of: read `converged`.
        max_steps : int, optional
            Otherwise, the most steps to take; by default 64.
        shift : bool or "auto"
            Whether to use [the shift](accuracy.md#the-shift), which saves steps in heavy traffic.
            With `steps`, "auto" means none.
        engine : {"auto", "hodlr", "dense", "h2lib"}
            The arithmetic: hierarchical in our C core, dense, or [by H2Lib](h2lib.md). "auto" takes
            the faster of the first two, and may repeat a doubtful run densely.
        leaf_size : int, optional
            The largest diagonal block that is kept dense; by default it follows the input's rank.
        workers : int, optional
            The most threads to use; by default one for each core that the process may use.
        progress : bool
            Whether to show a progress bar.
        method : {"auto", "reduction", "contour"}
            Cyclic reduction, or [a contour integral](contour.md). "auto" takes the faster one that
            passes its check. Giving `steps`, `max_steps`, `shift` or `engine` chooses reduction.

        Returns
        -------
        Solution
            It holds G, its error estimate, R and U.

        Raises
        ------
        ConvergenceError
            If the iteration does not finish, or a contour that was asked for does not suit.
        SingularMatrixError
            If from some phase the level never changes, or stays within a bounded range.
        HighRankError
            If the blocks are large and have no structure to use.

        Warns
        -----
        AccuracyWarning
            If the iteration finishes, but the error estimate is above `sqrt(eps)`.

        Examples
        --------
        >>> from qbdh2 import QBD
        >>> model = QBD(down=[[0, 0], [3, 4]], local=[[-6, 5], [3, -12]], up=[[1, 0], [2, 0]])
        >>> model.solve().G.toarray().round(4)
        array([[0.4286, 0.5714],
               [0.4286, 0.5714]])
        """
        automatic = isinstance(shift, str) and shift == "auto"
        if not automatic and not isinstance(shift, bool | np.bool_):
            raise InvalidInputError(f'shift must be True, False or "auto", not {shift!r}')
        options = policy.Options(
            steps=_gate.optional_count(steps, "steps", 0),
            max_steps=_gate.optional_count(max_steps, "max_steps") or policy.DEFAULT_MAX_STEPS,
            shift=None if automatic else bool(shift),
            workers=_gate.thread_count(workers),
            progress=_gate.flag(progress, "progress"),
            may_go_dense=_gate.choice(engine, "engine", ENGINES) == "auto" and leaf_size is None,
        )
        is_given = {
            "steps": steps is not None,
            "max_steps": max_steps is not None,
            "shift": not automatic,
            "engine": engine != "auto",
        }
        method = methods.checked_method(method, [name for name in is_given if is_given[name]])
        given = {"eps": eps, "engine": engine, "leaf_size": leaf_size, "workers": workers}
        # Beyond this size the phases wait, as a refusal should come at once.
        is_whole = self.size <= DENSE_REACH and policy.takes_whole_steps(
            self.size, self._levels.phases, options
        )
        chosen = select_engine(
            self._levels.ordered.blocks, **given, crossover=WHOLE_STEPS if is_whole else USUAL
        )
        banded = partial(self._levels.banded, insist=method == CONTOUR)
        found = methods.solve(
            self._levels.ordered, self._levels.phases, chosen, options, method, banded
        )
        solution = Solution(self, self._levels.chain, found)
        if steps is None and not found.converged:
            complaint = policy.shortfall(found, options.max_steps, solution)
            if not isinstance(complaint, AccuracyWarning):
                raise complaint
            warnings.warn(complaint, stacklevel=2)
        return solution

    def iterate(
        self,
        eps: float = DEFAULT_EPS,
        engine: str = "auto",
        leaf_size: int | None = None,
        workers: int | None = None,
    ) -> Iterator[State]:
        """Yield the blocks of cyclic reduction after each step, without a shift and without end.

        Parameters
        ----------
        eps, engine, leaf_size, workers
            As for `solve`.

        Yields
        ------
        State
            It has the number `step`, and `down`, `local`, `up` and `local_hat` as `HMatrix`. These
            are the four sequences of the paper. Step 0 is the input. `local_hat` starts from
            `local - I` in discrete time, and from `local` in continuous time.
        """
        chosen = select_engine(
            self._levels.ordered.blocks,
            eps=eps,
            engine=engine,
            leaf_size=leaf_size,
            workers=workers,
        )
        return iterate(self._levels.ordered, chosen, discrete=self._time == DISCRETE)


def repeating_levels(model: QBD) -> RepeatingLevels:
    return model._levels  # noqa: SLF001
