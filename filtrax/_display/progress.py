"""A progress bar that only a waiting person sees."""

import contextlib
import contextvars
import sys
from collections.abc import Iterable, Iterator
from typing import TypeVar

import jax

_T = TypeVar("_T")
_IS_HIDDEN = contextvars.ContextVar("is_hidden", default=False)


@contextlib.contextmanager
def no_progress() -> Iterator[None]:
    """For work that a larger bar already counts."""
    token = _IS_HIDDEN.set(True)
    try:
        yield
    finally:
        _IS_HIDDEN.reset(token)


def progress(items: Iterable[_T], total: int, label: str | None) -> Iterable[_T]:
    """Iterate, with a bar once a second has passed. No label means no bar."""
    interactive = sys.stderr.isatty() or "ipykernel" in sys.modules
    if label is None or _IS_HIDDEN.get() or not interactive or jax.process_index() != 0:
        return items
    from tqdm import tqdm

    return tqdm(items, desc=label, total=total, delay=1.0, leave=False)
