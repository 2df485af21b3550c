"""Queues stated as rules, short enough to copy. Time is continuous."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from .. import _gate
from ..models.chain import Chain
from .arguments import nonnegative, phase_type, rates

Moves = Iterator[tuple[int, Any, float]]


def breakdowns(
    servers: int = 4,
    arrival: float = 2.5,
    service: float = 1.0,
    failure: float = 0.01,
    repair: float = 0.1,
) -> Chain:
    """M/M/c whose servers fail, busy or not, and are repaired. The phase counts working ones."""
    servers = _gate.count(servers, "servers")
    rates(arrival=arrival, service=service, failure=failure, repair=repair)

    def moves(n: int, working: int) -> Moves:
        yield n + 1, working, arrival
        yield n - 1, working, min(n, working) * service
        yield n, working - 1, working * failure
        yield n, working + 1, (servers - working) * repair

    return Chain.from_rules(moves, start=(0, servers), repeats_from=servers)


def retrial(
    servers: int = 1, arrival: float = 1.0, service: float = 2.0, retry: float = 0.5
) -> Chain:
    """M/M/c with no waiting room. The level is the orbit, and the phase counts busy servers."""
    servers = _gate.count(servers, "servers")
    rates(arrival=arrival, service=service, retry=retry)

    def moves(orbit: int, busy: int) -> Moves:
        yield orbit, busy - 1, busy * service
        if busy < servers:
            yield orbit, busy + 1, arrival
            yield orbit - 1, busy + 1, orbit * retry
        else:
            yield orbit + 1, busy, arrival

    return Chain.from_rules(moves, start=(0, 0))


def priority(
    places: int = 50,
    arrival: tuple[float, float] = (0.3, 0.4),
    service: tuple[float, float] = (1.0, 1.0),
) -> Chain:
    """One server and two classes, urgent first, which interrupts the other.

    The level counts ordinary customers, and the phase urgent ones, who are lost beyond `places`.
    """
    places = _gate.count(places, "places")
    urgent_arrival, other_arrival = nonnegative(arrival, "arrival", (2,))
    urgent_service, other_service = nonnegative(service, "service", (2,))

    def moves(n: int, urgent: int) -> Moves:
        yield n + 1, urgent, other_arrival
        if urgent < places:
            yield n, urgent + 1, urgent_arrival
        if urgent:
            yield n, urgent - 1, urgent_service
        elif n:
            yield n - 1, 0, other_service

    return Chain.from_rules(moves, start=(0, 0), repeats_from=1)


def ph_ph_c(arrival: tuple[Any, Any], service: tuple[Any, Any], servers: int = 1) -> Chain:
    """PH/PH/c, from the starting vector and the matrix of each phase-type distribution.

    The phase is the stage of the next arrival, and the number of servers in each stage of service.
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
            yield n, (k, busy), approach[stage, k]
            for after, chance in starts(busy, n < servers):
                yield n + 1, (k, after), arrive[stage] * renewal[k] * chance
        for i, count in enumerate(busy):
            others = changed(busy, i, -1)
            for j in advance[i].nonzero()[0].tolist():
                yield n, (stage, changed(others, j, 1)), count * advance[i, j]
            for after, chance in starts(others, n > servers):
                yield n - 1, (stage, after), count * finish[i] * chance

    idle = (int(renewal.argmax()), (0,) * len(begin))
    return Chain.from_rules(moves, start=(0, idle), repeats_from=servers + 1)
