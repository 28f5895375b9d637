"""`bounds.optimal`."""

import functools
from collections.abc import Sequence
from typing import Literal

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._checks.arguments import as_count, as_key, as_positive, as_weights
from .._checks.errors import NumericalError, warn
from .._checks.host import to_device
from .._checks.precision import cast
from .._checks.tracing import is_tracing
from .._data.arrays import NumbersLike
from .._data.times import TimesLike
from .._driver.setup import count_readings, model_and_times
from .._engine import compiled
from .._filters.weighting import check_density
from .._model.model import Model
from .._model.sensors.binding import innermost
from .._model.sensors.clutter import Cluttered, chance_of_overflow
from .._model.worlds import Worlds, checked_example
from .._numerics.random import OPTIMUM_KEY
from .._study.bracket import Bracket
from .._study.content import ModelContent
from .._study.evidence import Evidence
from ..spaces import AbstractSpace
from .effort import plan
from .methods import Methods, Outcome, Sides
from .sides import Task, in_errors

_SLACK = 0.02  # As a share of the lower side.
_RARELY_FULL = 0.01  # The share of rows that may lose a false alarm or two.


def optimal(
    model: Model | Worlds,
    ts: TimesLike,
    *,
    key: PRNGKeyArray,
    paths: int | None = None,
    inputs: NumbersLike = None,
    at: int | Sequence[int] | None = None,
    weights: ArrayLike | None = None,
    method: Literal["auto", "particles", "chains"] = "auto",
    effort: int | None = None,
    seconds: float = 50.0,
    mesh: Mesh | None = None,
) -> Bracket:
    """The least mean-square error that any filter can have, from both sides, at S rows.

    Both sides hold at any effort, up to their sampling error. Too little makes them
    loose, never false, and a wide bracket is warned of.

    Args:
        model: Any model that can be simulated, and whose readings have a density. Or
            `Worlds`, for the best filter that is not told which model a path drew.
        ts: The times, (T,).
        key: Fixes the result.
        paths: How many to average over. By default, as many as the time allows.
        inputs: Known inputs, (T, ...).
        at: The rows wanted, counting from the end if negative. By default all. Chains
            run once for each row, so naming few lets them run longer.
        weights: On each component's squared error, (d,).
        method: "particles" suit a signal with much noise, and "chains" one with little.
            "auto" tries them briefly on other paths. It gives chains at most six rows.
            Chains need Gaussian process noise and a Gaussian prior.
        effort: How many particles, or moves of each chain. By default, what a trial says
            is needed and the time allows.
        seconds: Roughly how long to take on two cores, where defaults decide. It is
            turned into work by the problem's size, and never by a clock.
        mesh: The devices to spread the paths over. By default, all.

    Returns:
        A `Bracket`, with `lower` (S,) and `upper` (S,). It serves as `reference=` in
        `monte_carlo`.
    """
    if is_tracing():
        raise TypeError(
            "bounds.optimal plans its own work. Call it outside jit, vmap and grad."
        )
    if method not in ("auto", "particles", "chains"):
        raise ValueError(
            f'method must be "auto", "particles" or "chains"; got {method!r}.'
        )
    paths, effort = (
        None if x is None else as_count(x, k, 2)
        for k, x in (("paths", paths), ("effort", effort))
    )
    worlds = model if isinstance(model, Worlds) else None
    if worlds and method == "chains":
        raise ValueError('Chains cannot bracket Worlds. Use method="particles".')
    model, times = model_and_times(checked_example(model), ts, inputs)
    count_readings(model, times)
    check_density(model, "bounds.optimal")
    _check_slots(model)
    if method == "chains":
        model.check_gaussian('bounds.optimal with method="chains"')
    elif worlds or not model.is_driven_by_gaussians:
        method = "particles"
    rows = _as_rows(at, len(times))
    weights = as_weights(weights, model.dimension).astype(times.ts.dtype)
    # Its paths are not those of a study with the same key, so their errors add.
    task = Task(
        model, times, jax.random.fold_in(as_key(key), OPTIMUM_KEY), weights, worlds=worlds
    )
    with jax.enable_x64(True):
        wide = cast(task, np.float64)
    methods = Methods(task, wide, rows, mesh)
    chosen = plan(
        methods, method, effort, paths, float(as_positive(seconds, "seconds", 0))
    )

    outcomes = []  # Each with the rows that it is for. A later one replaces an earlier.
    if chosen.particles:
        outcome = methods.particles(0, chosen.particles, chosen.paths, chosen.shake)
        outcomes.append((np.ones(len(rows), bool), outcome))
    if chosen.chained.any():
        outcome = methods.chains(0, chosen.moves, chosen.paths, rows[chosen.chained])
        outcomes.append((chosen.chained, outcome))
    sides = Sides(*np.zeros((2, len(rows), 4)))
    mean = outcomes[-1][1].mean
    for own, outcome in outcomes:
        sides.means[own], sides.stderrs[own] = outcome.rows
    if not np.isfinite(sides.means).all():
        raise NumericalError(
            "bounds.optimal met a path that is not finite. Check the model with simulate; "
            "if the signal is stiff or a gap is long, add rows or set SDE(substeps=)."
        )
    # An average's error is at most the average of the errors.
    mean_stderr = sides.stderrs.mean(axis=0) if mean is None else mean.stderrs
    efforts = {
        "particles": chosen.particles,
        "moves of chains": chosen.moves * bool(chosen.chained.any()),
    }
    bracket = Bracket(
        to_device(np.asarray(times.ts)[rows]),
        *(
            to_device(x, weights.dtype)
            for x in (*sides.means.T[:2], *sides.stderrs.T[:3], mean_stderr[:2])
        ),
        rows=to_device(rows),
        weights=weights,
        paths=chosen.paths,
        method=" and ".join(
            f"{count:,} {name}" for name, count in efforts.items() if count
        ),
        _content=ModelContent.of(worlds or model, times, int(rows.max())),
        _evidence=_evidence(outcomes, int(rows.max()), weights, model.space),
    )
    if bracket.advice:
        warn(bracket.advice)
    return bracket


def _check_slots(model: Model) -> None:
    """The likelihood of clutter is that of rows from which nothing was left out."""
    for sensor in innermost(model.sensor).values():
        if not isinstance(sensor, Cluttered):
            continue
        chance = chance_of_overflow(float(sensor.rate), sensor.slots)
        if chance > _RARELY_FULL:
            raise ValueError(
                f"{chance:.2%} of this Cluttered sensor's rows run out of slots, so the bracket "
                "would not hold. Raise slots=, or leave it out."
            )


def _evidence(
    outcomes: list[tuple[np.ndarray, Outcome]],
    last: int,
    weights: Array,
    space: AbstractSpace,
) -> Evidence | None:
    """`None` if the draws go far around a circle, or the working precision is too coarse."""
    rows = len(outcomes[0][0])
    method = np.zeros(rows, np.int32)
    first = outcomes[0][1].found
    found = [np.zeros((len(x), rows, x.shape[-1])) for x in first]
    for k, (own, outcome) in enumerate(outcomes):
        method[own] = k
        for whole, part in zip(found, outcome.found, strict=True):
            whole[:, own] = part
    sides, estimate, offset = found
    lower, upper, width, _ = np.moveaxis(sides, -1, 0)
    # On a plain vector space the width is exactly the estimate's distance from the mean.
    slack = np.abs((width - offset**2 @ np.asarray(weights)).mean())
    sizes = np.asarray(_sizes(space, to_device(estimate[:, -1])))
    slack += np.mean((np.finfo(weights.dtype).eps * sizes) ** 2 @ np.asarray(weights))
    if not slack <= _SLACK * lower.mean():
        return None
    ys = np.stack([outcome.ys[:, : last + 1] for _, outcome in outcomes])
    parts = (ys, method, estimate, offset, lower, upper)
    return Evidence(
        *(to_device(x, None if x is method else weights.dtype) for x in parts)
    )


@compiled
def _sizes(space: AbstractSpace, states: Array) -> Array:
    return jax.vmap(functools.partial(in_errors, space))(states)


def _as_rows(at: int | Sequence[int] | None, count: int) -> np.ndarray:
    rows = np.arange(count) if at is None else np.atleast_1d(at)
    if (
        rows.dtype.kind not in "iu"
        or rows.ndim != 1
        or not rows.size
        or rows.max() >= count
        or rows.min() < -count
    ):
        raise ValueError(
            f"at must list row numbers from {-count} to {count - 1}, and not times; got {at}."
        )
    return rows % count
