"""The named columns of a CSV file, however it was saved, as text."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, NoReturn

from ..._checks.errors import warn
from .headers import NoSuchColumn, Row, is_comment, layout_of, place_of, rows_of

MOST_ROWS_OF_UNITS = 3
# A number, or the start of a date, which may name its weekday and month.
_TIMELIKE = re.compile(r"\W*(\w{3,9},? ){0,2}\d\S*\s*($|\d|\w{3,9},? \d)")
_COMPARED = 200  # Rows above the last, which show what a whole row looks like.


class Column(NamedTuple):
    file: Path
    name: str
    cells: list[str]
    lines: list[int]  # In the file, counting from 1, as a spreadsheet numbers its rows.
    delimiter: str

    def refuse(self, index: int, problem: str, remedy: str) -> NoReturn:
        raise ValueError(
            f"{self.file}, row {self.lines[index]}, column {self.name!r}: "
            f"{self.cells[index][:60]!r} {problem}. {remedy}"
        )


def read_columns(
    file: Path, names: Sequence[str], encoding: str | None = None
) -> tuple[list[Column], list[Column]]:
    """The named columns, and an early and the last cell of each of the others.

    Empty rows and comments are passed over. So, with a warning, are notes below the
    table, and a last row that was cut short. The first name is that of the times.
    """
    layout = layout_of(file, names, encoding)
    header = layout.header
    delimiter = layout.delimiter
    places = [place_of(file, header, name) for name in names]
    width = max(i for i, x in enumerate(header) if x.strip()) + 1
    rows = [
        (line, row)
        for line, row in rows_of(file, layout.text, delimiter)
        if line > layout.line and not is_comment(row, delimiter)
    ]
    if notes := _count_notes(rows, places[0]):
        warn(
            f"{file}, row {rows[-notes][0]} and those after it seem to be notes below the "
            "table, so they are left out. Delete them to be rid of this warning."
        )
        del rows[-notes:]
    is_open = not layout.text.endswith(("\n", "\r"))
    if is_open and _is_cut_short([row for _, row in rows], places):
        warn(
            f"{file}, row {rows.pop()[0]} is the last row and was cut short, so it is "
            "left out. If it is whole, end it with a line break."
        )
    lines = []
    kept = []
    for line, row in rows:
        if len(row) > len(header) and "".join(row[len(header) :]).strip():
            raise ValueError(
                f"{file}, row {line} has {len(row)} cells, and the header {width}. If it "
                "has decimal commas, save it with semicolons between the cells."
            )
        if len(row) < width and delimiter == " " and row:
            raise ValueError(f"{file}, row {line} lacks a cell. Write NaN in its place.")
        if "".join(row).strip():
            lines.append(line)
            kept.append(row + [""] * (width - len(row)))
    if not kept:
        raise ValueError(f"{file} has no rows under its header.")
    named = [
        Column(file, name, [row[k].strip() for row in kept], lines, delimiter)
        for name, k in zip(names, places, strict=True)
    ]
    ends = (min(MOST_ROWS_OF_UNITS, max(len(kept) // 2 - 1, 0)), -1)
    others = [
        Column(file, name.strip(), [kept[i][k].strip() for i in ends], [], delimiter)
        for k, name in enumerate(header[:width])
        if k not in places
    ]
    return named, others


def has_columns(file: Path, names: Sequence[str], encoding: str | None = None) -> bool:
    try:
        layout_of(file, names, encoding)
    except NoSuchColumn:
        return False
    return True


def _count_notes(rows: list[Row], clock: int) -> int:
    """How many rows at the end follow an empty one, and have no time."""
    count = 0
    notes = 0
    for k, (_, row) in enumerate(reversed(rows), 1):
        if not "".join(row).strip():
            notes = count
        elif _TIMELIKE.match("".join(row[clock : clock + 1])):
            break
        else:
            count = k
    return notes


def _is_cut_short(rows: list[list[str]], places: Sequence[int]) -> bool:
    """Whether the last row lacks cells, or decimals, that the rows above it all have."""
    if len(rows) < 2 or not "".join(rows[-1]).strip():
        return False
    *above, last = [row for row in rows[-_COMPARED:] if row]
    if not above or len(last) != min(map(len, above)):
        return bool(above) and len(last) < min(map(len, above))
    cells = [row[len(last) - 1].strip() for row in (*above, last)]
    *usual, own = (len(re.sub(r"^[+-]?\d*[.,]?", "", x)) for x in cells)
    # Only a fixed format writes a last decimal of zero.
    is_fixed = len(set(usual)) == 1 and any(
        re.search(r"[.,]\d+0$", x) for x in cells[:-1]
    )
    is_number = re.fullmatch(r"[+-]?[\d.,]+", cells[-1]) is not None
    return len(last) - 1 in places and is_fixed and is_number and own < usual[0]
