"""A user's words as C identifiers and comments, which they can never break out of."""

import re
import textwrap
from collections.abc import Iterable

from .._model.names import distinct

_KEYWORDS = """alignas alignof and asm auto bool break case catch char class const constexpr
    continue default delete do double else enum explicit export extern false float for
    friend goto if inline int long mutable namespace new not nullptr operator or private
    protected public register restrict return short signed sizeof static struct switch
    template this throw true try typedef typename union unsigned using virtual void
    volatile while xor""".split()
_HEADERS = """assert complex ctype errno features fenv inttypes limits locale math setjmp
    signal stdarg stdbool stddef stdint stdio stdlib string strings time wchar""".split()


def check_name(name: object) -> None:
    valid = isinstance(name, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name)
    if not valid or name in _KEYWORDS:
        raise ValueError(
            "name must be a C identifier: a letter, then letters, digits and underscores, "
            f"and no keyword; got {name!r}."
        )
    if valid[0].lower() in _HEADERS:
        raise ValueError(f"{name}.h would hide a standard header. Choose another name.")


def comment(text: str, indent: str = "") -> str:
    """Nothing is left that could end it, open another, or join two lines."""
    plain = re.sub(r"""[^A-Za-z0-9 _.,:;()=+'"\[\]-]""", " ", text)
    lines = textwrap.wrap(plain, 84 - len(indent))
    return f"{indent}/* " + f"\n{indent}   ".join(lines) + " */"


def identifiers(words: Iterable[str]) -> list[str]:
    """Each reduced to what C allows, and all different."""
    found = []
    for k, word in enumerate(words):
        plain = re.sub(r"[^A-Za-z0-9]+", "_", word).strip("_") or str(k)
        found.append(plain)
    return distinct(found)


def member_names(words: Iterable[str]) -> list[str]:
    """For the members of a struct, which stand alone and so must be no keyword or macro."""
    plain = (x.lower() for x in identifiers(words))
    return distinct(f"p_{x}" if x in _KEYWORDS or x[0].isdigit() else x for x in plain)
