"""A Markov chain on levels of any sizes and rates."""

from __future__ import annotations

import math
import pickle
from collections.abc import Callable, Hashable, Iterable, Sized
from functools import partial
from typing import TYPE_CHECKING, Any

from .. import _gate
from .._gate import DEFAULT_EPS
from .._lazy import Guard, lazy
from ..answers.stationary import Stationary, first_ladder
from ..blocks.operations import bytes_of
from ..checks.ladder import tolerance
from ..engines.select import check_options
from ..errors import InvalidInputError, TooLargeError
from ..markov.description import MOST_LEVELS, Description
from ..markov.naming import brief, counted
from ..markov.rows import CONTINUOUS, DISCRETE
from ..native.states import NEVER
from ..routes.levels.layout import Layout
from ..routes.levels.regroup import stationary_layout
from ..routes.levels.route import LevelRoute
from ..routes.protocol import Rung, Settings
from .by_level import ByLevel
from .checks import checked_stretch
from .level import MOST_REPEATS, Level, blocks_of
from .reducible import Reducible
from .routing import Routing, Source, checked_method
from .rules.caller import Statement
from .rules.listing import SeveralClassesError
from .rules.moves import Rule, checked_start
from .rules.source import source_of
from .rules.unbounded import Unbounded
from .unending import Unending

if TYPE_CHECKING:
    from distributed import Client

    from ..answers.duration import Duration
    from ..answers.transient import Transient
    from .passages import Target
    from .starts import Given

_MOST_YIELDED, _MOST_YIELDED_BYTES, _BYTES_OF_A_LEVEL = 10_000_000, 1_200_000_000, 6000


class Chain:
    """A Markov chain whose levels may differ in size and rates, end at a top, or be skipped.

    `Chain.from_rules` is the easiest way to make one. This constructor takes blocks.

    Parameters
    ----------
    levels : iterable of Level, or callable
        The levels from 0 upwards, or a function from n to the `Level` n if they never repeat. No
        move may pass the last level.
    time, normalize
        As for `QBD`. With `time="continuous"`, `normalize=True` fills in the diagonals.

    Examples
    --------
    M/M/2 at load 0.75:

    >>> import math
    >>> from qbdh2 import Chain, Level
    >>> levels = [Level(up=1.5), Level(down=1, up=1.5), Level(down=2, up=1.5, repeat=math.inf)]
    >>> chain = Chain(levels, time="continuous", normalize=True)
    >>> round(chain.stationary().moment(1), 4)
    3.4286
    """

    _source: Source
    # For starts that the rule's own start does not lead to.
    _statement: Statement | None = None

    def __init__(
        self,
        levels: Iterable[Level] | Callable[[int], Level],
        time: str | None = None,
        normalize: bool = False,
    ) -> None:
        if time is not None:
            _gate.choice(time, "time", (DISCRETE, CONTINUOUS))
        normalize = _gate.flag(normalize, "normalize")
        if callable(levels):
            self._source = ByLevel(levels, time, normalize).settled()
        else:
            self._source = _described(levels, time, normalize)

    @classmethod
    def from_rules(
        cls,
        moves: Rule,
        start: tuple[int, Hashable],
        time: str = CONTINUOUS,
        repeats_from: int | None = None,
        repeats_until: int | None = None,
        vectorized: bool = False,
        progress: bool = False,
    ) -> Chain:
        """Make a chain from a function that says what can happen in each state.

        [Stating a queue](chains.md) has more examples, the checks and the limits.

        Parameters
        ----------
        moves : callable
            The rule. `moves(level, phase)` yields `(new_level, new_phase, rate)` for each move,
            with a name for the move as an optional fourth item. A phase is any hashable value, and
            the integers in it may be unbounded. Moves to one state add up. A rate of 0 is no move.
        start : tuple
            A state `(level, phase)`. The chain has the states that can be reached from it.
        time : {"continuous", "discrete"}
            In discrete time the rates are probabilities, and what they leave of 1 stays put.
        repeats_from : int, optional
            A level from which upwards the moves do not depend on the level. Give it where it holds,
            since those levels are then solved all at once, without being listed.
        repeats_until : int, optional
            The last of the levels that are alike. The rule is followed again above it, so a buffer
            of any length costs about as much to state as a short one.
        vectorized : bool
            Whether the rule [takes arrays of states](chains.md#vectorized-rules).
        progress : bool
            Whether to show a bar that counts the states.

        Returns
        -------
        Chain
            Ask it for `stationary()`, `transient(start)` or `passage_time(start, target)`.

        Raises
        ------
        InvalidInputError
            If a move is malformed, or the levels are not alike as claimed. A rule with unbounded
            phases is followed, and so shows its faults, only when a question is asked.

        Examples
        --------
        M/M/1 with room for five customers:

        >>> from qbdh2 import Chain
        >>> def moves(n, phase):
        ...     yield (n + 1, phase, 1.0, "admitted") if n < 5 else (n, phase, 1.0, "lost")
        ...     yield n - 1, phase, 2.0 * (n > 0)
        >>> chain = Chain.from_rules(moves, start=(0, None))
        >>> chain.top, round(chain.stationary().rate("lost"), 6)
        (5, 0.015873)
        """
        if not callable(moves):
            raise InvalidInputError(
                f"moves must be a function of (level, phase), not a {type(moves).__name__}"
            )
        start, time = checked_start(start), _gate.choice(time, "time", (DISCRETE, CONTINUOUS))
        first, last = _folded_levels(start[0], repeats_from, repeats_until)
        flags = _gate.flag(vectorized, "vectorized"), _gate.flag(progress, "progress")
        statement = Statement(moves, start, time, first, last, *flags)
        try:
            chain = chain_of(source_of(statement), cls)
        except SeveralClassesError as error:
            if first < NEVER:
                raise
            chain = chain_of(Reducible(statement, error), cls)
        chain.__setstate__({"_statement": statement})
        return chain

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    def __getstate__(self) -> dict[str, Any]:
        try:
            pickle.dumps(self._statement if isinstance(self._source, Description) else self._source)
        except (pickle.PicklingError, AttributeError, TypeError):
            return {"_source": explored(self)}
        return {"_source": self._source, "_statement": self._statement}

    @property
    def time(self) -> str:
        """Either "discrete" or "continuous"."""
        return self._source.time

    @property
    def top(self) -> int | None:
        """The last level, or None if there is none or the phases have no end."""
        source = self._source
        if not isinstance(source, Description) or source.cycle or source.is_cut:
            return None
        return int(source.top)

    @property
    def _by_levels(self) -> Description | Unending:
        return self._source.by_levels() if isinstance(self._source, Unbounded) else self._source

    @lazy
    def _whole_layout(self) -> Layout | None:
        return (
            stationary_layout(source)
            if isinstance(source := self._by_levels, Description)
            else None
        )

    def _layout(self, cut: int) -> Layout | None:
        if isinstance(source := self._by_levels, Unending):
            description = source.cut(cut) if cut or not source.is_stable else source.first_cut
            return stationary_layout(description) if description else None
        return None if cut else self._whole_layout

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

        Parameters
        ----------
        eps : float, optional
            As for `QBD.solve`; by default 1e-14. It belongs to the route by levels, as do `engine`
            and `leaf_size`, and giving any of the three makes "auto" start with that route.
        rtol : float, optional
            The relative tolerance of every number; by default the larger of 1e-6 and `sqrt(eps)`.
        engine, leaf_size
            As for `QBD.solve`. "h2lib" serves only for the G of levels that repeat without end.
        workers : int, optional
            The most threads to use; by default one for each core that the process may use.
        progress : bool
            Whether to show a progress bar. It also shows when a later question needs more work.
        method : {"auto", "levels", "states", "transform"}
            The [route](routes.md) to take. "auto" takes the one that it expects to be quickest.
        client : dask.distributed.Client, optional
            Take the route by transform, [on the workers](transform.md#on-several-machines) of this
            client.

        Returns
        -------
        Stationary
            It answers questions about means, tails, rates and waiting times.

        Raises
        ------
        UnstableError
            If the level, or an integer of the phase, drifts upwards without end.
        InvalidInputError
            If a rule has several closed classes, and so no single stationary distribution.
        TooLargeError
            If no route can hold the chain.
        """
        own_eps = DEFAULT_EPS if eps is None else eps
        options = check_options(eps=own_eps, engine=engine, leaf_size=leaf_size, workers=workers)
        settings = Settings(*options, _gate.flag(progress, "progress"))
        is_given = {"eps": eps is not None, "engine": engine != "auto", "leaf_size": leaf_size}
        chosen = checked_method(method, [name for name in is_given if is_given[name]], client)
        again = partial(self.stationary, eps, rtol, engine, leaf_size, workers, method=method)
        by_levels = LevelRoute(self._layout, settings)
        return Routing(self._source, by_levels, tolerance(rtol, settings.eps), client).stationary(
            chosen, again
        )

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
        start : tuple, dict, Stationary or Snapshot
            A state (level, phase), a dict from states to probabilities, or a distribution of any
            chain with the same states. A chain from rules may start wherever its rule has moves.
        rtol : float, optional
            The relative tolerance of every number; by default 1e-6.
        workers : int, optional
            The threads for factorizations; by default one for each core.
        progress : bool
            Whether the questions to the result show a progress bar.

        Returns
        -------
        Transient
            Its `at(t)` gives the distribution at a time, and `accumulated(f, t)` an integral.
        """
        from ..answers.transient import Transient
        from ..routes.states.table import Table
        from ..routes.time.start import Process
        from .following import setting_of
        from .starts import starts_of

        own_rtol, threads = tolerance(rtol, DEFAULT_EPS), _gate.thread_count(workers)
        options = self.time == DISCRETE, threads, _gate.flag(progress, "progress")
        starts = starts_of(start)
        space, phases, whole, repeats = setting_of(self._source, self._statement, starts(Rung(0)))
        again = partial(self.transient, starts, rtol, workers)  # type: ignore[arg-type]
        process = Process(Table(space), starts, phases, *options, repeats)
        return Transient(process, whole, own_rtol, starts.generation, again)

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
        start : tuple, dict, Stationary or Snapshot
            As for `transient`.
        target : int or callable
            A level to reach or pass, from whichever side the start is on; or a function of
            (level, phase) that is true on the states to reach.
        eps, rtol, workers, progress
            As for `stationary`.
        vectorized : bool
            Whether the target takes arrays, as a vectorized rule does.

        Returns
        -------
        Duration
            It is 0 from a state of the target, and infinite if the chain never gets there.

        Examples
        --------
        >>> from qbdh2 import gallery
        >>> all_busy = gallery.erlang_a(servers=2, arrival=1.0).passage_time((0, None), 2)
        >>> round(all_busy.mean(), 4)
        3.0
        """
        from ..answers.duration import Duration
        from ..routes.time.route import SMALLEST
        from .following import setting_of
        from .passages import checked_target, laws_of
        from .starts import starts_of

        options = check_options(eps=eps, engine="auto", leaf_size=None, workers=workers)
        settings, starts = Settings(*options, _gate.flag(progress, "progress")), starts_of(start)
        setting = setting_of(self._source, self._statement, starts(Rung(0)))
        goal, own_rtol = checked_target(target, vectorized, setting.space.top), tolerance(rtol, eps)
        laws = laws_of(self._source, setting, starts, goal, own_rtol, settings)
        given: Any = starts, target, eps, rtol, workers, False, vectorized
        return Duration(
            "passage time",
            laws,
            partial(self.passage_time, *given),
            own_rtol,
            is_discrete=self.time == DISCRETE,
            atol=own_rtol * SMALLEST,
        )

    def __repr__(self) -> str:
        source, names = self._source, ""
        shape = "levels without end" if self.top is None else f"levels 0 to {self.top:,}"
        if isinstance(source, Reducible):
            shape = "several closed classes"
        elif isinstance(source, Description):
            shape += f" and {counted(source.phase_count, 'phase')}"
            if source.move_names:
                names = f"; named moves {brief(sorted(source.move_names))}"
        return f"<Chain with {shape}, in {self.time} time{names}>"


def chain_of(source: Source, kind: type[Chain] = Chain) -> Chain:
    """From moves that are already checked."""
    chain = object.__new__(kind)
    chain.__setstate__({"_source": source})
    return chain


def explored(chain: Chain) -> Description:
    """Its moves. Levels that never repeat are cut well above all that have any weight."""
    if isinstance(source := chain._by_levels, Description):  # noqa: SLF001
        return source
    route = LevelRoute(chain._layout, Settings(DEFAULT_EPS))  # noqa: SLF001
    lowest = first_ladder(route, DEFAULT_EPS, Guard()).lowest_cut
    return next(filter(None, map(source.cut, (lowest + 2, lowest + 1, lowest))))


def _folded_levels(start: int, repeats_from: Any, repeats_until: Any) -> tuple[int, int]:
    first = _gate.optional_count(repeats_from, "repeats_from", 0)
    last = NEVER
    if repeats_until is not None:
        if first is None:
            raise InvalidInputError("repeats_until needs repeats_from, where the like levels begin")
        last = _gate.count(repeats_until, "repeats_until", first, MOST_REPEATS // 2)
    if max(start - (last < NEVER) * last, first or 0) > MOST_LEVELS:
        raise TooLargeError(
            f"rules are followed up to the limit of {MOST_LEVELS:,} levels",
            "state longer runs by repeats_until, or by Level(repeat=)",
        )
    return NEVER if first is None else first, last


def _listed(levels: Iterable[Level]) -> list[Level]:
    """One that does not know its length may have no end."""
    if isinstance(levels, Sized):
        return list(levels)
    found, size = list[Level](), 0
    for level in levels:
        if isinstance(level, Level) and not (found and level is found[-1]):
            size += _BYTES_OF_A_LEVEL + sum(map(bytes_of, blocks_of(level)[0].values()))
        found.append(level)
        if size > _MOST_YIELDED_BYTES or len(found) > _MOST_YIELDED:
            raise TooLargeError(
                f"the iterator yields more than the limit of {_MOST_YIELDED:,} levels, or of "
                f"{_MOST_YIELDED_BYTES / 1e9:g} GB with {_BYTES_OF_A_LEVEL // 1000} kB for each",
                "give levels without end as a function of n, or end with repeat=math.inf",
                "a list may be of any size",
            )
    return found


def _described(levels: Iterable[Level], time: str | None, normalize: bool) -> Description:
    if not isinstance(levels, Iterable) or not (levels := _listed(levels)):
        raise InvalidInputError("levels must be a list of Level that is not empty, or a function")
    stretches, any_amount, n, previous = [], time is not None, 0, None
    for i, level in enumerate(levels):
        _gate.instance(level, f"levels[{i}]", Level, "a Level")
        if math.isinf(level.repeat) and i < len(levels) - 1:
            raise InvalidInputError(f"levels[{i}] repeats without end, but is not the last")
        if level is not previous:
            stretch, time = checked_stretch(
                level, n, time, normalize=normalize, any_amount=any_amount
            )
        stretches.append(stretch)
        n, previous = n + stretch.length, level
    if n > MOST_REPEATS:
        raise TooLargeError(f"the chain has {n:,} levels, above the limit of {MOST_REPEATS:,}")
    description = Description(stretches, str(time), int(math.isinf(levels[-1].repeat))).merged()
    description.check_shapes()
    return description
