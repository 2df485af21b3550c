"""Numbers so small that they are worked for while that is cheap, but need not be right."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._gate import UNDERFLOW


def allowance(wanted: Any, errors: Any, enough: float) -> Any:
    """What the ladder allows. An error that is small `enough` is just beyond that.

    So the climb goes on, but ends with such an answer rather than with a larger, vaguer number.
    """
    return np.maximum(np.maximum(wanted, UNDERFLOW), np.minimum(errors / 2, enough))
