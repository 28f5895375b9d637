"""`filtrax list`, `filtrax compare` and `filtrax tune`."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import plot, problems
from .._checks.errors import FilterWarning, NumericalError
from .._data.csv.files import write_csv
from .._display import style
from .._learning.tune.tune import Tuned
from .._storage.saving import save
from .._study.bracket import Bracket
from .._study.study import Study
from .common import built_by, free_names, positive


def add_to(commands: Any) -> None:
    commands.add_parser("list", help="list the built-in problems").set_defaults(act=_list)
    compare = commands.add_parser("compare", help="compare a problem's filters")
    tune = commands.add_parser("tune", help="tune its tunable filter, then compare")
    for command, paths in ((compare, "paths to draw"), (tune, "paths in each step")):
        command.add_argument(
            "name", metavar="NAME", help="a problem, or file.py:function"
        )
        command.add_argument("--paths", type=positive, help=paths)
        command.add_argument(
            "--seed", type=int, default=0, help="fixes the paths (default 0)"
        )
        command.add_argument(
            "--out", type=Path, metavar="DIR", help="write a figure and a CSV file here"
        )
        command.add_argument(
            "--optimum",
            type=float,
            metavar="SECONDS",
            help="about how long to spend on the best possible error (0 skips it)",
        )
        command.set_defaults(act=_study)
    tune.add_argument("--steps", type=positive, help="updates to take")


def _list(_: argparse.Namespace) -> None:
    for name, line in problems.names().items():
        print(f"{name:22}{line}")


def _study(arguments: argparse.Namespace) -> None:
    name = arguments.name
    stem = arguments.name.rpartition(":")[2]
    if ":" in name or name.endswith(".py"):
        problem = built_by(name, problems.Problem, "an fx.problems.Problem")
    else:
        problem = problems.get(name)
    if arguments.out is not None:
        arguments.out.mkdir(parents=True, exist_ok=True)  # Fails before the long work.
    key = jax.random.key(arguments.seed)
    tuned = None
    options: dict[str, Any] = {"paths": arguments.paths}
    if arguments.command == "tune":
        given = options | {"steps": arguments.steps}
        tuned = problem.tune(key=key, **{k: v for k, v in given.items() if v is not None})
        print(tuned)
        options = {"extra": {"tuned": tuned.filter}}
        stem = f"{stem}-tuned"
    seconds = problem.seconds if arguments.optimum is None else arguments.optimum
    optimum = _optimum(problem, key, seconds) if seconds else None
    study = problem.compare(key=key, optimum=optimum, **options)
    print(study)
    if study.optimum is not None and study.optimum.advice:
        print(
            "The bracket on the optimum is valid but wide. Raise --optimum to narrow it."
        )
    if arguments.out is not None:
        _write(arguments.out, stem, study, tuned)


def _optimum(problem: problems.Problem, key: jax.Array, seconds: float) -> Bracket | None:
    """A model that cannot be bracketed can still be compared on."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The bracket is wide", FilterWarning)
            return problem.optimal(key=key, seconds=seconds)
    except (ValueError, NumericalError) as error:
        print(f"The optimum is left out: {error}")
        return None


def _write(folder: Path, stem: str, study: Study, tuned: Tuned | None) -> None:
    files = free_names(folder, stem, "png", "csv", *(() if tuned is None else ("npz",)))
    figure, axes = style.figure(1, 1 if tuned is None else 2)
    plot.mse(study, ax=axes[0]).set_title(style.literal(stem))
    if tuned is not None:
        plot.learning(tuned, ax=axes[1])
        save(files[2], tuned.filter)
    figure.savefig(files[0], dpi=130)
    columns = [("t", study.ts)]
    for name in study:
        columns += [(f"{name} mse", study[name].total)]
        columns += [(f"{name} stderr", study[name].total_stderr)]
    write_csv(
        files[1], [(k, np.asarray(x)) for k, x in [*columns, *study.bounds.items()]]
    )
    if study.optimum is not None:
        names = ("ts", "lower", "lower_stderr", "upper", "upper_stderr")
        files += free_names(folder, f"{files[1].stem}-optimum", "csv")
        write_csv(files[-1], [(k, np.asarray(getattr(study.optimum, k))) for k in names])
    print("Wrote", ", ".join(map(str, files)))
