"""One table, as text, as HTML and as LaTeX."""

import html
from collections.abc import Sequence
from typing import NamedTuple

from .._checks.tracing import concrete

_LATEX = {x: f"\\{x}" for x in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\n": " ",
}


class TextTable(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""

    def text(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        body = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        return "\n".join([*body, self.caption]).rstrip()

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            inner = (f"<{tag}>{_as_text(cell)}</{tag}>" for cell in cells)
            return f"<tr>{''.join(inner)}</tr>"

        body = "".join(row(cells, "td") for cells in self.rows)
        head = row(self.header, "th")
        caption = "".join(f"<p>{_as_text(x)}</p>" for x in self.caption.splitlines())
        return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>{caption}"

    def latex(self) -> str:
        def row(cells: Sequence[str]) -> str:
            line = " & ".join(x.translate(str.maketrans(_LATEX)) for x in cells)
            # The end of the row before would take a bracket or a star for its own.
            return "{}" * line.startswith(("[", "*")) + line + r" \\"

        head = [rf"\begin{{tabular}}{{{'l' * len(self.header)}}}", r"\toprule"]
        body = [row(self.header), r"\midrule", *map(row, self.rows)]
        return "\n".join([*head, *body, r"\bottomrule", r"\end{tabular}"])


def _as_text(text: str) -> str:
    """A notebook would also take two dollar signs for mathematics."""
    return html.escape(text).replace("$", "<span>$</span>")


class Tabular:
    """A result that shows as a table, in a terminal and in a notebook."""

    def _table(self) -> TextTable:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


def show(value: object, form: str) -> str:
    """A formatted number, or "?" where a transformation hides or batches it."""
    known = concrete(value)
    if known is None or known.dtype == object or known.shape:
        return "?"
    return format(known.item(), form)
