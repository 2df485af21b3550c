"""From the cells of a text file or a sheet to a block, refusing what can be read in two ways."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import TypeAlias

import numpy as np

from .._types import Floats
from ..errors import InvalidInputError
from . import triplets
from .checks import dense_block
from .headers import Layout, counts, find_layout
from .labels import Labelled, Labels
from .lexing import NUMBER, Line, Numbers, Row, of_equal_width
from .scale import common_factor

# After a colon, these settle how a table is read.
READINGS = DENSE, TRIPLETS = "dense", "triplets"
PADDED_GROUP = re.compile(r" 0\d\d")

# Each call starts afresh. The cells are never all held, and most checks end within a few rows.
_Rows: TypeAlias = Callable[[], Iterator[Row]]


@dataclass
class Table:
    where: str
    rows: _Rows  # without comments, empty rows, and empty cells at the end of a row
    last: list[str]
    fields: int  # in the last row, with those empty cells
    lines_before: Callable[[int], Iterator[Line]]  # with the comments
    delimiter: str = ""  # a sheet has none
    is_guessed: bool = False
    # The rows from a line on, if they hold only numbers that can be read in one way.
    plain_rows: Callable[[int], Floats | None] = lambda _: None

    def block(
        self, square: bool | None, reading: str | None, phases: int | None = None
    ) -> Labelled:
        """Where known: whether the block must be `square`, and the most `phases` it can have."""
        where = self.where
        layout = find_layout(where, self.rows, self.last, self.fields, square)
        above, left, header, _ = layout

        def body() -> Iterator[Row]:
            rows = islice(self.rows(), above, None)
            return ((number, cells[left:]) for number, cells in rows) if left else rows

        number, top = next(body())
        factor = common_factor(where, self.lines_before(number))
        matrix = self._parse(body, number, left).reshape(-1, len(top))
        columns = triplets.triplet_columns(header or self._remark_before(number))
        if reading != DENSE and len(top) == 3 and columns:
            named = matrix if columns == [0, 1, 2] else matrix[:, columns]
            if reading or triplets.has_places(named):
                matrix, reading = named, TRIPLETS
        if (
            reading is None
            and factor is None
            and _are_triplets(where, body, matrix, square, phases)
        ):
            reading = TRIPLETS
        if reading == TRIPLETS:
            if factor is not None:
                raise InvalidInputError(f"{where}: triplets cannot have a common scale factor")
            return Labelled(triplets.from_triplets(where, matrix, square is not False))
        if reading is None:
            layout = _with_numbering(where, body, matrix, square, layout)
            matrix = matrix[layout.rows_above - above :, layout.columns_left - left :]
        if factor is not None:
            with np.errstate(over="ignore"):
                matrix *= factor
        labels = self._labels(layout, matrix.shape[1], number)
        return Labelled(dense_block(where, matrix), tuple(labels))

    def _labels(self, layout: Layout, width: int, first_line: int) -> Iterator[Labels]:
        above, left, _, has_row_labels = layout
        if has_row_labels:
            names = [cells[left - 1] for _, cells in islice(self.rows(), above, None)]
            yield Labels(self.where, "rows", names)
        # Units, a ruler or the name of pandas' index may stand between the header and the numbers.
        may_be_title = self.delimiter == " "
        for _, cells in reversed(list(islice(self.rows(), above))):
            names = cells[-width:]
            if len(cells) <= width + left and len(set(names) - {""}) == width:
                yield Labels(self.where, "columns", names, may_be_title)
                may_be_title = True
        if len(words := self._remark_before(first_line)) == width:
            yield Labels(self.where, "columns", words, may_be_title=True)

    def _parse(self, body: _Rows, first_line: int, left: int) -> Floats:
        if left or (values := self.plain_rows(first_line)) is None:
            numbers = Numbers(self.where, left + 1, fortran=bool(self.delimiter))
            rows = of_equal_width(self.where, body())
            values = numbers.parse(_ungrouped(self.where, rows) if self.delimiter == " " else rows)
            numbers.check_bare_exponents(body())
            # Semicolons are the custom of the countries where a point separates thousands.
            numbers.check_marks(".," if self.delimiter == ";" else ",")
        if self.delimiter == "," and self.is_guessed:
            _check_commas(self.where, body)
        return values

    def _remark_before(self, number: int) -> list[str]:
        """The words of a comment just above the numbers, where `numpy.savetxt` puts a header."""
        remarks = deque((line for _, line in self.lines_before(number) if line.strip()), 1)
        return re.findall(r"\w+", "".join(remarks))


def _check_commas(where: str, rows: _Rows) -> None:
    """Refuse commas that may be decimal marks, in a file that was split at them."""
    first = list(islice(rows(), 3))
    width = len(first[0][1])
    # Nobody writes a number of its own as 05 or 25e-01.
    fraction = re.compile(r",(?:0\d|\d\d+[eEdD])")
    doubtful = first[0] if width == 2 and len(first) != 2 else None
    padded = None
    for number, cells in rows():
        text = ",".join(cells)
        if width % 2 or "." in text or "/" in text:
            return
        if not padded and fraction.search(text) and fraction.search(",".join(["", *cells[1::2]])):
            padded = number, cells
    if not (row := padded or doubtful):
        return
    pairs = (",".join(cells[k : k + 2]) for _, cells in rows() for k in range(0, width, 2))
    if all(map(NUMBER.fullmatch, pairs)):
        a, b = row[1][:2]
        raise InvalidInputError(
            f"{where}, line {row[0]}: '{a},{b}' is ambiguous, as the comma may mark decimals or "
            f"separate entries; write '{a}.{b}' for one number or '{a} {b}' for two"
        )


def _ungrouped(where: str, rows: Iterator[Row]) -> Iterator[Row]:
    """Refuse spaces that separate thousands, which a group such as 000 gives away."""
    group = re.compile(r"(?<!\S)-?[1-9]\d{0,2} 0\d\d(?!\d)\S*")
    for number, cells in rows:
        if PADDED_GROUP.search(text := " ".join(cells)) and (found := group.search(text)):
            raise InvalidInputError(
                f"{where}, line {number}: {found[0]!r} is ambiguous, as it may be one number or "
                "two; write numbers without thousands separators or leading zeros"
            )
        yield number, cells


def _are_triplets(
    where: str, rows: _Rows, matrix: Floats, square: bool | None, phases: int | None
) -> bool:
    """For a table whose header does not tell."""
    if not triplets.has_places(matrix):
        return False
    height, (number, top) = len(matrix), next(rows())
    # Programs write all indices alike, so one 2.0 among integers is a person's mark of data.
    as_integers = top[0].isdigit()
    marks = (cell.isdigit() != as_integers for _, cells in rows() for cell in cells[:2])
    if (height == 3 or not square) and any(marks):
        return False
    from_one = matrix[:, :2].min() > 0
    if height == 3:
        doubtful = triplets.three_lines_may_be_triplets(matrix, phases)
    elif height < 3 and not (square and from_one):
        return False
    elif from_one and (square or (square is None and triplets.has_distinct_places(matrix))):
        numbered = counts(top) if height == 4 else height == 2 and counts(c[0] for _, c in rows())
        if not (doubtful := numbered or triplets.starts_with_sizes(matrix)):
            return True
    else:
        has_header = square is not False and height == 4 and counts(top)
        doubtful = bool(as_integers or square) and triplets.has_distinct_places(matrix)
        doubtful &= not has_header or (triplets.is_sorted(matrix) and bool(matrix[:, 2].all()))
    if doubtful:
        raise InvalidInputError(
            f"{where}, line {number}: the lines are ambiguous, as they may or may not all be "
            f"(row, column, value) triplets; give {where}:{TRIPLETS} if they are, or "
            f"{where}:{DENSE} for the rows of a matrix, or save it as .mat or Matrix Market"
        )
    return False


def _with_numbering(
    where: str, rows: _Rows, matrix: Floats, square: bool | None, layout: Layout
) -> Layout:
    """Take a first row or column that numbers the phases for labels, or refuse one that may."""
    (number, top), (height, width) = next(rows()), matrix.shape

    def left(skip: int = 0) -> Iterator[str]:
        return (cells[0] for _, cells in islice(rows(), skip, None))

    header = counts(top) and height > 1 and (height == width + 1 > 2 or height != width > 2)
    index = width > 1 and (width == height + 1 > 2 or width != height > 2) and counts(left())
    both = min(height, width) > 2 and top[0] == "0" and counts(top[1:]) and counts(left(1))
    if header and height == width + 1 and square is not False:
        return layout._replace(rows_above=layout.rows_above + 1)
    if index and width == height + 1 and square:
        return layout._replace(columns_left=layout.columns_left + 1, has_row_labels=True)
    if header or index or both:
        part, cells = ("column", list(islice(left(), 3))) if index else ("row", top)
        raise InvalidInputError(
            f"{where}, line {number}: the first {part} ({', '.join(cells[:3])}, ...) is ambiguous, "
            "as it may be labels or data; remove labels (in pandas: header=False, index=False), "
            f"or give {where}:{DENSE} if it is data"
        )
    return layout
