"""A model or a filter in a few readable lines."""

import dataclasses
import textwrap
from typing import Any

import equinox as eqx
import numpy as np

from .._checks.tracing import concrete

_MOST_NUMBERS = 6
_WIDTH = 88


def describe(value: Any, hidden: tuple[str, ...] = ()) -> str:
    """On one line. Fields that are private, `hidden` or at their defaults are left out."""
    if eqx.is_array(value):
        return _numbers(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        parts = []
        for field in dataclasses.fields(value):
            inner = getattr(value, field.name, None)
            is_hidden = field.name.startswith("_") or field.name in hidden
            if not is_hidden and not _is_default(inner, field):
                parts.append(f"{field.name}={describe(inner, hidden)}")
        return f"{type(value).__name__}({', '.join(parts)})"
    if isinstance(value, tuple | list):
        return f"[{', '.join(describe(x, hidden) for x in value)}]"
    if isinstance(value, dict):
        items = (f"{key}: {describe(x, hidden)}" for key, x in value.items())
        return f"{{{', '.join(items)}}}"
    if callable(value):
        return getattr(value, "__name__", type(value).__name__).strip("<>")
    return f"{value:.4g}" if isinstance(value, float) else repr(value)


def _is_default(value: object, field: dataclasses.Field) -> bool:
    if isinstance(value, tuple):
        return not value
    if isinstance(value, int | float | str):
        return value == field.default
    return value is None


def _numbers(array: Any) -> str:
    # A random key has no numbers to show.
    known = concrete(array) if getattr(array.dtype, "kind", "") in tuple("fiub") else None
    if known is None:
        return f"array{array.shape}"
    if known.size <= _MOST_NUMBERS:
        return _listed(known)
    is_small_square = known.ndim == 2 and len(known) == len(known.T) <= _MOST_NUMBERS
    if is_small_square and np.count_nonzero(known) == np.count_nonzero(np.diag(known)):
        return f"diag({_listed(np.diag(known))})"
    return f"array{array.shape}"


def _listed(array: np.ndarray) -> str:
    return f"[{', '.join(map(_listed, array))}]" if array.ndim else f"{array.item():.4g}"


def lines(title: str, parts: dict[str, str]) -> str:
    """A title, and under it each part, wrapped and cut short after three lines."""
    indent = max(map(len, parts), default=0) + 4
    wrapped = [
        textwrap.fill(
            text,
            _WIDTH,
            initial_indent=f"  {name}".ljust(indent),
            subsequent_indent=" " * indent,
            max_lines=3,
            placeholder=" ...",
        )
        for name, text in parts.items()
    ]
    return "\n".join([textwrap.shorten(title, 3 * _WIDTH, placeholder=" ..."), *wrapped])
