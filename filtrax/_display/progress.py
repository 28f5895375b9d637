"""A progress bar that only a waiting person sees."""

import sys
from collections.abc import Iterable
from typing import TypeVar

import jax

_T = TypeVar("_T")


def progress(items: Iterable[_T], total: int, label: str | None) -> Iterable[_T]:
    """Iterate, with a bar once a second has passed. No label means no bar."""
    interactive = sys.stderr.isatty() or "ipykernel" in sys.modules
    if label is None or not interactive or jax.process_index() != 0:
        return items
    from tqdm import tqdm

    return tqdm(items, desc=label, total=total, delay=1.0, leave=False)
