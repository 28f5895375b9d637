"""The folder that keeps compiled kernels, and the chains that lead to them.

Its files are machine code and pickles, so it is used only if nobody else can write to it.
Each file's name is a digest of its key, of this processor, of the libraries' versions and
of filtrax's own source, so machines and versions can share a folder. A file appears whole
or not at all, and begins with a digest of its name and its contents. Whatever goes wrong
with the folder costs only time.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import stat
import sys
import time
import uuid
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import equinox
import jax
import jaxlib
import numpy as np

from ..._checks.errors import EngineWarning, warn
from ..llvm.binding import host_description
from .digests import digest_of

MOST_BYTES = 2**28
_BLOCK = 4096  # The least that a file takes on a disk.
_SUFFIX = ".filtrax"
_OURS = re.compile(r"[0-9a-f]{40}(-[0-9a-f]{32})?\.filtrax")  # No other file is touched.
_IMPORTED_AT = time.time()
_CHECK_BYTES = hashlib.blake2b().digest_size
_written: dict[Path, int] = {}  # Bytes, since each folder was last trimmed.
_distrusted: set[Path] = set()


class StoredFile(NamedTuple):
    used_at: float
    size: int
    path: Path


def folder() -> Path | None:
    setting = os.environ.get("FILTRAX_CACHE")
    if setting and setting.strip().lower() == "off":
        return None
    if setting:
        return Path(setting).expanduser()
    import platformdirs

    return platformdirs.user_cache_path("filtrax", appauthor=False)


def load(key: str) -> Any:
    """What was saved under the key, or `None`."""
    path = _path(key)
    if path is None:
        return None
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            check = file.read(_CHECK_BYTES)
            contents = file.read()
    except OSError:
        return None
    if check != _check(path, contents):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # The files that go first are those unused for longest.
    return pickle.loads(contents)


def save(key: str, value: object) -> None:
    path = _path(key)
    if path is None:
        return
    contents = pickle.dumps(value)
    draft = path.with_stem(f"{path.stem}-{uuid.uuid4().hex}")
    try:
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        with open(draft, "xb", opener=functools.partial(os.open, mode=0o644)) as file:
            file.write(_check(path, contents) + contents)
        draft.replace(path)
    except OSError:
        _remove(draft)
    # Listing a folder is slow, so that is done at first, and then only now and then.
    _written[path.parent] = _written.get(path.parent, MOST_BYTES) + len(contents) + _BLOCK
    if _written[path.parent] > MOST_BYTES / 16:
        _written[path.parent] = 0
        trim(path.parent, MOST_BYTES * 7 // 8)


def entries(place: Path) -> list[StoredFile]:
    found = []
    with contextlib.suppress(OSError), os.scandir(place) as listing:
        for file in (x for x in listing if _OURS.fullmatch(x.name)):
            with contextlib.suppress(OSError):  # Another process may have removed it.
                status = file.stat()
                size = max(status.st_size, _BLOCK)
                found.append(StoredFile(status.st_mtime, size, Path(file)))
    return found


def trim(place: Path, most: int) -> None:
    """Remove the files that have gone unused for longest, until that many bytes are left."""
    oldest_last = sorted(entries(place), reverse=True)
    size = sum(entry.size for entry in oldest_last)
    while size > most:
        entry = oldest_last.pop()
        size -= entry.size
        _remove(entry.path)


def is_trusted(place: Path) -> bool:
    try:
        return _is_private(place.stat())
    except OSError:  # It does not exist yet, or it cannot be used at all.
        return True


def _is_private(status: os.stat_result) -> bool:
    if sys.platform == "win32":  # There a user's cache folder is their own.
        return True
    is_shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return status.st_uid in (0, os.geteuid()) and not is_shared


def _path(key: str) -> Path | None:
    place = folder()
    if place is None or (build := _build()) is None:
        return None
    if is_trusted(place):
        return place / f"{digest_of(build, key)}{_SUFFIX}"
    if place not in _distrusted:
        _distrusted.add(place)
        warn(
            f"Compiled kernels are not kept in {place}, since other users can write to it. "
            "Make it your own with chmod go-w, or set FILTRAX_CACHE to another folder or "
            "to off.",
            EngineWarning,
        )
    return None


def _check(path: Path, contents: bytes) -> bytes:
    return hashlib.blake2b(path.name.encode() + contents).digest()


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


@functools.cache
def _build() -> str | None:
    """What all keys share. It is `None` if the source is no longer what was imported."""
    package = Path(__file__).parents[2]
    sources = sorted(x for x in package.rglob("*") if x.suffix in (".py", ".ll"))
    if any(_IMPORTED_AT < x.stat().st_mtime <= time.time() for x in sources):
        return None
    return digest_of(
        *(x.read_bytes() for x in sources),
        *(x.__version__ for x in (jax, jaxlib, np, equinox)),
        version("filtrax"),
        sys.version,
        host_description(),
    )
