"""The checks that make a Level's blocks part of a Markov chain."""

from __future__ import annotations

import math

import numpy as np

from ..blocks.operations import compact, is_zero, zeros
from ..errors import InvalidInputError
from ..markov.description import Description, Stretch, block_name
from ..markov.rows import CONTINUOUS, LOOSEST_TOLERANCE, Rows
from .level import Level, blocks_of


def checked_stretch(
    level: Level,
    n: int,
    time: str | None,
    *,
    normalize: bool,
    any_amount: bool,
    tolerance: float = 0,
) -> tuple[Stretch, str]:
    """The stretch, and the kind of time that it has."""
    given, own_tolerance = blocks_of(level)
    moves = {0: zeros((level.size, level.size))} | {k: compact(b) for k, b in given.items()}
    if time is None and all(map(is_zero, moves.values())):
        time = CONTINUOUS
    try:
        rows = Rows(
            {block_name(step): moves[step] for step in sorted(moves)},
            "local",
            time,
            max(own_tolerance, tolerance),
        )
        if normalize:
            rows.normalize(any_amount=any_amount)
        rows.defect(may_leak=False)
    except InvalidInputError as error:
        raise InvalidInputError(
            f"level {n}: {error.finding}", *error.remedies, place=error.place
        ) from None
    blocks = zip(sorted(moves), rows.blocks.values(), strict=True)
    kept = {step: block for step, block in blocks if not is_zero(block)}
    length = 1 if math.isinf(level.repeat) else int(level.repeat)
    return Stretch(kept, np.arange(level.size), length), rows.time


def check_rates(description: Description) -> None:
    """For moves from a file, whose diagonals say nothing."""
    for first, stretch in zip(description.firsts, description.stretches, strict=False):
        if stretch.size:
            level = Level(jumps={0: zeros((stretch.size,) * 2)} | dict(stretch.moves))
            checked_stretch(
                level,
                first,
                CONTINUOUS,
                normalize=True,
                any_amount=True,
                tolerance=LOOSEST_TOLERANCE,
            )
