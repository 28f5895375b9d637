"""`filtrax run` and `filtrax export`."""

import argparse
import contextlib
import dataclasses
import operator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import plot
from .._checks.errors import NumericalError, Result
from .._checks.precision import cast
from .._data.csv.dates import ORDERS
from .._data.csv.files import write_csv
from .._data.csv.stamps import NANOSECONDS
from .._data.times import in_seconds
from .._diagnosis.diagnose import diagnose
from .._diagnosis.residuals import residuals_of
from .._display import style
from .._driver.estimate import Estimate
from .._driver.feedback import Entrant
from .._driver.setup import check_filter
from .._export.export import export_c
from .._filters.base import AbstractFilter
from .._model.maps import apply
from .._model.names import distinct, or_numbered
from .._model.sensors.additive import Sampled
from .._storage.saving import load
from .._verbs.run import run, smooth
from .common import built_by, free_names, positive
from .logs import LoadedLog, read_log

_SECONDS = {"ms": 1e-3, "s": 1, "min": 60, "h": 3600, "day": 86_400, "year": 31_557_600}
_PANELS = 8


def add_to(commands: Any) -> None:
    run = commands.add_parser("run", help="filter the readings in CSV files")
    export = commands.add_parser("export", help="write a filter as C")
    for command, act, default in ((run, _run, "float64"), (export, _export, "its own")):
        add = command.add_argument
        add("filter", metavar="FILE.py:FUNCTION", help="a function that returns a filter")
        add(
            "--out",
            type=Path,
            default=Path("results"),
            metavar="DIR",
            help="default results",
        )
        add(
            "--load",
            type=Path,
            metavar="FILE",
            help="take its arrays from what fx.save wrote",
        )
        add("--precision", choices=("float32", "float64"), help=f"default {default}")
        add("--seed", type=int, default=0, help="for a filter that draws random numbers")
        command.set_defaults(act=act)
    add = run.add_argument
    add(
        "data",
        type=Path,
        nargs="+",
        metavar="DATA.csv",
        help="one, or one for each sensor",
    )
    add(
        "--time",
        required=True,
        action="append",
        metavar="COLUMN",
        help="numbers, dates or times of day, or DATE+TIME; once, or once for each file",
    )
    add(
        "--delay",
        action="append",
        default=[],
        metavar="FILE=AMOUNT",
        help="how late a file's timestamps are, in their units or in seconds",
    )
    add(
        "--readings",
        required=True,
        nargs="+",
        metavar="COLUMN",
        help="in the sensor's order; FILE:COLUMN where files share a name",
    )
    add("--inputs", nargs="+", default=[], metavar="COLUMN", help="known inputs, u")
    add("--smooth", action="store_true", help="use all the readings at every row")
    add(
        "--time-unit",
        choices=_SECONDS,
        help="the model's, for dates and durations (default s)",
    )
    add(
        "--unit",
        choices=NANOSECONDS,
        action="append",
        help="what times that are numbers count; once, or once for each file",
    )
    add("--dates", metavar="FORM", help=f"{', '.join(ORDERS)}, or a format for strptime")
    add("--decimal", choices=("point", "comma"))
    add(
        "--missing",
        action="append",
        default=[],
        metavar="TEXT",
        help="another mark of a gap",
    )
    add("--encoding", help="by default it is found from the file")
    add("--zone", help="of dates that name none, such as Europe/Oslo")
    add("--sort", action="store_true", help="sort rows that are out of order")
    add = export.add_argument
    add(
        "--name",
        default="tracker",
        help="of the files and the functions (default tracker)",
    )
    add("--inputs", type=positive, metavar="COUNT", help="how many numbers u holds")
    add("--period", type=float, help="the usual step, for Kalman(steady=True)")
    add(
        "--tunable",
        nargs="+",
        metavar="PATH",
        help="parameters that may change at run time, such as model.sensor.noise",
    )
    add("--overwrite", action="store_true", help="replace existing files")


def _filter(arguments: argparse.Namespace) -> Any:
    filter = built_by(arguments.filter, Entrant, "a filter")
    filter = filter if arguments.load is None else load(arguments.load, like=filter)
    return filter if arguments.precision is None else cast(filter, arguments.precision)


def _export(arguments: argparse.Namespace) -> None:
    wide = arguments.precision == "float64"
    with jax.enable_x64(True) if wide else contextlib.nullcontext():
        files = export_c(
            _filter(arguments),
            arguments.out,
            arguments.name,
            None if arguments.inputs is None else np.zeros(arguments.inputs, int),
            key=jax.random.key(arguments.seed),
            period=arguments.period,
            overwrite=arguments.overwrite,
            tunable=arguments.tunable and operator.attrgetter(*arguments.tunable),
        )
    print("Wrote", ", ".join(map(str, files)))


def _run(arguments: argparse.Namespace) -> None:
    log = read_log(arguments)
    arguments.out.mkdir(parents=True, exist_ok=True)
    with jax.enable_x64(arguments.precision != "float32"):
        filter = _filter(arguments)
        check_filter(filter)
        estimate = _estimate(filter, log, arguments)
        files = free_names(arguments.out, arguments.data[0].stem, "csv", "png")
        write_csv(files[0], _columns(estimate, log.ts, arguments.time[0]))
        _draw(files[1], estimate, _read_directly(filter), log, arguments)
    print(
        f"{len(log.ts):,} rows, {np.count_nonzero(np.isnan(log.ys)):,} missing readings",
        end="",
    )
    likelihood = estimate.log_likelihood
    print("" if likelihood is None else f", log-likelihood {float(likelihood):.8g}")
    if estimate.innovation is not None and residuals_of(estimate).counts.any():
        print(diagnose(estimate, names=arguments.readings))
    print("Wrote", ", ".join(map(str, files)))


def _columns(
    estimate: Estimate, ts: np.ndarray, time: str
) -> list[tuple[str, np.ndarray]]:
    is_whole = ts.dtype.kind == "f" and (ts % 1 == 0).all() and abs(ts).max() < 2**53
    columns = [(time, ts.astype(np.int64) if is_whole else ts)]
    mean = np.asarray(estimate.mean)
    std = estimate.entry_std
    for i, name in enumerate(or_numbered(estimate.names, mean.shape[1])):
        columns += [(name, mean[:, i])]
        columns += [] if std is None else [(f"{name}_std", np.asarray(std)[:, i])]
    labels, values = zip(*columns, strict=True)
    return list(zip(distinct(labels), values, strict=True))


def _estimate(
    filter: AbstractFilter, log: LoadedLog, arguments: argparse.Namespace
) -> Estimate:
    inputs = None if log.inputs is None else _as_inputs(filter, log.inputs)
    m = filter.model.count_readings(None if inputs is None else inputs[0])
    if m != log.ys.shape[1]:
        raise ValueError(
            f"The sensor gives {m} readings, but --readings names {log.ys.shape[1]}."
        )
    ts = log.ts
    if ts.dtype.kind in "Mm":
        ts = in_seconds(ts) / _SECONDS[arguments.time_unit or "s"]
    verb = smooth if arguments.smooth else run
    key = jax.random.key(arguments.seed)
    estimate = verb(filter, ts, log.ys, inputs=inputs, key=key, throw=False)
    if code := Result(int(estimate.result)):
        row = max(int(estimate.failed_at), 0)
        cause = code.advice
        if log.inputs is not None:
            absent = np.isnan(log.inputs[max(row - 1, 0) : row + 1]).any(axis=0)
            if absent.any():
                name = arguments.inputs[absent.argmax()]
                cause = f"the input {name!r} is missing there or in the row above. Fill it in."
        raise NumericalError(f"{log.origin(row)}: {cause}")
    return estimate


def _as_inputs(filter: AbstractFilter, inputs: np.ndarray) -> np.ndarray:
    """As reals (T, p) if the model takes those, or else as it can: whole, or (T,)."""
    forms = [inputs, *([inputs[:, 0]] if inputs.shape[1] == 1 else [])]
    if (inputs % 1 == 0).all():
        forms += [x.astype(np.int64) for x in forms]
    for form in forms:
        with contextlib.suppress(TypeError, ValueError):
            filter.model.count_readings(jax.numpy.asarray(form[0]))
            return form
    return inputs


def _read_directly(filter: AbstractFilter) -> dict[int, int]:
    """For each state that a reading simply measures, that reading's number."""
    sensor = filter.model.sensor
    x = filter.model.prior.mean
    if not isinstance(sensor, Sampled):
        return {}
    try:
        slopes = [
            jax.jacfwd(lambda x: apply(sensor.function, x[0] * 0, x, None))(x + k)
            for k in (0, 1)
        ]
    except (TypeError, ValueError, AttributeError, IndexError):  # It needs inputs.
        return {}
    rows = zip(*map(np.asarray, slopes), strict=True)
    return {
        int(a.argmax()): j
        for j, (a, b) in enumerate(rows)
        if (a == b).all() and a.max() == abs(a).sum() == 1
    }


def _draw(
    file: Path,
    estimate: Estimate,
    direct: dict[int, int],
    log: LoadedLog,
    arguments: argparse.Namespace,
) -> None:
    """The states on the left, and the residuals on the right."""
    from matplotlib.figure import Figure

    estimate = dataclasses.replace(estimate, ts=log.ts)
    counts = [min(estimate.mean.shape[1], _PANELS)]
    counts += (
        []
        if estimate.innovation is None
        else [min(estimate.innovation.shape[1], _PANELS)]
    )
    figure = Figure((7 * len(counts), 2 + 1.7 * max(counts)), layout="constrained")
    sides = figure.subfigures(1, len(counts), squeeze=False)[0]
    columns = [
        side.subplots(count, sharex=True, squeeze=False)[:, 0]
        for side, count in zip(sides, counts, strict=True)
    ]
    for i, ax in enumerate(columns[0]):
        readings = log.ys[:, direct[i]] if i in direct else None
        label = "smoothed" if arguments.smooth else "estimate"
        plot.estimate(estimate, component=i, readings=readings, label=label, ax=ax)
        ax.set_xlabel("")
        ax.get_legend().remove()
    style.shared_legend(columns[0])
    for axes in columns[1:]:
        shown = range(len(axes))
        plot.residuals(estimate, names=arguments.readings, components=shown, ax=axes)
    titles = (", ".join(file.name for file in arguments.data), "residuals")
    for axes, title in zip(columns, titles, strict=False):
        axes[0].set_title(style.literal(title))
        axes[-1].set_xlabel(style.literal(arguments.time[0]))
    figure.savefig(file, dpi=110)
