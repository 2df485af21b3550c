"""The right answers for the seeded hard models, kept on disk since they are slow to find."""

from __future__ import annotations

import hashlib
from pathlib import Path
from typing import Any

import gth
import numpy as np

from qbdh2 import QBD

TAILS = (1e-6, 1e-12, 1e-20, 1e-30, 1e-40)
# NumPy's extended precision has no BLAS, so only models up to this size are confirmed in it.
_LARGEST_CONFIRMED = 80


def _numbers(reference: gth.Reference, levels: list[int]) -> Any:
    return np.array([*reference.moments, *map(reference.tail, levels)])


def right_answers(model: QBD, *, confirm: bool = False) -> dict[str, Any]:
    """`numbers` holds two moments, then the tails at `levels`.

    `rounding` is their largest relative change in extended precision, or NaN.
    """
    reference = gth.Reference(model)
    levels = [reference.last_level_above(tail) for tail in TAILS]
    numbers, rounding = _numbers(reference, levels), np.nan
    if confirm and model.size <= _LARGEST_CONFIRMED:
        precise = _numbers(gth.Reference(model, np.longdouble), levels)
        numbers, rounding = precise, np.abs(numbers / precise - 1).max()
    answers = {"G": reference.G, "marginal": reference.marginal, "levels": np.array(levels)}
    return answers | {"numbers": numbers, "rounding": rounding}


def kept_answers(model: QBD, folder: Path) -> dict[str, Any]:
    blocks = [
        getattr(part, name, None)
        for part in (model, model.boundary)
        for name in ("down", "local", "up")
    ]
    content = b"".join(gth.dense(block).tobytes() for block in blocks if block is not None)
    path = folder / f"{hashlib.sha256(content).hexdigest()[:24]}.npz"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".draft.npz")
        np.savez(draft, **right_answers(model, confirm=True))
        draft.replace(path)
    with np.load(path) as kept:
        return dict(kept)
