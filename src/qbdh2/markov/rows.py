"""What makes blocks a Markov chain: signs, row sums, and the kind of time they imply."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .. import _gate
from .._types import Floats
from ..blocks.operations import Block, row_sums, scale_rows, stacked, with_diagonal
from ..errors import InvalidInputError, Remedy
from ..hmatrix.entries import patches_to_screen
from ..hmatrix.matrix import HMatrix, unwrap
from ..native.arrays import plain_time

DISCRETE, CONTINUOUS = "discrete", "continuous"

# Relative to a row's scale: what counts as rounding, and what as typing with few digits.
_ROUNDING, _SINGLE_ROUNDING, TYPING = 1e-12, 5e-7, 0.05
LOOSEST_TOLERANCE = 1e-4


def tolerance_for(values: Sequence[Any], given: Any = None) -> float:
    """The relative error that rounding or truncation may have left in these inputs."""
    if given is not None:
        if not 0 <= (tolerance := _gate.real_number(given, "tolerance")) <= LOOSEST_TOLERANCE:
            raise InvalidInputError(
                f"tolerance must lie from 0 to {LOOSEST_TOLERANCE:g}, not {given!r}"
            )
        return tolerance
    tolerance = _ROUNDING
    for value in values:
        if isinstance(value, HMatrix):
            tolerance = max(tolerance, min(100 * value.eps, LOOSEST_TOLERANCE))
        elif getattr(getattr(value, "dtype", None), "char", None) in ("f", "e"):  # single, half
            tolerance = max(tolerance, _SINGLE_ROUNDING)
    return tolerance


def plain_rows(
    values: Sequence[Any], time: str | None, tolerance: float
) -> tuple[Floats, str] | None:
    """Copies of dense blocks, and their time, if one pass shows that Rows would find no fault."""
    if (blocks := stacked(*values)) is None:
        return None
    found = (None, DISCRETE, CONTINUOUS)[plain_time(blocks, tolerance)]
    return (blocks, found) if found and time in (None, found) else None


class Rows:
    """The blocks that share rows: all that can follow a state. `local` holds the diagonal."""

    def __init__(
        self, blocks: Mapping[str, Block], local: str, time: str | None, tolerance: float
    ) -> None:
        self.blocks, self._local, self.tolerance = dict(blocks), local, tolerance
        self.given = blocks
        self._diagonal = self.blocks[local].diagonal()
        with np.errstate(over="ignore", invalid="ignore"):
            total: Floats = sum(map(row_sums, self.blocks.values()), np.zeros(1))
        if not np.isfinite(total).all():
            row = int(np.argmin(np.isfinite(total)))
            finding = f"row {row} of {self._names} overflows"
            raise InvalidInputError(finding, "use a larger unit", place=(row,))
        self._total = total
        self.time = time or self._detect_time()
        discrete = self.time == DISCRETE
        self._excess = total - 1 if discrete else total
        rates = np.maximum(np.abs(self._diagonal), np.abs(total - self._diagonal))
        self.scales = np.ones(len(total)) if discrete else rates
        for name, block in self.blocks.items():
            check_signs(name, block, self.scales, tolerance, self.time, is_local=name == local)

    @property
    def _names(self) -> str:
        return " + ".join(self.blocks)

    def _detect_time(self) -> str:
        diagonal, total = self._diagonal, self._total
        if (np.abs(total) <= self.tolerance * np.abs(diagonal)).all() and diagonal.any():
            return CONTINUOUS
        # Killing takes row sums below 1 or below 0, so only the diagonal can tell these apart.
        if (diagonal >= -self.tolerance * np.abs(total - diagonal)).all():
            return DISCRETE
        near_one = np.abs(total - 1) <= 1e-3
        return DISCRETE if near_one.mean() >= 0.5 and diagonal.min() > -1 else CONTINUOUS

    def normalize(self, *, any_amount: bool) -> None:
        """Divide probabilities by their total, or reset a generator's diagonal."""
        if not any_amount and (far := np.abs(self._excess) > TYPING * self.scales).any():
            raise self._wrong_sum(
                int(far.argmax()), "that is too far off for rounding", Remedy.GIVE_TIME
            )
        if self.time == CONTINUOUS:
            beside = with_diagonal(self.blocks[self._local], np.zeros(len(self._total)))
            rates = sum(map(row_sums, (self.blocks | {self._local: beside}).values()), np.zeros(1))
            self.blocks[self._local] = with_diagonal(beside, -rates)
            self.scales = rates
        elif self._total.min() > 0:
            self.blocks = {name: scale_rows(b, 1 / self._total) for name, b in self.blocks.items()}
        else:
            raise self._wrong_sum(int(self._total.argmin()), "add its entries")
        self._excess = np.zeros(len(self._total))

    def defect(self, *, may_leak: bool) -> Floats:
        """What each row lacks, beyond rounding. A row that has too much is refused."""
        allowance = self.tolerance * self.scales
        wrong = (self._excess if may_leak else np.abs(self._excess)) > allowance
        if wrong.any():
            row = int(wrong.argmax())
            typed = abs(self._excess[row]) <= TYPING * self.scales[row]
            check = f"check the row, and the diagonal of {self._local}"
            raise self._wrong_sum(row, Remedy.NORMALIZE if typed else check)
        return np.where(-self._excess > allowance, -self._excess, 0.0)

    def _wrong_sum(self, row: int, *remedies: Remedy | str) -> InvalidInputError:
        return InvalidInputError(
            f"row {row} of {self._names} sums to {self._total[row]:.15g}, "
            f"but should sum to {int(self.time == DISCRETE)} in {self.time} time",
            *remedies,
            place=(row,),
        )


def check_signs(
    name: str, block: Block, scales: Floats, tolerance: float, time: str, *, is_local: bool = False
) -> None:
    rows, cols, values = _negative_entries(block)
    allowance = tolerance * scales[rows]
    if isinstance(block, HMatrix):
        # Truncation errors follow the scale of the whole matrix.
        allowance += block.eps * scales.max()
    wrong = (values < -allowance) & ~((is_local and time == CONTINUOUS) & (rows == cols))
    if wrong.any():
        k = wrong.argmax()
        rule = (
            "probabilities cannot be negative; the rows of a generator would sum to 0"
            if time == DISCRETE
            else "rates cannot be negative, except on the diagonal of local"
        )
        i, j = int(rows[k]), int(cols[k])
        raise InvalidInputError(f"{name}[{i}, {j}] is {values[k]:.6g}, but {rule}", place=(i, j))


def _negative_entries(block: Block) -> tuple[Any, ...]:
    if isinstance(block, np.ndarray):
        rows, cols = (block < 0).nonzero()
        return rows, cols, block[rows, cols]
    if not isinstance(block, HMatrix):
        (places,) = (block.data < 0).nonzero()
        rows = np.searchsorted(block.indptr, places, side="right") - 1
        return rows, block.indices[places], block.data[places]
    found = [(np.empty(0, int), np.empty(0, int), np.empty(0))]
    for rows, cols, entries in patches_to_screen(unwrap(block).tree):
        if entries.min() < 0:
            # The worst entry of each row, and the worst one off the diagonal.
            beside = np.where(rows[:, np.newaxis] == cols, 0, entries)
            found += [(rows, cols[x.argmin(axis=1)], x.min(axis=1)) for x in (entries, beside)]
    rows, cols, values = map(np.concatenate, zip(*found, strict=True))
    order = unwrap(block).order
    return (rows, cols, values) if order is None else (order[rows], order[cols], values)
