"""A problem: everything that a comparison or a tuning run needs."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxtyping import ArrayLike, PRNGKeyArray

from .._cones.asymptotic import AsymptoticallyLinear
from .._cones.cone import Cone
from .._data.arrays import NumbersLike
from .._data.times import TimesLike
from .._filters.base import AbstractFilter
from .._learning.tune.tune import Tuned, tune
from .._model.model import Model
from .._optimum.optimal import optimal
from .._study.bracket import Bracket
from .._study.monte_carlo import monte_carlo
from .._study.study import Study


@dataclasses.dataclass(frozen=True, repr=False)
class Problem:
    """What `filtrax compare` and `filtrax tune` run.

    Attributes:
        model: Makes the data.
        ts: The times, (T,).
        filters: By name.
        bounds: By name: arrays (T,), (T, n) or (T, n, n). Or a function of no arguments
            that returns those, to put off the work.
        reference: The name of the filter or bound to measure the others against.
        inputs: Known inputs, (T, ...).
        tunable: The filter that tuning starts from.
        where: Picks its trainable part.
        tuning: More arguments for `tune`, such as `weights` or `steps`.
        paths: A number of paths that suits a comparison.
        cone: The model's cone of slopes, if it has one.
        system: The model's terms, if it is asymptotically linear.
        weights: On each component's squared error, (d,), for the gap to the optimum.
        at: The rows at which that gap is wanted. By default all.
        lost: The distance at which a comparison counts a track as lost.
        seconds: About how long the two commands spend on the optimum, by default.
    """

    model: Model
    ts: TimesLike
    filters: Mapping[str, AbstractFilter]
    bounds: Mapping[str, Any] | Callable[[], Mapping[str, Any]] | None = None
    reference: str | None = None
    inputs: NumbersLike = None
    tunable: AbstractFilter | None = None
    where: Callable[[Any], Any] | None = None
    tuning: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    paths: int = 10_000
    cone: Cone | None = None
    system: AsymptoticallyLinear | None = None
    weights: ArrayLike | None = None
    at: int | Sequence[int] | None = None
    lost: float | None = None
    seconds: float = 15.0

    def optimal(self, *, key: PRNGKeyArray, **options: object) -> Bracket:
        """`bounds.optimal` over the times (T,), with the problem's inputs and weights."""
        given: dict[str, Any] = {
            "inputs": self.inputs,
            "weights": self.weights,
            "at": self.at,
            **options,
        }
        return optimal(self.model, self.ts, key=key, **given)

    def compare(
        self,
        *,
        key: PRNGKeyArray,
        paths: int | None = None,
        extra: Mapping[str, AbstractFilter] | None = None,
        optimum: Bracket | None = None,
        **options: object,
    ) -> Study:
        """`monte_carlo` over the times (T,), on the problem's filters and any `extra`.

        With an `optimum`, the study also gives each filter's gap to it.
        """
        bounds = self.bounds() if callable(self.bounds) else self.bounds
        bounds = bounds if optimum is None else {**(bounds or {}), "optimum": optimum}
        defaults: dict[str, Any] = {
            "inputs": self.inputs,
            "bounds": bounds,
            "reference": self.reference,
            "lost": self.lost,
        }
        defaults.update(options)
        return monte_carlo(
            self.model,
            {**self.filters, **(extra or {})},
            self.ts,
            paths=self.paths if paths is None else paths,
            key=key,
            **defaults,
        )

    def tune(self, *, key: PRNGKeyArray, **options: object) -> Tuned:
        """`tune` over the times (T,), on the problem's tunable filter."""
        if self.tunable is None or self.where is None:
            raise ValueError(
                "This problem has nothing to tune. Give it tunable= and where=."
            )
        given: dict[str, Any] = {"inputs": self.inputs, **self.tuning, **options}
        return tune(self.tunable, self.model, self.ts, where=self.where, key=key, **given)

    def __repr__(self) -> str:
        return f"Problem(filters={list(self.filters)}, rows={len(self.ts)})"
