"""Numbers as people write them: with either decimal mark, grouped digits, and gaps."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from .sheets import Column

_GAPS = frozenset({
    "", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nil", "missing", "#n/a", "#na",
    "<na>", "nat", "\\n", "-", "--", "\N{EN DASH}", "\N{EM DASH}", ".", "..", "?",
})  # fmt: skip
_SPACES = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")
_TWO_WAYS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_OTHER = {".": ",", ",": "."}
_FORMS = {
    mark: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}(\{group}\d{{2,3}})*\{group}\d{{3}}|\d+)(\{mark}\d*)?|\{mark}\d+)"
        r"([eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, group in _OTHER.items()
}


def _tidied(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
    if cell[:1] in "='" and len(cell) > 1:  # How spreadsheets keep a number as text.
        cell = cell[1:].strip('"')
    return (
        _SPACES.sub("", cell)
        if " " in cell or "'" in cell or not cell.isascii()
        else cell
    )


def is_numeral(cell: str) -> bool:
    return any(form.fullmatch(_tidied(cell)) for form in _FORMS.values())


def _evident_mark(cells: list[str]) -> str | None:
    """By the first number that can be read in only one way."""
    for cell in cells:
        if ("." in cell or "," in cell) and not _TWO_WAYS.fullmatch(cell):
            marks = [mark for mark, form in _FORMS.items() if form.fullmatch(cell)]
            if len(marks) == 1:
                return marks[0]
    return None


def _likely_mark(column: Column, cells: list[str]) -> str:
    """For a column in which every mark is followed by just three digits."""
    doubtful = [i for i, cell in enumerate(cells) if _TWO_WAYS.fullmatch(cell)]
    usual = "," if column.delimiter == ";" else "."
    strange = next((i for i in doubtful if _OTHER[usual] in cells[i]), None)
    # No format writes both 963 and 1,120 unless the mark groups thousands.
    grouped = any(cells[i].endswith("0") for i in doubtful) and any(
        re.fullmatch(r"[+-]?[1-9]\d\d", cell) for cell in cells
    )
    if strange is None and not (grouped and usual == ","):
        return usual
    if strange is not None and grouped:
        return usual
    column.refuse(
        doubtful[0] if strange is None else strange,
        "may have a decimal mark or a separator of thousands",
        "Pass --decimal point or --decimal comma.",
    )


def as_numerals(
    columns: Sequence[Column],
    decimal: str | None,
    missing: Sequence[Sequence[str] | None],
) -> list[np.ndarray]:
    """Floats with NaN for gaps, or exact integers.

    `decimal` is "." or ",". `missing` holds each column's own marks of a gap, or `None`
    for times, which may have none.
    """
    tidy = [list(map(_tidied, column.cells)) for column in columns]
    marks = [decimal or _evident_mark(cells) for cells in tidy]
    evident = set(marks) - {None}
    shared = evident.pop() if len(evident) == 1 else None
    return [
        _parsed(column, cells, mark or shared or _likely_mark(column, cells), codes)
        for column, cells, mark, codes in zip(columns, tidy, marks, missing, strict=True)
    ]


def _as_code(text: str, mark: str) -> float:
    """A mark of a gap may be typed with a point, whatever the file's own mark is."""
    mark = "." if re.fullmatch(r"[+-]?\d+\.\d*", text) else mark
    mark = mark if _FORMS[mark].fullmatch(text) else _OTHER[mark]
    return float(text.replace(_OTHER[mark], "").replace(mark, "."))


def _parsed(
    column: Column, cells: list[str], mark: str, missing: Sequence[str] | None
) -> np.ndarray:
    gaps = _GAPS | {_tidied(text.strip()).lower() for text in missing or ()}
    matches = _FORMS[mark].fullmatch
    group = _OTHER[mark]
    plain = []
    for i, cell in enumerate(cells):
        if cell.lower() in gaps:
            plain.append("nan")
        elif matches(cell):
            plain.append(cell.replace(group, "").replace(mark, "."))
        elif _FORMS[group].fullmatch(cell):
            column.refuse(
                i,
                f"does not have the decimal mark {mark!r}",
                "Correct it, or pass --decimal.",
            )
        elif missing is None:
            column.refuse(i, "is no time", "Correct it, or delete the row.")
        else:
            column.refuse(
                i,
                "is not a number",
                f"Correct it, or if it marks a gap, pass --missing={cell[:60]!r}.",
            )
    try:
        values = np.array(list(map(int, plain)), np.int64)
    except (ValueError, OverflowError):
        values = np.array(list(map(float, plain)))
    if np.isinf(values).any():
        column.refuse(int(np.argmax(np.isinf(values))), "is too large", "Correct it.")
    # A code such as -999 is a gap however many zeros follow it.
    is_gap = np.isin(values, [_as_code(x, mark) for x in gaps if is_numeral(x)])
    return np.where(is_gap, np.nan, values) if is_gap.any() else values
