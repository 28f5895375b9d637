"""`sweep`: a study at each of many settings.

It is a plain loop over `Problem.compare`. What it adds is that no setting can lose
another's work, that the numbers in the user's functions become inputs of one program,
and that each finished setting can go to a file.
"""

import dataclasses
import hashlib
import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ._checks.arguments import as_count, as_key, check_type
from ._checks.errors import FilterWarning, warn
from ._checks.tracing import is_tracing
from ._display.progress import no_progress, progress
from ._engine import numbers_as_inputs
from ._storage.saving import load, save
from ._study.bracket import Bracket
from ._study.grid import GridLike, GridPoint, in_words, points_of
from ._study.monte_carlo import by_name
from ._study.recordings import is_recorded
from ._study.study import Study
from ._study.sweep import SettingResult, Sweep
from ._study.worlds import as_setting
from .problems import Problem

_ROUNDING = 1e-4  # Between one study and the same again, perhaps on another machine.


def sweep(
    build: Callable[..., tuple | Problem],
    settings: GridLike,
    *,
    paths: int | None = None,
    key: PRNGKeyArray,
    reference: str | None = None,
    optimal: Mapping[str, Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Sweep:
    """Compare filters at each of many settings, with the same noise at all of them.

    A setting that fails is reported in its rows and by a warning, and the others go on.
    Only if all fail is the first error raised.

    Args:
        build: `build(**setting)` returns `(model, filters, ts)`, as `monte_carlo` takes
            them, or a `Problem`.
        settings: Lists of values by name, for every combination of them. A dictionary in
            place of a list gives the values names. Or a list of single settings.
        paths: How many at each setting. By default the problem's own, or 10,000.
        key: Fixes the sweep. Each setting gets the study that `monte_carlo` gives for it.
        reference: The name of the filter or bound that the excess is over, or "optimal"
            to bracket each setting. By default the problem's own, or else the best filter.
        optimal: Arguments for `bounds.optimal`, such as `{"seconds": 5, "at": -1}`.
        checkpoint: A file that is written after each setting. The same call resumes from
            it, also with more settings. It repeats one study to see that nothing changed.
        options: More arguments for `monte_carlo`, such as `burn_in` or `metrics`.

    Returns:
        A `Sweep`, with a table and a plot.
    """
    check_type(build, Callable, "build", "a function that returns (model, filters, ts)")
    if is_tracing():
        raise TypeError("sweep is a loop in Python. Call it outside jit, vmap and grad.")
    if reference is not None:
        check_type(reference, str, "reference", 'a name, or "optimal"')
    if optimal is not None and reference != "optimal":
        raise ValueError('optimal= sets up a bracket, so it needs reference="optimal".')
    points = points_of(settings)
    paths = None if paths is None else as_count(paths, "paths")
    plan = _SweepPlan(build, paths, as_key(key), reference, optimal or {}, options)
    file = None if checkpoint is None else Path(checkpoint)
    raised: list[Exception] = []
    with numbers_as_inputs():
        results = _resumed(file, plan, points) if file and file.exists() else {}
        rest = [k for k in range(len(points)) if k not in results]
        for k in progress(rest, len(rest), "sweep"):
            results[k] = _attempt(plan, points[k], raised)
            if file and results[k].study and jax.process_index() == 0:
                save(file, _gathered(results, plan), overwrite=True)
    if len(raised) == len(points):
        raised[0].add_note(f"Every setting failed. This is {in_words(points[0].labels)}.")
        raise raised[0]
    whole = _gathered(results, plan)
    if file and jax.process_index() == 0:
        save(file, whole, overwrite=True)
    _warn_of([results[k] for k in range(len(points))])
    return whole


@dataclasses.dataclass(frozen=True)
class _SweepPlan:
    """All that is the same at every setting."""

    build: Callable[..., tuple | Problem]
    paths: int | None
    key: PRNGKeyArray
    reference: str | None
    optimal: Mapping[str, Any]
    options: Mapping[str, Any]

    @property
    def digest(self) -> str:
        """Of what a repeated study might not show."""
        key = np.asarray(jax.random.key_data(self.key)).tolist()
        optimal = sorted((k, str(x)) for k, x in self.optimal.items())
        text = repr((self.paths, key, self.reference, optimal, sorted(self.options)))
        return hashlib.sha256(text.encode()).hexdigest()

    def study(self, point: GridPoint, optimum: Bracket | None = None) -> Study:
        """An `optimum` that is known already is not sought again."""
        problem = _as_problem(self.build(**point.values))
        options = dict(self.options)
        if self.reference == "optimal" and "optimal" not in problem.filters:
            options["optimum"] = optimum or self._bracket(problem)
            options["reference"] = "optimum"
        elif self.reference is not None:
            options["reference"] = self.reference
        return problem.compare(key=self.key, paths=self.paths, **options)

    def _bracket(self, problem: Problem) -> Bracket:
        """On the error that the study scores: with its weights, and after its burn-in."""
        given = {
            k: x for k, x in self.options.items() if k in ("inputs", "weights", "mesh")
        }
        if (burn_in := self.options.get("burn_in")) and problem.at is None:
            filters = list(problem.filters.values())
            inputs = given.get("inputs", problem.inputs)
            setting = as_setting(
                problem.model, filters, problem.ts, inputs, burn_in, False
            )
            given["at"] = np.flatnonzero(np.asarray(setting.counted))
        given |= {"seconds": problem.seconds, **self.optimal}
        return problem.optimal(key=self.key, **given)


def _as_problem(built: object) -> Problem:
    if isinstance(built, Problem):
        return built
    if not isinstance(built, tuple | list) or len(built) != 3:
        got = f"{len(built)} things" if isinstance(built, tuple) else type(built).__name__
        raise TypeError(
            f"build must return (model, filters, ts) or a Problem; got {got}."
        )
    model, filters, ts = built
    problem = Problem(model, ts, by_name(filters))  # type: ignore[arg-type]
    # With no number of paths, a study takes all the recorded runs.
    return dataclasses.replace(problem, paths=None) if is_recorded(model) else problem


def _attempt(
    plan: _SweepPlan, point: GridPoint, raised: list[Exception]
) -> SettingResult:
    study = None
    reason = ""
    with warnings.catch_warnings(record=True) as caught, no_progress():
        warnings.simplefilter("always", FilterWarning)
        try:
            study = plan.study(point)
        except Exception as error:  # `build` is the user's, and may raise anything.
            raised.append(error)
            reason = f"{type(error).__name__}: {error}"
    own = [x for x in caught if issubclass(x.category, FilterWarning)]
    for x in caught:
        if x not in own:
            warnings.showwarning(x.message, x.category, x.filename, x.lineno)
    said = tuple(dict.fromkeys(str(x.message) for x in own))
    return SettingResult(point.labels, study, reason, said)


def _gathered(results: dict[int, SettingResult], plan: _SweepPlan) -> Sweep:
    return Sweep(tuple(results[k] for k in sorted(results)), plan.digest)


def _resumed(
    file: Path, plan: _SweepPlan, points: list[GridPoint]
) -> dict[int, SettingResult]:
    """The settings that the file has finished, by their numbers among the `points`."""
    refusal = (
        f"{file} is not a checkpoint of this sweep: {{}}. Repeat the original call, or "
        "choose another path."
    )
    stored = load(file)
    if not isinstance(stored, Sweep) or stored._call != plan.digest:  # noqa: SLF001
        raise ValueError(
            refusal.replace("{}", "the key, paths or other arguments differ")
        )
    finished = [x for x in stored._results if x.study is not None]  # noqa: SLF001
    results = {
        k: x
        for k, point in enumerate(points)
        for x in finished
        if x.labels == point.labels
    }
    if lost := [x for x in finished if all(x.labels != p.labels for p in points)]:
        raise ValueError(
            refusal.replace("{}", f"it also holds {in_words(lost[0].labels)}")
        )
    # Nothing short of running `build` can tell whether it has changed.
    k = max(results)
    then = results[k].study
    assert then is not None
    with warnings.catch_warnings(), no_progress():
        warnings.simplefilter("ignore", FilterWarning)
        now = plan.study(points[k], then.optimum)
    if not _are_alike(then, now):
        changed = f"{in_words(points[k].labels)} now gives another result"
        raise ValueError(refusal.replace("{}", changed))
    return results


def _are_alike(then: Study, now: Study) -> bool:
    a, b = ({k: x.mean for k, x in s._averages.items()} for s in (then, now))  # noqa: SLF001
    if then.names != now.names or set(a) != set(b):
        return False
    return all(np.allclose(a[k], b[k], _ROUNDING, 0, equal_nan=True) for k in a)


def _warn_of(results: list[SettingResult]) -> None:
    """Each message once, with the first setting that gave it."""
    places: dict[str, list[SettingResult]] = {}
    for result in results:
        failure = [f"the sweep failed with {result.error}"] if result.error else []
        for message in (*failure, *result.warnings):
            places.setdefault(message, []).append(result)
    for message, (first, *others) in places.items():
        more = f" and {len(others)} more" if others else ""
        warn(f"At {in_words(first.labels)}{more}: {message}")
