"""Pictures, drawn with matplotlib (the extra `plot`). Each function returns its Axes.

Given `ax`, a function draws there and leaves pyplot alone. Otherwise it opens a pyplot figure.
"""

from .levels import joint, stationary
from .solver import convergence, decay, partition
from .times import duration, over_time

__all__ = ["convergence", "decay", "duration", "joint", "over_time", "partition", "stationary"]
