"""`save` and `load`."""

import os
from pathlib import Path

from .._checks.arguments import check_type
from .._driver.feedback import Feedback
from .._filters.base import AbstractFilter
from .._study.bracket import Bracket
from .._study.study import Study
from .._study.sweep import Sweep
from .._verbs.live.online import Online
from . import archive, kinds, migrations

_WRITERS = {
    AbstractFilter: ("filter", kinds.of_filter),
    Feedback: ("filter", kinds.of_filter),
    Online: ("live filter", kinds.of_online),
    Study: ("study", kinds.of_study),
    Sweep: ("sweep", kinds.of_sweep),
    Bracket: ("bracket", kinds.of_bracket),
}
_ALONE = {"study": kinds.to_study, "sweep": kinds.to_sweep, "bracket": kinds.to_bracket}
_WITH_TEMPLATE = {"filter": kinds.to_filter, "live filter": kinds.to_online}


def save(
    path: str | os.PathLike[str],
    item: AbstractFilter | Feedback | Online | Study | Sweep | Bracket,
    *,
    overwrite: bool = False,
) -> None:
    """Write a filter, a live filter or a result, with its arrays of any shape, to one file.

    The write is atomic and uses no pickle. Functions are not stored, so a filter is
    loaded into a template.

    Args:
        path: The file. `.npz` is a fitting suffix.
        item: A filter such as `tuned.filter`, a `Feedback`, an `Online`, a `Study`, a
            `Sweep`, or the result of `bounds.optimal`.
        overwrite: Whether an existing file may be replaced.
    """
    check_type(path, str | os.PathLike, "The first argument", "a path")
    wanted = "a Study or a filter (tuned.filter), an Online, a Sweep or a bracket"
    check_type(item, tuple(_WRITERS), "item", wanted)
    path = Path(path)
    if path.exists() and not overwrite:
        raise FileExistsError(
            f"{path} exists. Choose another name, or pass overwrite=True."
        )
    kind, writer = next(x for cls, x in _WRITERS.items() if isinstance(item, cls))
    archive.write(path, kind, *writer(item))


def load(
    path: str | os.PathLike[str], like: AbstractFilter | Feedback | Online | None = None
) -> AbstractFilter | Feedback | Online | Study | Sweep | Bracket:
    """Read what `save` wrote, with every array in its saved shape and precision.

    Args:
        path: The file.
        like: For a filter, live or not: one built in the same way, such as the filter
            before tuning. It supplies the functions, and the file supplies every array.
    """
    path = Path(path)
    header, arrays = archive.read(path)
    kind = header["kind"]
    filter = like.filter if isinstance(like, Online) else like
    if kind in _WITH_TEMPLATE and filter is None:
        raise ValueError(
            f"{path} holds a {kind}. Pass like=, a filter built in the same way, to "
            "supply its functions."
        )
    if kind not in (_ALONE if filter is None else _WITH_TEMPLATE):
        advice = (
            "Pass it to tune as checkpoint=." if kind == "checkpoint" else "Drop like=."
        )
        raise ValueError(f"{path} holds a {kind}. {advice}")
    try:
        stored = migrations.upgraded(header, arrays, filter)
        if filter is None:
            return _ALONE[kind](stored.header, stored.arrays)
        return _WITH_TEMPLATE[kind](filter, stored.header, stored.arrays, path)
    except KeyError as error:
        raise archive.damaged(path) from error
