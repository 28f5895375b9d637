"""The command line: `filtrax list`, `filtrax compare NAME` and `filtrax tune NAME`."""

import argparse
import csv
import itertools
import runpy
import sys
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from . import plot, problems
from ._checks.errors import NumericalError
from ._ensemble.study import Study
from ._learning.tune import Tuned
from ._storage.saving import save


def _positive(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(
            f"expected a positive whole number, got {text!r}"
        )
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("filtrax", description="Compare and tune filters.")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("list", help="list the built-in problems")
    compare = commands.add_parser("compare", help="compare a problem's filters")
    tune = commands.add_parser("tune", help="tune its tunable filter, then compare")
    for command, paths in ((compare, "paths to draw"), (tune, "paths in each step")):
        command.add_argument(
            "name", metavar="NAME", help="a problem, or file.py:function"
        )
        command.add_argument("--paths", type=_positive, help=paths)
        command.add_argument(
            "--seed", type=int, default=0, help="fixes the paths (default 0)"
        )
        command.add_argument(
            "--out", type=Path, metavar="DIR", help="write a figure and a CSV file here"
        )
    tune.add_argument("--steps", type=_positive, help="updates to take")
    return parser


def _load(name: str) -> tuple[problems.Problem, str]:
    """The problem, and a stem for its files."""
    file, colon, function = name.rpartition(":")
    if not colon:
        if name.endswith(".py"):
            raise ValueError(
                f"Name the function that builds the problem: {name}:function"
            )
        return problems.get(name), name
    if not Path(file).is_file():
        raise ValueError(f"There is no file {file}.")
    sys.path.insert(0, str(Path(file).resolve().parent))  # As if it were run as a script.
    build = runpy.run_path(file).get(function)
    if not callable(build):
        raise ValueError(f"{file} defines no function {function!r}.")
    problem = build()
    if not isinstance(problem, problems.Problem):
        raise TypeError(
            f"{name} must return an fx.problems.Problem; got {type(problem).__name__}."
        )
    return problem, function


def _write(folder: Path, stem: str, study: Study, tuned: Tuned | None) -> None:
    from matplotlib.figure import Figure

    # Earlier results are kept: a name that is taken gains a number.
    names = itertools.chain([stem], (f"{stem}.{i}" for i in itertools.count(2)))
    suffixes = ("png", "csv") if tuned is None else ("png", "csv", "npz")
    candidates = ([folder / f"{name}.{suffix}" for suffix in suffixes] for name in names)
    files = next(files for files in candidates if not any(map(Path.exists, files)))

    figure = Figure(figsize=(7, 4) if tuned is None else (12, 4), layout="constrained")
    axes = figure.subplots(1, 1 if tuned is None else 2, squeeze=False)[0]
    plot.mse(study, ax=axes[0]).set_title(stem)
    if tuned is not None:
        plot.learning(tuned, ax=axes[1])
        save(files[2], tuned.filter)
    figure.savefig(files[0], dpi=130)

    columns = {"t": study.ts}
    for name in study:
        columns[f"{name} mse"] = study[name].mse.sum(axis=1)
        columns[f"{name} stderr"] = study[name].total_stderr
    columns |= study.bounds
    with files[1].open("x", newline="", encoding="utf-8") as file:
        rows = zip(*map(np.asarray, columns.values()), strict=True)
        csv.writer(file).writerows([columns, *rows])
    print("Wrote", ", ".join(map(str, files)))


def _run(arguments: argparse.Namespace) -> None:
    if arguments.command == "list":
        for name, line in problems.names().items():
            print(f"{name:22}{line}")
        return
    problem, stem = _load(arguments.name)
    if arguments.out is not None:
        arguments.out.mkdir(parents=True, exist_ok=True)  # Fails before the long work.
    key, tuned = jax.random.key(arguments.seed), None
    if arguments.command == "compare":
        study = problem.compare(key=key, paths=arguments.paths)
    else:
        given = {"paths": arguments.paths, "steps": arguments.steps}
        tuned = problem.tune(key=key, **{k: v for k, v in given.items() if v is not None})
        print(tuned)
        study, stem = (
            problem.compare(key=key, extra={"tuned": tuned.filter}),
            f"{stem}-tuned",
        )
    print(study)
    if arguments.out is not None:
        _write(arguments.out, stem, study, tuned)


def main(argv: Sequence[str] | None = None) -> int:
    try:
        _run(_parser().parse_args(argv))
    except (ValueError, TypeError, OSError, NumericalError) as error:
        print(f"filtrax: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
