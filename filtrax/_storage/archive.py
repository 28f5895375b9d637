"""The file format: a NumPy `.npz` of arrays, with a JSON header."""

import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

VERSION = 3  # See `migrations` for the earlier ones.
_HEADER = "filtrax"


def write(path: Path, kind: str, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """All or nothing: a crash leaves whatever was at `path` before."""
    text = json.dumps({"version": VERSION, "kind": kind, **header})
    contents: dict[str, Any] = {k: np.asarray(v) for k, v in arrays.items()}
    contents[_HEADER] = np.asarray(text)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            np.savez(file, **contents)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with path.open("rb") as file:
        try:
            # The zip format's checksums catch damage, as each array is read whole.
            with zipfile.ZipFile(file) as archive:
                if archive.testzip() is not None:
                    raise zipfile.BadZipFile
            file.seek(0)
            arrays = dict(np.load(file, allow_pickle=False))
            header = json.loads(str(arrays.pop(_HEADER)))
            version = int(header["version"])
            _ = header["kind"]
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            KeyError,
            OSError,
            RuntimeError,
            TypeError,
            ValueError,
        ) as error:
            raise damaged(path) from error
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this filtrax reads up to version "
            f"{VERSION}. Upgrade filtrax."
        )
    return header, arrays


def damaged(path: Path) -> ValueError:
    return ValueError(
        f"{path} is damaged, or was not written by filtrax. Restore it from a copy."
    )
