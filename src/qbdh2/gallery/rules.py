"""Queues stated as rules, short enough to copy. Time is continuous."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from .. import _gate
from ..models.chain import Chain
from .arguments import network_parts, nonnegative, phase_type, rates

if TYPE_CHECKING:
    from ..answers.stationary import Stationary
    from ..answers.transient import Snapshot

Moves = Iterator[tuple[Any, Any, Any, str]]


def breakdowns(
    servers: int = 4,
    arrival: float = 2.5,
    service: float = 1.0,
    failure: float = 0.01,
    repair: float = 0.1,
) -> Chain:
    """M/M/c whose servers fail, busy or not, and are repaired.

    The level counts customers, and the phase working servers. The moves are named "arrival",
    "served", "failure" and "repair".

    Parameters
    ----------
    servers : int
        The number of servers.
    arrival : float
        The rate of arrivals.
    service, failure, repair : float
        The rates of each server.
    """
    servers = _gate.count(servers, "servers")
    rates(arrival=arrival, service=service, failure=failure, repair=repair)

    def moves(n: int, working: int) -> Moves:
        yield n + 1, working, arrival, "arrival"
        yield n - 1, working, min(n, working) * service, "served"
        yield n, working - 1, working * failure, "failure"
        yield n, working + 1, (servers - working) * repair, "repair"

    return Chain.from_rules(moves, start=(0, servers), repeats_from=servers)


def erlang_a(
    servers: int = 10, arrival: float = 8.0, service: float = 1.0, abandonment: float = 0.5
) -> Chain:
    """M/M/c whose waiting customers give up.

    The level counts customers, and the phase is None. The moves are named "arrival", "served" and
    "abandoned".

    Parameters
    ----------
    servers : int
        The number of servers.
    arrival : float
        The rate of arrivals.
    service : float
        The rate of each server.
    abandonment : float
        The rate at which each waiting customer gives up.
    """
    servers = _gate.count(servers, "servers")
    rates(arrival=arrival, service=service, abandonment=abandonment)

    def moves(n: int, phase: None) -> Moves:
        yield n + 1, phase, arrival, "arrival"
        yield n - 1, phase, min(n, servers) * service, "served"
        yield n - 1, phase, max(n - servers, 0) * abandonment, "abandoned"

    return Chain.from_rules(moves, start=(0, None), repeats_from=None if abandonment else servers)


def service_level(
    within: ArrayLike,
    servers: int = 10,
    arrival: float = 8.0,
    service: float = 1.0,
    abandonment: float = 0.5,
    found: Stationary | Snapshot | None = None,
    progress: bool = False,
) -> Any:
    """The share of the calls to an Erlang A queue that are answered within a time.

    Parameters
    ----------
    within : float or array_like
        The longest wait that counts. A caller who gives up is not answered.
    servers, arrival, service, abandonment
        As for `erlang_a`.
    found : Snapshot or Stationary, optional
        The distribution of the callers that a new one finds; by default the stationary one.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    float or ndarray
        With the shape of `within`.
    """
    servers = _gate.count(servers, "servers")
    rates(arrival=arrival, service=service, abandonment=abandonment)

    def moves(ahead: int, phase: str | None) -> Moves:
        if phase is None and ahead >= servers:
            yield ahead - 1, None, servers * service + (ahead - servers) * abandonment, "advance"
            yield 0, "gone", abandonment, "abandoned"

    if found is None:
        found = erlang_a(servers, arrival, service, abandonment).stationary(progress=progress)
    caller = Chain.from_rules(moves, start=(0, None))
    wait = caller.passage_time(
        found, lambda n, phase: phase is None and n < servers, progress=progress
    )
    return wait.cdf(within)


def retrial(
    servers: int = 1, arrival: float = 1.0, service: float = 2.0, retry: float = 0.5
) -> Chain:
    """M/M/c with no waiting room, whose blocked customers try again later.

    The level counts those customers, who are said to be in orbit. The phase counts busy servers.
    The moves are named "admitted", "blocked", "retrial" and "served".

    Parameters
    ----------
    servers : int
        The number of servers.
    arrival : float
        The rate of new arrivals.
    service : float
        The rate of each server.
    retry : float
        The rate at which each customer in orbit tries again.
    """
    servers = _gate.count(servers, "servers")
    rates(arrival=arrival, service=service, retry=retry)

    def moves(orbit: int, busy: int) -> Moves:
        yield orbit, busy - 1, busy * service, "served"
        if busy < servers:
            yield orbit, busy + 1, arrival, "admitted"
            yield orbit - 1, busy + 1, orbit * retry, "retrial"
        else:
            yield orbit + 1, busy, arrival, "blocked"

    return Chain.from_rules(moves, start=(0, 0))


def priority(
    places: int = 50,
    arrival: tuple[float, float] = (0.3, 0.4),
    service: tuple[float, float] = (1.0, 1.0),
) -> Chain:
    """One server and two classes, of which the urgent one interrupts the ordinary one.

    The level counts ordinary customers, and the phase urgent ones. The moves are named "arrival",
    "served", "urgent arrival", "urgent lost" and "urgent served".

    Parameters
    ----------
    places : int
        The most urgent customers that are held. Further ones are lost.
    arrival, service : (float, float)
        The rates of the urgent class, and of the ordinary one.
    """
    places = _gate.count(places, "places")
    urgent_arrival, other_arrival = nonnegative(arrival, "arrival", (2,))
    urgent_service, other_service = nonnegative(service, "service", (2,))

    def moves(n: int, urgent: int) -> Moves:
        yield n + 1, urgent, other_arrival, "arrival"
        if urgent < places:
            yield n, urgent + 1, urgent_arrival, "urgent arrival"
        else:
            yield n, urgent, urgent_arrival, "urgent lost"
        if urgent:
            yield n, urgent - 1, urgent_service, "urgent served"
        elif n:
            yield n - 1, 0, other_service, "served"

    return Chain.from_rules(moves, start=(0, 0), repeats_from=1)


def ph_ph_c(arrival: tuple[Any, Any], service: tuple[Any, Any], servers: int = 1) -> Chain:
    """PH/PH/c: the times between arrivals and the services have phase-type distributions.

    The level counts customers. The phase is the stage of the next arrival, with a tuple that counts
    the servers in each stage. The moves are named "arrival", "served", "arrival stage" and
    "service stage".

    Parameters
    ----------
    arrival, service : (array_like, array_like)
        The starting probabilities of the stages, and the matrix of their rates.
    servers : int
        The number of servers.

    Examples
    --------
    M/E2/1 at load 0.5:

    >>> from qbdh2 import gallery
    >>> queue = gallery.ph_ph_c(arrival=([1], [[-1]]), service=([1, 0], [[-4, 4], [0, -4]]))
    >>> round(queue.stationary().moment(1), 6)
    0.875
    """
    servers = _gate.count(servers, "servers")
    renewal, approach, arrive = phase_type(arrival, "arrival")
    begin, advance, finish = phase_type(service, "service")

    def changed(busy: tuple[int, ...], stage: int, by: int) -> tuple[int, ...]:
        return (*busy[:stage], busy[stage] + by, *busy[stage + 1 :])

    def starts(busy: tuple[int, ...], anyone: bool) -> list[tuple[tuple[int, ...], float]]:
        return [(changed(busy, j, 1), p) for j, p in enumerate(begin)] if anyone else [(busy, 1.0)]

    def moves(n: int, phase: tuple[int, tuple[int, ...]]) -> Moves:
        stage, busy = phase
        for k in range(len(renewal)):
            yield n, (k, busy), approach[stage, k], "arrival stage"
            for after, chance in starts(busy, n < servers):
                yield n + 1, (k, after), arrive[stage] * renewal[k] * chance, "arrival"
        for i, count in enumerate(busy):
            others = changed(busy, i, -1)
            for j in advance[i].nonzero()[0].tolist():
                yield n, (stage, changed(others, j, 1)), count * advance[i, j], "service stage"
            for after, chance in starts(others, n > servers):
                yield n - 1, (stage, after), count * finish[i] * chance, "served"

    idle = (int(renewal.argmax()), (0,) * len(begin))
    return Chain.from_rules(moves, start=(0, idle), repeats_from=servers + 1)


def network(
    arrival: ArrayLike,
    service: ArrayLike,
    routing: ArrayLike,
    places: int | Sequence[int | None] | None = None,
) -> Chain:
    """An open network of two or more single-server queues.

    The level is the first queue, and the phase a tuple of the others. The moves are named
    "admitted", "routed", "departure" and "lost".

    Parameters
    ----------
    arrival, service : array_like
        The rates of arrivals from outside, and of service, at each queue.
    routing : array_like
        Entry (i, j) is the chance that a customer who is served at queue i joins queue j.
    places : int or list, optional
        The most customers at each queue but the first; one who finds it full is lost. None, for
        all or in the list for one, means no limit.

    Examples
    --------
    >>> from qbdh2 import gallery
    >>> line = gallery.network(arrival=[1, 0], service=[2, 3], routing=[[0, 1], [0, 0]])
    >>> round(line.stationary().expect(lambda others: others[0]), 4)
    0.5
    """
    arrivals, services, chances, limits = network_parts(arrival, service, routing, places)
    count = len(services)

    def moves(n: Any, others: tuple[Any, ...]) -> Moves:
        def entering(queues: list[Any], j: int, rate: Any, name: str) -> Moves:
            has_room = queues[j] < limits[j]
            after = [*queues[:j], queues[j] + 1, *queues[j + 1 :]]
            yield after[0], tuple(after[1:]), rate * has_room, name
            yield queues[0], tuple(queues[1:]), rate * ~has_room, "lost"

        queues = [n, *others]
        for i in range(count):
            yield from entering(queues, i, arrivals[i], "admitted")
            rest = [*queues[:i], queues[i] - 1, *queues[i + 1 :]]
            rate = services[i] * (queues[i] > 0)
            yield rest[0], tuple(rest[1:]), rate * max(1 - chances[i].sum(), 0), "departure"
            for j in chances[i].nonzero()[0]:
                yield from entering(rest, j, rate * chances[i, j], "routed")

    return Chain.from_rules(moves, (0, (0,) * (count - 1)), repeats_from=1, vectorized=True)
