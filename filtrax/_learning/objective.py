"""The loss that `tune` lowers, with its gradient, over an ensemble."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._ensemble.sources import AbstractSource
from .._ensemble.statistics import Powers
from .._ensemble.sweep import sweep
from .._filters.base import State
from .._model.model import prepare
from .._model.times import Step, Times, take
from .._numerics.angles import wrap
from .._runtime.blocks import BlockFunction, sum_over_paths
from .parameters import Coordinates, Parameters


class Sample(NamedTuple):
    """Paths to score on, and how much each row counts."""

    source: AbstractSource
    rows: Float[Array, " T"]
    key: PRNGKeyArray
    paths: int


class Objective(eqx.Module):
    parameters: Parameters
    times: Times
    weights: Float[Array, " n"]
    loss: Callable[[Array, Array, Array], Array] | None
    worst: bool = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)

    def _sums(
        self, function: BlockFunction, at: Any, samples: list[Sample]
    ) -> list[PyTree]:
        return [
            sum_over_paths(
                function,
                (self, at, sample),
                sample.paths,
                len(self.times),
                mesh=self.mesh,
            )
            for sample in samples
        ]

    def _combine(self, values: list[Array], trees: list[PyTree]) -> PyTree:
        """The mean over the models, or the part of the worst one."""
        if len(trees) == 1:
            return trees[0]
        pick = jnp.argmax(jnp.stack(values))
        stacked = jax.tree.map(lambda *xs: jnp.stack(xs), *trees)
        return jax.tree.map(lambda x: x[pick] if self.worst else x.mean(axis=0), stacked)

    def value(self, at: Coordinates, samples: list[Sample]) -> Array:
        values = self._sums(_mean_loss, at, samples)
        return self._combine(values, values)

    def value_and_grad(
        self, at: Coordinates, samples: list[Sample]
    ) -> tuple[Array, Coordinates]:
        """Each block's gradient is taken on its own, so memory does not grow with paths."""
        pairs = self._sums(_mean_loss_and_grad, at, samples)
        return self._combine([value for value, _ in pairs], pairs)

    def paired(
        self, at: tuple[Coordinates, ...], samples: list[Sample]
    ) -> tuple[Array, Array, Array]:
        """Two candidates' losses (2,), their standard errors (2,), and that of the gap."""
        paths = jnp.asarray(samples[0].paths, self.weights.dtype)
        summaries = [sums.summary(paths) for sums in self._sums(_powers, at, samples)]
        means, errors, gaps = (jnp.stack(x) for x in zip(*summaries, strict=True))
        if not self.worst:  # Each model has paths of its own, so the variances add.
            total = [jnp.linalg.norm(x, axis=0) / len(samples) for x in (errors, gaps)]
            return means.mean(axis=0), total[0], total[1][0, 1]
        i, j = jnp.argmax(means, axis=0)
        own = jnp.stack([errors[i, 0], errors[j, 1]])
        return (
            means.max(axis=0),
            own,
            jnp.where(i == j, gaps[i, 0, 1], jnp.linalg.norm(own)),
        )

    def _losses(
        self, candidates: tuple[Coordinates, ...], sample: Sample, ids: Array
    ) -> tuple[Array, ...]:
        """For each candidate, each path's loss averaged over time."""
        filters = tuple(self.parameters.at(at) for at in candidates)
        source, filters = prepare((sample.source, filters), self.times)
        angles = filters[0].model.angles

        def measure(step: Step, truth: Array, states: tuple[State, ...]) -> tuple:
            # A recording may lack the truth in places. A simulation never may.
            known = ~jnp.isnan(truth) | (not source.has_gaps)
            weight = take(sample.rows, step.index) * jnp.any(known).astype(truth.dtype)

            def loss(state: State) -> Array:
                target = jnp.where(known, truth, state.mean)
                if self.loss is not None:
                    return _as_scalar(self.loss(step.t, target, state.mean), truth.dtype)
                return jnp.sum(self.weights * wrap(state.mean - target, angles) ** 2)

            return (tuple(weight * loss(state) for state in states), weight), None

        def path(identity: Array) -> tuple[Array, ...]:
            totals, weight = sweep(
                source, filters, self.times, identity, sample.key, measure
            ).total
            return tuple(total / jnp.where(weight > 0, weight, 1) for total in totals)

        return jax.vmap(path)(ids)


def _as_scalar(value: Any, dtype: Any) -> Array:
    if jnp.size(value) != 1:
        raise ValueError(
            f"loss(t, truth, estimate) must return a number; got shape {jnp.shape(value)}. "
            "Sum it over the state."
        )
    return jnp.asarray(value, dtype).reshape(())


def _mean_loss(
    job: tuple[Objective, Coordinates, Sample], ids: Array, valid: Array
) -> Array:
    objective, at, sample = job
    (losses,) = objective._losses((at,), sample, ids)
    return jnp.sum(jnp.where(valid, losses, 0)) / sample.paths


def _mean_loss_and_grad(
    job: tuple, ids: Array, valid: Array
) -> tuple[Array, Coordinates]:
    objective, at, sample = job
    return jax.value_and_grad(lambda at: _mean_loss((objective, at, sample), ids, valid))(
        at
    )


def _powers(job: tuple, ids: Array, valid: Array) -> Powers:
    objective, candidates, sample = job
    powers = Powers.of(objective._losses(candidates, sample, ids))
    return jax.tree.map(lambda x: jnp.sum(jnp.where(valid, x, 0)), powers)
