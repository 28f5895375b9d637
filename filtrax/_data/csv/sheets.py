"""The named columns of a CSV file, however it was saved, as text."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, NoReturn

from ..._checks.errors import warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Only the names of columns can tell these apart, and nothing else depends on them.
_CODE_PAGES = (
    "utf-8", "cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "mac_roman",
    "cp850", "cp932", "gb18030", "cp950", "cp949",
)  # fmt: skip
_DELIMITERS = ",;\t| "
_TOP = 200  # Lines in which the header is looked for.
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))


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
) -> list[Column]:
    """Empty rows are passed over, and with a warning a last row that was cut short."""
    text, delimiter = _decoded(file, names, encoding)
    text = text.rstrip("\0")  # A card that lost power holds zeros after the last write.
    rows = _rows(file, text, delimiter)
    header = next(row for _, row in rows if _holds(row, names))
    places = [_place(file, header, name) for name in names]
    width = max(i for i, x in enumerate(header) if x.strip()) + 1
    lines = []
    kept = []
    rows = list(rows)
    if not text.endswith(("\n", "\r")) and _is_cut_short([x for _, x in rows], places):
        warn(
            f"{file}, row {rows.pop()[0]} is the last row and was cut short, so it is "
            "left out. If it is whole, end it with a line break."
        )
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
    return [
        Column(file, name, [row[k].strip() for row in kept], lines, delimiter)
        for name, k in zip(names, places, strict=True)
    ]


def has_columns(file: Path, names: Sequence[str], encoding: str | None = None) -> bool:
    try:
        _decoded(file, names, encoding)
    except _NoSuchColumn:
        return False
    return True


class _NoSuchColumn(ValueError):
    pass


def _is_cut_short(rows: list[list[str]], places: Sequence[int]) -> bool:
    """Whether the last row lacks cells, or decimals, that the rows above it all have."""
    if len(rows) < 2 or not "".join(rows[-1]).strip():
        return False
    *above, last = [row for row in rows[-_TOP:] if row]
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


def _plain(name: str) -> str:
    name = unicodedata.normalize("NFKC", name).translate(_INVISIBLE)
    return " ".join(name.strip().strip("\"'").lstrip("#").split()).casefold()


def _holds(row: list[str], names: Sequence[str]) -> bool:
    return {*map(_plain, row)} >= {*map(_plain, names)}


def _place(file: Path, header: list[str], name: str) -> int:
    """Letter case counts only where it tells two columns apart."""
    alike = [i for i, cell in enumerate(header) if _plain(cell) == _plain(name)]
    places = [i for i in alike if header[i].strip() == name] or alike
    if len(places) > 1:
        raise ValueError(f"{file} has {len(places)} columns named {name!r}. Rename one.")
    return places[0]


def _rows(file: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    lines = io.StringIO(text, newline=None)
    lines = map(str.strip, lines) if delimiter == " " else lines
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            # A quote that is never closed would swallow the rows below it.
            if reader.line_num > line and any(
                cell.count(delimiter) >= max(len(row) - 1, 1)
                and re.search(r"\n\W*\d", cell)
                for cell in row
            ):
                raise csv.Error("a quotation mark takes in the rows below")
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{file}, row {line}: {error}. Check its quotes.") from None


def _texts(raw: bytes, encoding: str | None) -> Iterator[str]:
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if marked is None and raw[:400].count(0) > len(raw[:400]) / 5:
        marked = (
            "utf-16-be" if raw[:400:2].count(0) > raw[1:400:2].count(0) else "utf-16-le"
        )
    known = encoding or marked
    for name in [known] if known else _CODE_PAGES:
        try:
            text = raw.decode(name, "replace")
        except LookupError:
            raise ValueError(
                f"There is no encoding {name!r}. Try utf-8 or cp1252."
            ) from None
        if known or name != "utf-8" or "\ufffd" not in text:
            yield text.translate(_INVISIBLE)
    if not known:  # UTF-8 after all, with a stray byte.
        yield raw.decode("utf-8", "replace").translate(_INVISIBLE)


def _decoded(file: Path, names: Sequence[str], encoding: str | None) -> tuple[str, str]:
    """The text and the delimiter under which some line holds all the names."""
    raw = file.read_bytes()
    widest = []
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(f"{file} is a workbook or an archive. Save its table as CSV.")
    for text in _texts(raw, encoding):
        top = "".join(itertools.islice(io.StringIO(text[: 2**20], newline=None), _TOP))
        for delimiter in _DELIMITERS:
            try:
                for _, row in _rows(file, top, delimiter):
                    if _holds(row, names):
                        return text, delimiter
                    found = len({*map(_plain, row)} & {*map(_plain, names)})
                    widest.append(((found, delimiter != " " and len(row)), row))
            except ValueError:
                continue
    header = max(widest, key=lambda x: x[0], default=(0, []))[1]
    absent = next(name for name in names if not _holds(header, [name]))
    raise _NoSuchColumn(
        f"{file} has no column {absent!r}. Its header seems to be "
        f"{[cell.strip()[:40] for cell in header[:30]]}. If that looks garbled, pass --encoding."
    )
