"""What a study adds up over paths, and what it makes of the sums."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._checks.host import numpy_if_known
from .._driver.contest import Scene, sweep
from .._driver.feedback import Entrant, filter_of
from .._driver.sources import AbstractSource
from .._model.times import Step, Times, count_rows, take
from .scores import Performance
from .scoring import Cost, Yardstick, cost_of
from .statistics import Powers, mean_and_stderr, share_interval


class Job(NamedTuple):
    source: AbstractSource
    entrants: tuple[Entrant, ...]
    yardsticks: tuple[Yardstick, ...]
    times: Times
    key: PRNGKeyArray | None
    cost: Cost | None
    lost: Array | None  # The distance at which a track is lost.
    per_path: bool
    # Each row's share (T,) and each component's weight (d,), for the gap to the optimum.
    focus: tuple[Array, Array] | None


class Curves(NamedTuple):
    """One entrant at each time. The counts are `None` if the truth is always known."""

    squares: Array  # Of each component of the error.
    fourths: Array
    nees: Array | None
    known: Array | None  # For each component.
    complete: Array | None  # All components are known, as the NEES needs.


class Terms(NamedTuple):
    """One entrant, added up over time."""

    squares: Array  # Of each component if there are gaps, else of all together.
    known: Array | None
    last: Array | None  # The squared error at the last row.
    focused: Array | None
    cost: Array | None
    nees: Array | None


class Counts(NamedTuple):
    """Of one entrant's paths."""

    diverged: Array
    lost: Array | None
    cautions: dict[str, Array]


class Sums(NamedTuple):
    """Over paths."""

    curves: tuple[Curves, ...]
    totals: Powers  # Of the whole error at each time.
    scored: Array | None  # How many paths know any of the truth at each time.
    averages: Powers
    nees: tuple[Array | None, ...]
    costs: Powers | None
    counts: tuple[Counts, ...]
    focused: tuple[Powers, Powers] | None  # At each time, and over the rows in focus.
    each: tuple[Array, ...] | None  # The averages again, which are kept for every path.


def tables(job: Job) -> tuple:
    """The parts of a job whose arrays have an entry for each row."""
    return job.times, None if job.focus is None else job.focus[0]


def tally(job: Job, path: Array) -> Sums:
    source = job.source
    rows = count_rows(job.times)
    dtype = job.times.ts.dtype

    def one(entrant: Entrant, yardstick: Yardstick, step: Step, scene: Scene) -> tuple:
        error, known = yardstick.score(entrant.model, scene, source.has_gaps)
        squares = error**2
        nees = yardstick.nees(filter_of(entrant), scene, error)
        total = jnp.sum(squares)
        complete = None
        last = None
        weighted = None
        focused = None
        if known is not None:
            nees = None if nees is None else jnp.where(known.all(), nees, 0)
            known, complete = known.astype(dtype), known.all().astype(dtype)
        if job.lost is not None:
            last = jnp.where(step.index == source.last_row(path, job.times), total, 0)
        if job.focus is not None:
            weighted = jnp.sum(job.focus[1] * squares)
            focused = take(job.focus[0], step.index) * weighted
        cost = None if job.cost is None else cost_of(job.cost, step, scene)
        terms = Terms(
            total if known is None else squares, known, last, focused, cost, nees
        )
        return terms, Curves(squares, squares**2, nees, known, complete), total, weighted

    def measure(step: Step, scenes: tuple[Scene, ...]) -> tuple:
        triples = zip(job.entrants, job.yardsticks, scenes, strict=True)
        terms, curves, totals, weighted = zip(
            *(one(entrant, stick, step, scene) for entrant, stick, scene in triples),
            strict=True,
        )
        scored = (
            (~jnp.isnan(scenes[0].truth).all()).astype(dtype) if source.has_gaps else None
        )
        focused = None if job.focus is None else Powers.of(weighted)
        return terms, (curves, Powers.of(totals), scored, focused)

    sources = [source] * len(job.entrants)
    swept = sweep(sources, job.entrants, job.times, path, job.key, measure)
    terms = swept.total
    (curves, totals, scored, focused) = swept.rows
    averages = tuple(
        x.squares / rows
        if x.known is None
        else jnp.sum(x.squares / jnp.maximum(x.known, 1))
        for x in terms
    )
    counts = tuple(
        Counts(
            ~jnp.isfinite(average),
            None if job.lost is None else ~(own.last <= job.lost**2),
            cautions,
        )
        for own, average, cautions in zip(terms, averages, swept.cautions, strict=True)
    )
    return Sums(
        curves,
        totals,
        scored,
        Powers.of(averages),
        tuple(x.nees for x in terms),
        None if job.cost is None else Powers.of([x.cost / rows for x in terms]),
        jax.tree.map(lambda x: x.astype(jnp.int32), counts),
        None if focused is None else (focused, Powers.of([x.focused for x in terms])),
        averages if job.per_path else None,
    )


def mean_losses(sums: Sums) -> tuple[Array, ...]:
    return (sums.averages if sums.costs is None else sums.costs).first


def each_paths_error(sums: Sums) -> tuple[Array, ...] | None:
    return sums.each


class Summary(NamedTuple):
    performances: tuple[Performance, ...]
    # The standard errors of the gaps between entrants.
    gaps: Array
    mean_gaps: Array
    cost_gaps: Array | None


@numpy_if_known
def summarise(xp: ModuleType, sums: Sums, paths: Any, every: int) -> Summary:
    def thinned(tree: Any) -> Any:
        return jax.tree.map(lambda x: x[::every], tree)

    def averaged(first: Array, second: Array, count: Array | None) -> tuple[Array, Array]:
        """What no run knows is NaN."""
        if count is None:
            return mean_and_stderr(first, second, paths, xp)
        both = mean_and_stderr(first, second, xp.maximum(count, 1), xp)
        return xp.where(count > 0, both[0], xp.nan), xp.where(count > 0, both[1], xp.nan)

    scored = paths if sums.scored is None else xp.maximum(thinned(sums.scored), 1)
    _, total_stderr, gaps = thinned(sums.totals).summary(scored, xp)
    means, mean_stderr, mean_gaps = sums.averages.summary(paths, xp)
    costs = None if sums.costs is None else sums.costs.summary(paths, xp)

    def performance(i: int) -> Performance:
        whole = sums.curves[i]
        counts = sums.counts[i]
        nees = sums.nees[i]
        own = thinned(whole)
        lost = None if counts.lost is None else counts.lost.astype(paths.dtype) / paths
        rows = (
            len(whole.squares) * paths if whole.complete is None else whole.complete.sum()
        )
        return Performance(
            *averaged(own.squares, own.fourths, own.known),
            mean_mse=means[i],
            mean_stderr=mean_stderr[i],
            diverged=counts.diverged,
            nees=None if nees is None else averaged(own.nees, own.nees, own.complete)[0],
            mean_nees=None if nees is None else averaged(nees, nees, rows)[0],
            total_stderr=total_stderr[:, i],
            path_mse=None
            if sums.each is None
            else xp.where(xp.isnan(sums.each[i]), xp.inf, sums.each[i]),
            lost=lost,
            lost_interval=None if lost is None else share_interval(lost, paths, xp),
            mean_cost=None if costs is None else costs[0][i],
            cost_stderr=None if costs is None else costs[1][i],
        )

    performances = tuple(map(performance, range(len(means))))
    return Summary(performances, gaps, mean_gaps, None if costs is None else costs[2])
