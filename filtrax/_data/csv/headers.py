"""Where a file's table begins: its encoding, its delimiter and its header."""

import codecs
import contextlib
import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

Row: TypeAlias = tuple[int, list[str]]  # Its line in the file, from 1, and its cells.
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
_NUMBER = re.compile(r"\s*[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?\s*")


class SheetLayout(NamedTuple):
    text: str
    delimiter: str
    header: list[str]
    line: int  # The header's. The table is what follows.


class NoSuchColumn(ValueError):
    pass


def layout_of(file: Path, names: Sequence[str], encoding: str | None) -> SheetLayout:
    """The first under which some line holds all the names.

    In a file without a header, the columns are named "1", "2" and so on.
    """
    raw = file.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(f"{file} is a workbook or an archive. Save its table as CSV.")
    wanted = {*map(_plain, names)}
    seen = []
    numbered = None
    for text in _texts(raw, encoding):
        text = text.rstrip("\0")  # A card that lost power holds zeros at the end.
        top = list(itertools.islice(io.StringIO(text[: 2**20], newline=None), _TOP))
        tables = {mark: _top_rows(file, top, mark) for mark in _DELIMITERS}
        numbered = _numbered(text, tables)
        if numbered and wanted <= {*numbered.header}:
            return numbered
        found = []
        for mark, rows in tables.items():
            for line, row in rows:
                shared = wanted & {*map(_plain, row)}
                if shared == wanted and (line == 1 or not "".join(wanted).isdigit()):
                    found.append(_fitted(SheetLayout(text, mark, row, line), tables))
                seen.append((len(shared), mark != " " and len(row), row))
        if found:  # A comment may mention the names too, but seldom fits the table.
            return next((x for x, fits in found if fits), found[0][0])
    matches, _, header = max(seen, key=lambda x: x[:2], default=(0, 0, []))
    absent = next((x for x in names if _plain(x) not in map(_plain, header)), names[0])
    if numbered and not matches:
        raise NoSuchColumn(
            f"{file} has no column {absent!r}, and seems to have no header. Name its "
            f'columns by their places, from "1" to "{len(numbered.header)}".'
        )
    raise NoSuchColumn(
        f"{file} has no column {absent!r}. Its header seems to be "
        f"{[cell.strip()[:40] for cell in header[:30]]}. If that looks garbled, pass "
        "--encoding."
    )


def is_comment(row: list[str], delimiter: str) -> bool:
    """A lone # may be a cell's value, and so may #N/A."""
    first = row[0].strip() if row else ""
    if first == "#":
        return delimiter == " " or len(row) == 1
    return first.startswith("# ") or (first.startswith("#") and len(row) == 1)


def _top_rows(file: Path, top: list[str], delimiter: str) -> list[Row]:
    rows = []
    with contextlib.suppress(
        ValueError
    ):  # Another delimiter may make sense of the quotes.
        for row in rows_of(file, "".join(top), delimiter):
            rows.append(row)
    return rows


def _body(rows: list[Row], delimiter: str, after: int) -> list[Row]:
    """The rows below a line that hold a number."""
    return [
        (line, row)
        for line, row in rows
        if line > after
        and not is_comment(row, delimiter)
        and any(map(_NUMBER.fullmatch, row))
    ]


def _fitted(
    layout: SheetLayout, tables: dict[str, list[Row]]
) -> tuple[SheetLayout, bool]:
    """With as many names as the table has columns, if that can be, and whether it is.

    A header behind a # is a comment, which need not have the table's delimiter.
    """
    header = layout.header
    is_remark = header[0].lstrip().startswith(("#", "%"))
    bare = header[1:] if not _plain(header[0]) and layout.delimiter == " " else header
    for mark in layout.delimiter + _DELIMITERS * is_remark:
        widths = [len(row) for _, row in _body(tables[mark], mark, layout.line)[:1]]
        for names in (header, bare):
            if widths == [len(names)]:
                return layout._replace(delimiter=mark, header=names), True
    return layout._replace(header=bare), layout.delimiter != " "


def _numbered(text: str, tables: dict[str, list[Row]]) -> SheetLayout | None:
    """That of a table with no header, if the file may be one."""
    for mark in "\t;|, ":  # Commas and spaces may also stand within a cell.
        rows = [x for x in tables[mark] if len(x[1]) > 1 and not is_comment(x[1], mark)]
        if body := _body(rows, mark, 0):
            line, cells = rows[0]
            names = [str(k + 1) for k in range(max(len(row) for _, row in body[:3]))]
            # pandas heads columns that have no names with 0, 1, 2.
            counting = [
                [*map(str, range(len(cells)))],
                ["", *map(str, range(len(cells) - 1))],
            ]
            if line != body[0][0] or cells in counting:
                return None
            return SheetLayout(text, mark, names, line - 1)
    return None


def _plain(name: str) -> str:
    name = unicodedata.normalize("NFKC", name).translate(_INVISIBLE)
    name = re.sub(r"^(#+|%(?=[\s\w]|$))", "", name.strip().strip("\"'"))
    return " ".join(name.split()).casefold()


def place_of(file: Path, header: list[str], name: str) -> int:
    """Letter case counts only where it tells two columns apart."""
    alike = [i for i, cell in enumerate(header) if _plain(cell) == _plain(name)]
    places = [i for i in alike if header[i].strip() == name] or alike
    if len(places) > 1:
        raise ValueError(f"{file} has {len(places)} columns named {name!r}. Rename one.")
    return places[0]


def rows_of(file: Path, text: str, delimiter: str) -> Iterator[Row]:
    lines = io.StringIO(text, newline=None)
    lines = map(str.strip, lines) if delimiter == " " else lines
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if reader.line_num > line and (
                delimiter == " " or _holds_rows(row, delimiter)
            ):
                raise csv.Error("a quotation mark takes in the rows below")
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{file}, row {line}: {error}. Check its quotes.") from None


def _holds_rows(row: list[str], delimiter: str) -> bool:
    """Whether a cell's line breaks part rows of the table, and not lines of a note."""
    first, *later = (line.split(delimiter) for line in delimiter.join(row).split("\n"))
    is_counted = _NUMBER.fullmatch(first[0]) is not None
    return any(
        len(cells) >= len(row)
        and any(map(_NUMBER.fullmatch, cells))
        and (not is_counted or _NUMBER.fullmatch(cells[0]))
        for cells in later
    )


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
