"""The loss that `tune` lowers, with its gradient: one metric, scored as a study scores it."""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from ..._driver.sources import AbstractSource
from ..._engine import sum_and_gradient, sum_over_paths
from ..._model.times import Times
from ..._study.scoring import Experiment, PathScore, Scoring, score_path
from ..._study.statistics import Averages, shares_of
from ..._study.tally import pooled
from ...metrics import AbstractMetric
from ...metrics._difference import Difference
from ..parameters import Coordinates, Parameters

_T = TypeVar("_T")
WHOLE = 2**30  # A window that never ends.


class Sample(NamedTuple):
    """Paths of one world to score on, and how much each row counts."""

    source: AbstractSource
    difference: Difference
    rows: Float[Array, " T"] | None
    key: PRNGKeyArray
    paths: int


class Objective(eqx.Module):
    parameters: Parameters
    times: Times
    metric: AbstractMetric
    worst: bool = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)

    def _arguments(
        self,
        at: Coordinates,
        sample: Sample,
        window: int = WHOLE,
        stretch: np.ndarray | None = None,
    ) -> tuple:
        """The same for every purpose, so that one trace serves them all."""
        rest = _Constants(self, sample._replace(paths=None), np.int32(window), stretch)
        return _loss, (at, rest), sample.paths

    def _each(self, at: Coordinates, sample: Sample) -> PathScore:
        arguments = self._arguments(at, sample)
        _, scores = sum_over_paths(*arguments, stacked=_itself, mesh=self.mesh)
        return jax.tree.map(lambda x: np.asarray(x, float), scores)

    def _combined(self, values: Sequence[Array], trees: Sequence[_T]) -> _T:
        """The mean over the models, or the part of the worst one."""
        if self.worst:
            return trees[int(np.argmax(values))]
        return jax.tree.map(lambda *xs: np.mean(xs, axis=0), *trees)

    @np.errstate(all="ignore")
    def value(self, at: Coordinates, samples: list[Sample]) -> float:
        """Whatever is not finite counts as infinitely bad."""
        values = []
        for sample in samples:
            sums = jax.tree.map(lambda x: x.sum(axis=0), self._each(at, sample))
            values.append(_mean(sums, sample.paths, np))
        return float(self._combined(values, values))

    def differentiable_value(self, at: Coordinates, samples: list[Sample]) -> Array:
        """As `value`, inside an optimiser's own `jit` and `grad`."""

        def mean(sample: Sample) -> Array:
            _, sums = sum_over_paths(*self._arguments(at, sample), mesh=self.mesh)
            return _mean(sums, sample.paths, jnp)

        values = jnp.stack([mean(sample) for sample in samples])
        return values.max() if self.worst else values.mean()

    @np.errstate(all="ignore")
    def value_and_grad(
        self, at: Coordinates, samples: list[Sample], window: int = WHOLE
    ) -> tuple[Array, Coordinates]:
        """The gradient does not look back past the start of each `window` of rows."""

        def sums(sample: Sample, stretch: np.ndarray | None) -> tuple:
            arguments = self._arguments(at, sample, window, stretch)
            found = sum_and_gradient(*arguments, mesh=self.mesh)
            return jax.tree.map(np.asarray, found)

        def mean(sample: Sample) -> tuple[Array, Coordinates]:
            (_, score), grad = sums(sample, None)
            runs = sample.paths if score.known is None else max(score.known.max(), 1)
            # A part that fewer runs know counts for more in each of them.
            if score.known is not None and (score.known % runs).any():
                _, grad = sums(sample, runs / np.maximum(score.known, 1))
            return _mean(score, sample.paths, np), tuple(x / runs for x in grad)

        pairs = [mean(sample) for sample in samples]
        return self._combined([value for value, _ in pairs], pairs)

    @np.errstate(all="ignore")
    def paired(self, at: Sequence[Coordinates], samples: list[Sample]) -> Averages:
        """Of several candidates on the same paths."""
        each = [pooled([self._each(x, own) for x in at], np)[0] for own in samples]
        shares = shares_of(np.stack([x.mean for x in each]), self.worst, np)
        return Averages.mixed(each, shares, np)


class _Constants(NamedTuple):
    """All but the coordinates, which a gradient is taken in."""

    objective: Objective
    sample: Sample
    window: Array | np.int32
    stretch: Float[np.ndarray, " k"] | None  # On each part of the score.


def _loss(shared: tuple[Coordinates, _Constants], path: Array) -> tuple[Array, PathScore]:
    at, (objective, sample, window, stretch) = shared
    experiment = Experiment(
        sample.source,
        (objective.parameters.at(at),),
        (sample.difference,),
        {"loss": Scoring(objective.metric, sample.rows)},
        objective.times,
        sample.key,
    )
    (score,) = score_path(experiment, path, jnp.asarray(window)).scores["loss"]
    return jnp.sum(score.parts if stretch is None else stretch * score.parts), score


def _mean(sums: PathScore, paths: int, xp: ModuleType) -> Array:
    """Each part is averaged over the runs that know it."""
    runs = paths if sums.known is None else xp.maximum(sums.known, 1)
    mean = xp.sum(sums.parts / runs)
    return xp.where(xp.isfinite(mean), mean, xp.inf)


def _itself(result: _T) -> _T:
    return result
