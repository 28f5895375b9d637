"""The loss that `tune` lowers, with its gradient, over an ensemble."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._checks.host import to_device
from ..._driver.contest import Scene, sweep
from ..._driver.sources import AbstractSource, Simulated
from ..._engine import sum_and_gradient, sum_over_paths
from ..._model.times import Step, Times, take
from ..._study.scoring import Cost, Error, Yardstick, as_number, cost_of
from ..._study.statistics import Powers
from ..parameters import Coordinates, Parameters

WHOLE = 2**30  # A window that never ends.


class Sample(NamedTuple):
    """Paths to score on, and how much each row counts."""

    source: AbstractSource
    rows: Float[Array, " T"]
    key: PRNGKeyArray
    paths: int


class Objective(eqx.Module):
    parameters: Parameters
    times: Times
    weights: Float[Array, " d"]
    loss: Callable[[Array, Array, Array], Array] | None
    worst: bool = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)
    error: Error | None = None
    cost: Cost | None = None

    def _arguments(self, at: Coordinates, sample: Sample, window: int) -> tuple:
        """The same for every purpose, so that one trace serves them all."""
        job = _LossInputs(self, sample._replace(paths=None), np.int32(window))
        return _loss, (at, job), sample.paths

    def _each(self, at: Coordinates, sample: Sample) -> Float[np.ndarray, " paths"]:
        arguments = self._arguments(at, sample, WHOLE)
        losses, _ = sum_over_paths(*arguments, stacked=itself, mesh=self.mesh)
        return np.asarray(losses, float)

    def _combined(self, values: Sequence[np.ndarray], trees: Sequence[PyTree]) -> PyTree:
        """The mean over the models, or the part of the worst one."""
        if self.worst:
            return trees[np.argmax(values)]
        return jax.tree.map(lambda *xs: np.mean(xs, axis=0), *trees)

    @np.errstate(all="ignore")
    def value(self, at: Coordinates, samples: list[Sample]) -> float:
        values = [self._each(at, sample).mean() for sample in samples]
        return float(self._combined(values, values))

    def differentiable_value(self, at: Coordinates, samples: list[Sample]) -> Array:
        """As `value`, inside an optimiser's own `jit` and `grad`."""

        def mean(sample: Sample) -> Array:
            total, _ = sum_over_paths(*self._arguments(at, sample, WHOLE), mesh=self.mesh)
            return total / sample.paths

        values = jnp.stack([mean(sample) for sample in samples])
        return values.max() if self.worst else values.mean()

    @np.errstate(all="ignore")
    def value_and_grad(
        self, at: Coordinates, samples: list[Sample], window: int = WHOLE
    ) -> tuple[np.ndarray, Coordinates]:
        """The gradient does not look back past the start of each `window` of rows."""

        def mean(sample: Sample) -> tuple[np.ndarray, Coordinates]:
            arguments = self._arguments(at, sample, window)
            (total, _), grad = sum_and_gradient(*arguments, mesh=self.mesh)
            return jax.tree.map(lambda x: np.asarray(x) / sample.paths, (total, grad))

        pairs = [mean(sample) for sample in samples]
        return self._combined([value for value, _ in pairs], pairs)

    @np.errstate(all="ignore")
    def paired(
        self, at: tuple[Coordinates, Coordinates], samples: list[Sample]
    ) -> tuple[Array, ...]:
        """Two candidates' losses, their standard errors, and that of the gap."""

        def summary(sample: Sample) -> tuple:
            powers = Powers.of([self._each(x, sample) for x in at])
            return jax.tree.map(np.sum, powers).summary(sample.paths, np)

        means, errors, gaps = map(np.stack, zip(*map(summary, samples), strict=True))
        if self.worst:
            i, j = np.argmax(means, axis=0)
            own = errors[i, 0], errors[j, 1]
            gap = gaps[i, 0, 1] if i == j else np.hypot(*own)
            numbers = (*means.max(axis=0), *own, gap)
        else:  # Each model has paths of its own, so the variances add.
            own = np.linalg.norm(errors, axis=0) / len(samples)
            gap = np.linalg.norm(gaps[:, 0, 1]) / len(samples)
            numbers = (*means.mean(axis=0), *own, gap)
        return tuple(to_device(x, self.weights.dtype) for x in numbers)

    def of_path(
        self, at: Coordinates, sample: Sample, path: Array, window: Array
    ) -> Array:
        """The path's loss, averaged over time."""
        entrant = self.parameters.at(at)
        source = sample.source
        if isinstance(source, Simulated) and source.model is None:
            source = dataclasses.replace(source, model=entrant.model)

        def measure(step: Step, scenes: tuple[Scene, ...]) -> tuple:
            (scene,) = scenes
            weight = take(sample.rows, step.index)
            if source.has_gaps:
                weight = jnp.where(jnp.isnan(scene.truth).all(), 0, weight)
            return (weight * self._loss(step, scene, source.has_gaps), weight), None

        swept = sweep([source], [entrant], self.times, path, sample.key, measure, window)
        total, weight = swept.total
        return total / jnp.where(weight > 0, weight, 1)

    def _loss(self, step: Step, scene: Scene, has_gaps: bool) -> Array:
        if self.cost is not None:
            return cost_of(self.cost, step, scene)
        truth = scene.truth
        mean = scene.state.mean
        model = self.parameters.start.model
        if self.loss is None:
            error, _ = Yardstick(model.space, self.error).score(model, scene, has_gaps)
            return jnp.sum(self.weights * error**2)
        target = jnp.where(jnp.isnan(truth), mean, truth) if has_gaps else truth
        loss = as_number(
            self.loss(step.t, target, mean), "loss(t, truth, estimate)", mean.dtype
        )
        return loss if scene.odds is None else loss * scene.odds


class _LossInputs(NamedTuple):
    objective: Objective
    sample: Sample
    window: np.int32


def _loss(shared: tuple[Coordinates, _LossInputs], path: Array) -> tuple[Array, None]:
    at, job = shared
    return job.objective.of_path(at, job.sample, path, job.window), None


def itself(result: Any) -> Any:
    return result
