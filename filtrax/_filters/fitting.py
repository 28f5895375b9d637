"""Put a model's functions before a law, in a space of any shape.

A law works on plain vectors. On a curved space it is given the chart around the mean.
"""

import dataclasses
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._checks.tracing import depends_on
from .._model.maps import Map, apply, matrix_of
from .._model.model import Model
from .._model.times import Step
from .._numerics.factor import AbstractFactor, Factor
from ..laws import AbstractLaw, Belief, Fit, Target


class Linearising(NamedTuple):
    """The `Approximation` that a motion is given."""

    model: Model
    law: AbstractLaw
    u: Array | None

    def fit(
        self, function: Map, t: Array, mean: Array, factor: Factor, lands: bool
    ) -> Fit:
        model = self.model
        space = self.model.space

        def value(x: Array) -> Array:
            return apply(function, t, x, self.u)

        if space.angles is not None:
            angles = model.angles
            matrix = matrix_of(function, model.size)
            target = Target(
                function, t, self.u, "signal", mean, angles * lands, angles, matrix
            )
            return self.law.fit(target, Belief(mean, factor))
        end = value(mean)
        fit = self.fit_change(
            lambda v: space.minus(value(space.plus(mean, v)), end), t, factor
        )
        return dataclasses.replace(fit, value=space.plus(end, fit.value))

    def fit_change(
        self,
        function: Callable[[Array], Array],
        t: Array,
        factor: Factor,
        part: Literal["signal", "sensor"] = "signal",
        angles: tuple[int, ...] = (),
    ) -> Fit:
        if not self.law.works_in_charts:
            self.model.check_flat(
                f"The law {type(self.law).__name__}", "laws.Local or laws.Jacobian"
            )
        zero = jnp.zeros_like(factor.weights)
        turning = self.model.space.turning(self.model.prior.mean)
        target = Target(
            lambda t, v, u: function(v), t, self.u, part, zero, angles, turning
        )
        return self.law.fit(target, Belief(zero, factor))

    def noise(
        self, noise: Callable[[Array], AbstractFactor], mean: Array, factor: Factor
    ) -> AbstractFactor:
        space = self.model.space
        if factor.diffuse is not None or not depends_on(noise, mean):
            return noise(mean)
        if space.angles is not None:
            return self.law.average_noise(noise, Belief(mean, factor))
        belief = Belief(jnp.zeros_like(factor.weights), factor)
        return self.law.average_noise(lambda v: noise(space.plus(mean, v)), belief)


def fit_sensor(model: Model, law: AbstractLaw, belief: Belief, step: Step) -> Fit:
    sensor = model.additive("A filter that linearises its sensor")
    space = model.space

    def read(x: Array) -> Array:
        return sensor.read(x, step)

    if space.angles is None:
        return Linearising(model, law, step.u).fit_change(
            lambda v: read(space.plus(belief.mean, v)),
            step.t,
            belief.factor,
            "sensor",
            sensor.angles,
        )
    matrix = matrix_of(sensor.at(step).function, model.size)
    target = Target(
        lambda t, x, u: read(x),
        step.t,
        step.u,
        "sensor",
        belief.mean,
        sensor.angles,
        model.angles,
        matrix,
    )
    return law.fit(target, belief)
