"""The table of cbuild/states. Arrays are bytes, with the types that native/states.py gives them."""

from typing import Any, TypeAlias

# One yield of a vectorized rule: its levels, the integers of its phases, its rates and its names.
_Columns: TypeAlias = tuple[bytes, tuple[bytes, ...], bytes, bytes]

class LimitError(Exception):
    """Its arguments are the status, and the level and the phase that would pass the limit."""

class Table:
    def __init__(self, first: int, last: int, dimension: int, limits: tuple[int, ...]) -> None: ...
    def reach(self, sources: bytes, levels: bytes, phases: bytes) -> None:
        """Add states, with links to them from any folded sources."""

    def follow(self, walk: tuple[Any, ...], top: int) -> int:
        """Ask a plain rule about some of the states that wait, and count them."""

    def probe(self, walk: tuple[Any, ...], levels: bytes, phases: bytes) -> None: ...
    def take(self, top: int, most: int) -> bytes:
        """States that wait, for a vectorized rule."""

    def add(
        self, sources: tuple[bytes, bytes, bytes], columns: _Columns, is_probed: bool
    ) -> int | None:
        """A move for each source. Returns the index of the first that is not valid."""

    def numbers(self, coordinates: bytes) -> bytes: ...
    def states(self, first: int) -> bytes: ...
    def moves(self, first: int) -> bytes: ...
    def coordinates(self, first: int) -> bytes: ...
    def take_probed(self) -> bytes: ...
    def sort(self, places: bytes) -> tuple[bytes, bytes, bytes, bytes]:
        """The order, starts and moves of qs_sort, and the closed classes."""

def box_moves(
    lows: bytes, sides: bytes, level: int, count: int, yields: list[_Columns], most_total: float
) -> list[bytes]:
    """The sorted moves of so many levels of a box, from the yields for all their states."""

def box_classes(levels: list[bytes], phase_count: int, start: int) -> bytes:
    """As qs_closed_classes, from all levels of a box."""
