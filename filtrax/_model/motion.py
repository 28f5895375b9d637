"""A signal made ready for given times: the rule that moves it from row to row."""

import abc
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float

from .._numerics.discretise import LinearStep, discretise
from .._numerics.factor import Factor
from .._numerics.linalg import matvec
from .._numerics.random import Stream
from .gaussian import Gaussian, draw
from .maps import Linear, apply, matrix_of
from .signals import SDE, Discrete
from .times import Step, Times, take

Vector = Float[Array, " n"]


class AbstractMotion(eqx.Module):
    @abc.abstractmethod
    def mean(self, x: Vector, step: Step) -> Vector:
        """Where x goes without noise."""

    @abc.abstractmethod
    def noise(self, x: Vector, step: Step) -> Factor:
        """The covariance that the step adds to a state known to be at x."""

    def linearised(self, x: Vector, step: Step) -> tuple[Float[Array, "n n"], Factor]:
        """The step's Jacobian at x, and its noise."""
        return jax.jacfwd(lambda x: self.mean(x, step))(x), self.noise(x, step)

    def sample(self, x: Vector, step: Step, stream: Stream) -> Vector:
        return self.mean(x, step) + draw(self.noise(x, step), stream)

    def words(self, x: Vector, step: Step) -> int:
        """How many of a stream's numbers `sample` takes from each row."""
        return len(jax.eval_shape(self.noise, x, step).weights)


class Jump(AbstractMotion):
    """One transition of a discrete signal."""

    signal: Discrete
    constant_noise: Factor | None

    def __init__(self, signal: Discrete, n: int):
        self.signal = signal
        self.constant_noise = None if callable(signal.cov) else Factor.of(signal.cov, n)

    def mean(self, x: Vector, step: Step) -> Vector:
        return apply(self.signal.transition, step.t_before, x, step.u_before)

    def noise(self, x: Vector, step: Step) -> Factor:
        if self.constant_noise is not None:
            return self.constant_noise
        return self.signal._noise(step.t_before, x, step.u_before)


class Euler(AbstractMotion):
    """One Euler-Maruyama step."""

    signal: SDE

    def mean(self, x: Vector, step: Step) -> Vector:
        return x + step.dt * apply(self.signal.drift, step.t_before, x, step.u_before)

    def noise(self, x: Vector, step: Step) -> Factor:
        density = self.signal._noise(step.t_before, x, step.u_before)
        return Factor(density.columns, density.weights * step.dt)


class Exact(AbstractMotion):
    """The exact step of a linear SDE, computed once for all paths."""

    drift: Any
    table: LinearStep  # One step if the times are regular, else a row for each.

    def __init__(self, signal: SDE, prior: Gaussian, times: Times):
        a = matrix_of(signal.drift, len(prior.mean))
        assert a is not None
        density = signal._noise(times.ts[0], prior.mean, None).matrix
        self.drift = signal.drift
        if times.regular:
            self.table = discretise(a, density, times.period)
        else:
            self.table = jax.vmap(lambda dt: discretise(a, density, dt))(times.dts)

    def at(self, step: Step) -> LinearStep:
        if self.table.transition.ndim == 2:
            return self.table
        return jax.tree.map(lambda rows: take(rows, step.index), self.table)

    def mean(self, x: Vector, step: Step) -> Vector:
        transition, integral, _ = self.at(step)
        moved = matvec(transition, x)
        if isinstance(self.drift, Linear):
            return moved + matvec(integral, self.drift._forcing(step.u_before))
        return moved

    def noise(self, x: Vector, step: Step) -> Factor:
        return self.at(step).noise
