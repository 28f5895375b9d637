"""What the user calls the entries of a state."""

import difflib
import itertools
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from ..spaces import AbstractSpace, Product, Rotation


def as_names(
    names: Iterable[str] | None, n: int | None = None, what: str = "names"
) -> tuple[str, ...] | None:
    """With `n`, there must be that many."""
    if names is None:
        return None
    is_one = isinstance(names, str) or not isinstance(names, Iterable)
    found = (names,) if is_one else tuple(names)
    is_text = all(isinstance(name, str) and name for name in found)
    if not is_text or len(found) != (n or len(found) or 1):
        which = "one or more" if n is None else f"all {n}"
        raise ValueError(
            f"{what} must label {which} states with text; got {list(found)}."
        )
    if isinstance(names, set | frozenset):
        raise TypeError(f"{what} must be in an order, and a set has none. Give a list.")
    if doubled := [name for name, count in Counter(found).items() if count > 1]:
        raise ValueError(
            f"{what} must differ from each other, but {doubled[0]!r} stands twice in "
            f"{list(found)}."
        )
    return tuple(map(str, found))


def places_of(
    wanted: Iterable[str], names: Sequence[str] | None, what: str
) -> tuple[int, ...]:
    """Where each wanted name stands among `names`."""
    if names is None:
        raise ValueError(
            f"{what} names {list(wanted)}, but the states have no names. Give names= to "
            "the signal or to the model."
        )
    for name in wanted:
        if name not in names:
            near = difflib.get_close_matches(str(name), names, 1)
            hint = f" Did you mean {near[0]!r}?" if near else ""
            raise ValueError(
                f"{what} names {name!r}, which is none of {list(names)}.{hint}"
            )
    return tuple(map(names.index, wanted))


def common_names(each: Sequence[tuple[str, ...] | None]) -> tuple[str, ...] | None:
    """The longest, and then what the others add. `None` if states go by their position."""
    named = [names for names in each if names is not None]
    if not named or len(named) < len(each):
        return None
    found = tuple(dict.fromkeys(itertools.chain(max(named, key=len), *named)))
    # Lists of one length that share no name with the first are other words for its states.
    others = [names for names in named if names != named[0]]
    if others and all(
        len(x) == len(named[0]) and not set(x) & set(named[0]) for x in others
    ):
        return None
    return found


def or_numbered(names: Sequence[str] | None, n: int) -> tuple[str, ...]:
    return tuple(f"x{i}" for i in range(n)) if names is None else tuple(names)


def of_errors(space: AbstractSpace | None, names: Sequence[str]) -> tuple[str, ...]:
    """For the d components of an error. A rotation's three are turns about the body's axes."""
    if isinstance(space, Rotation):
        return tuple(f"turn about {axis} ({names[0]}..{names[-1]})" for axis in "xyz")
    if isinstance(space, Product):
        edges = np.cumsum([0, *(part.size or 0 for part in space.parts)]).tolist()
        parts = zip(space.parts, edges, edges[1:], strict=False)
        return tuple(x for part, a, b in parts for x in of_errors(part, names[a:b]))
    d = len(names) if space is None else space.dimension(np.ones(len(names), np.float32))  # type: ignore[arg-type]
    return tuple(names) if d == len(names) else tuple(f"error {i}" for i in range(d))


def distinct(labels: Iterable[str]) -> list[str]:
    """A label that is taken gains an underscore, so that no column replaces another."""
    found: list[str] = []
    for label in labels:
        while label in found:
            label = f"{label}_"
        found.append(label)
    return found
