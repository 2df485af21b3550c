"""The checks of the gallery's parameters."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .. import _gate
from .._types import Floats
from ..blocks.operations import dense
from ..errors import InvalidInputError

# Typed probabilities and rates may miss their sums by this much, relatively.
_ROUNDING = 1e-12


def nonnegative(value: Any, name: str, shape: tuple[int, ...]) -> Floats:
    array = _gate.shaped_array(value, name, shape)
    if array.min() < 0:
        raise InvalidInputError(f"{name} holds {array.min():g}, but cannot be negative")
    return array


def rates(**given: Any) -> list[float]:
    return [float(nonnegative(value, name, ())) for name, value in given.items()]


def phase_type(pair: Any, name: str) -> tuple[Floats, Floats, Floats]:
    """The chances of starting in each stage, the rates between stages, and those of ending."""
    first, matrix = _gate.group(pair, name, ("start", "rates"))
    matrix = _gate.real_matrix(matrix, f"{name}[1]")
    between = np.array(dense(matrix))
    start = nonnegative(
        np.ravel(_gate.real_array(first, f"{name}[0]")), f"{name}[0]", (len(between),)
    )
    endings, allowance = -between.sum(axis=1), _ROUNDING * np.abs(between.diagonal())
    np.fill_diagonal(between, 0)
    if abs(start.sum() - 1) > _ROUNDING:
        raise InvalidInputError(f"{name}[0] sums to {start.sum():.15g}, but should sum to 1")
    if between.min() < 0 or (endings < -allowance).any():
        raise InvalidInputError(
            f"{name}[1] needs rates of at least 0 off its diagonal, and row sums of at most 0"
        )
    return start, between, np.where(endings > allowance, endings, 0)


def network_parts(
    arrival: Any, service: Any, routing: Any, places: Any
) -> tuple[Floats, Floats, Floats, list[float]]:
    """The last has the places of each queue, of which the first has no limit."""
    services = _gate.real_array(service, "service")
    if services.ndim != 1 or (count := len(services)) < 2:
        raise InvalidInputError("service must list the rates of two or more queues")
    chances = nonnegative(routing, "routing", (count, count))
    if (total := chances.sum(axis=1).max()) > 1 + _ROUNDING:
        raise InvalidInputError(f"a row of routing sums to {total:.15g}, but cannot exceed 1")
    given = [places] * (count - 1) if np.ndim(places) == 0 else list(places)
    if len(given) != count - 1:
        raise InvalidInputError(
            f"places must be one number, or one for each of the {count - 1} queues after the first"
        )
    limits = [math.inf, *(_gate.optional_count(own, "places") or math.inf for own in given)]
    arrivals = nonnegative(arrival, "arrival", (count,))
    return arrivals, nonnegative(services, "service", (count,)), chances, limits
