"""`filtrax cache`: where compiled kernels are kept, and how much room they take."""

import argparse
from typing import Any

from .._engine import store


def add_to(commands: Any) -> None:
    command = commands.add_parser("cache", help="show the folder of compiled kernels")
    command.add_argument("--clear", action="store_true", help="empty it")
    command.set_defaults(act=_cache)


def _cache(arguments: argparse.Namespace) -> None:
    folder = store.folder()
    if folder is None:
        print("Nothing is stored, since FILTRAX_CACHE is off.")
        return
    if arguments.clear:
        store.trim(folder, 0)
    entries = store.entries(folder)
    size = sum(entry.size for entry in entries)
    print(folder)
    print(f"{len(entries):,} files, {size / 2**20:.1f} MB of {store.MOST_BYTES >> 20} MB")
    if not store.is_trusted(folder):
        print("It is not used, since other users can write to it. Run chmod go-w on it.")
    if arguments.clear and entries:
        raise OSError(
            f"Some files in {folder} could not be removed. Check its permissions."
        )
