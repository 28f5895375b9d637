"""The files that `filtrax run` is given, one for each sensor, as the rows of one run."""

import argparse
import re
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from .._checks.errors import warn
from .._data.clocks import MOST_SECONDS
from .._data.csv.files import read_csv
from .._data.csv.numerals import is_numeral
from .._data.csv.sheets import has_columns
from .._data.merge import merge
from .._model.names import distinct

_T = TypeVar("_T")


class LoadedLog(NamedTuple):
    ts: np.ndarray
    ys: np.ndarray
    inputs: np.ndarray | None
    origins: list[
        tuple[Path, np.ndarray, np.ndarray]
    ]  # Each file's rows, and their lines.

    def origin(self, row: int) -> str:
        """Where a row came from."""
        found = ((file, lines[rows == row]) for file, rows, lines in self.origins)
        return " and ".join(
            f"{file}, row {lines[0]}" for file, lines in found if len(lines)
        )


def read_log(arguments: argparse.Namespace) -> LoadedLog:
    files = arguments.data
    clocks = {
        file: _time_columns(file, time, arguments.encoding)
        for file, time in _for_each(files, arguments.time, "--time").items()
    }
    units = _for_each(files, arguments.unit or [None], "--unit")
    names = [*arguments.readings, *arguments.inputs]
    m = len(arguments.readings)
    places = [_place(name, clocks, arguments.encoding) for name in names]
    options = {
        k: getattr(arguments, k)
        for k in ("dates", "decimal", "missing", "encoding", "zone", "sort")
    }
    streams = {}
    lines = {}
    for file, time in clocks.items():
        own = [k for k, (source, _) in enumerate(places) if source == file]
        if not own:
            raise ValueError(f"No column of {file} is named in --readings or --inputs.")
        unit = units[file] or (_unit_in(time[0]) if arguments.time_unit else None)
        data = read_csv(file, time, [places[k][1] for k in own], unit=unit, **options)
        if data.ts.dtype.kind not in "Mm":
            _warn_of_unit(file, data.ts, arguments.time_unit)
        for k, values in zip(own, data.values.T, strict=True):
            streams[k] = data._replace(values=values)
        lines[file] = own[0], data.lines
    for k in range(m):
        if np.isnan(streams[k][1]).all():
            raise ValueError(
                f"{places[k][0]}: the column {places[k][1]!r} holds no reading."
            )
    delays = dict(_delay(text, files) for text in arguments.delay)
    if len(files) == 1 and not delays:
        ts = streams[0][0]
        values = np.column_stack([streams[k][1] for k in range(len(names))])
        origins = [(files[0], np.arange(len(ts)), lines[files[0]][1])]
        return LoadedLog(
            ts, values[:, :m], values[:, m:] if arguments.inputs else None, origins
        )
    labels = distinct(f"{file.name}:{column}" for file, column in places)
    rows = merge(
        {labels[k]: streams[k] for k in range(m)},
        delays={
            label: delays.get(file, 0)
            for label, (file, _) in zip(labels, places, strict=True)
        },
        inputs={labels[k]: streams[k] for k in range(m, len(names))} or None,
    )
    origins = [(file, rows.index[labels[k]], own) for file, (k, own) in lines.items()]
    return LoadedLog(rows.ts, rows.ys, rows.inputs, origins)


def _for_each(files: list[Path], values: list[_T], option: str) -> dict[Path, _T]:
    if len(values) not in (1, len(files)):
        raise ValueError(
            f"Give {option} once, or once for each of the {len(files)} files."
        )
    return dict(zip(files, values * (len(files) // len(values)), strict=True))


def _time_columns(file: Path, name: str, encoding: str | None) -> list[str]:
    """Several are written as DATE+TIME, unless one column has that very name."""
    is_one = "+" not in name or has_columns(file, [name], encoding)
    return [name] if is_one else name.split("+")


def _unit_in(name: str) -> str | None:
    """As in "timestamp [ns]" or "time_us"."""
    found = re.search(r"[\W_](ns|us|ms|s|min|h)\W*$", re.sub("[\u00b5\u03bc]", "u", name))
    return found and found[1]


def _warn_of_unit(file: Path, ts: np.ndarray, wanted: str | None) -> None:
    remedy = "Say what they count, as in --unit ms."
    if wanted is not None:
        warn(f"--time-unit cannot convert the plain numbers in {file}. {remedy}")
    elif ts.max() > MOST_SECONDS:
        warn(
            f"The times in {file} are too large for seconds, yet the model gets them "
            f"as they are. {remedy}"
        )


def _called(name: str, files: list[Path]) -> list[Path]:
    return [file for file in files if name in (file.stem, file.name, str(file))]


def _place(
    name: str, clocks: dict[Path, list[str]], encoding: str | None
) -> tuple[Path, str]:
    """The file that holds a column, which may be named as FILE:COLUMN."""
    files = list(clocks)
    if len(files) == 1 and ":" not in name:
        return files[0], name
    found = [file for file in files if has_columns(file, [*clocks[file], name], encoding)]
    prefix, _, column = name.partition(":")
    if not found and column and len(called := _called(prefix, files)) == 1:
        return called[0], column
    if len(found) == 1 or len(files) == 1:
        return (found or files)[0], name
    if found:
        choices = " or ".join(f"{file.stem}:{name}" for file in found)
        raise ValueError(f"Several files have a column {name!r}. Write {choices}.")
    raise ValueError(
        f"No file has a column {name!r} beside its times. If the files name their times "
        "differently, give --time once for each."
    )


def _delay(text: str, files: list[Path]) -> tuple[Path, float]:
    name, _, amount = text.rpartition("=")
    if len(called := _called(name, files)) != 1 or not is_numeral(amount):
        raise ValueError(
            f"Write --delay as FILE=AMOUNT, such as {files[0].stem}=0.08; got {text!r}."
        )
    return called[0], float(amount.replace(",", "."))
