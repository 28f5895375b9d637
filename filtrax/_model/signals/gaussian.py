"""Signals that are a function of the state, plus noise."""

import abc
from collections.abc import Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..._checks.arguments import as_count, as_covariance, as_positive, check_type
from ..._checks.capabilities import Feature, filters_for
from ..._checks.constraints import COVARIANCE, SCALE
from ..._checks.tracing import concrete
from ..._numerics.factor import AbstractFactor, Diagonal, Factor, factor_of
from ...noise import AbstractNoise
from ..maps import (
    Function,
    Map,
    apply,
    as_map,
    at_row,
    is_stacked,
    stack_lengths,
    value_at,
)
from ..names import as_names
from ..shapes import output_size, shape_of
from ..times import Duration, Step, as_period
from .base import AbstractSignal


class Jumps(eqx.Module):
    """A compound Poisson process: at random times, the state (n,) changes at once.

    Args:
        rate: The mean number of jumps per unit of time.
        size: The noise that each jump is a draw of, with one entry for each state. In
            `Normal([0, 2.0])` only the second state jumps.
    """

    rate: Float[Array, ""] = eqx.field(metadata=SCALE)
    size: AbstractNoise

    def __init__(self, rate: ArrayLike, size: AbstractNoise):
        self.rate = as_positive(rate, "Jumps' rate", max_ndim=0, zero=True)
        self.size = _as_noise(size, "Jumps' size")


def _as_noise(noise: AbstractNoise, name: str) -> AbstractNoise:
    check_type(noise, AbstractNoise, name, "a noise such as fx.noise.Laplace(0.1)")
    if is_stacked(noise):
        raise ValueError(f"{name} must be the same on every row, and not a stack.")
    return noise


class _Shifted(eqx.Module):
    """A function plus the mean of `count` draws of a skewed noise."""

    function: Map
    noise: AbstractNoise
    count: Array | float

    def __call__(self, t: Array, x: Array, u: Array | None) -> Array:
        return apply(self.function, t, x, u) + self.count * jnp.asarray(self.noise.mean)


def _covariance(noise: AbstractNoise, d: int, like: Array) -> AbstractFactor:
    return noise.cov_factor(noise.variance * jnp.ones(d, like.dtype))


class AbstractAdditiveSignal(AbstractSignal):
    """A function that moves the state, Gaussian noise, and perhaps draws of another noise.

    `function` and `noise_factor` include the mean and the variance of those draws. So
    whatever reads only them is the best that can be done with two moments.
    """

    _feature: ClassVar[Feature] = Feature.JUMPS

    @property
    def other_noise(self) -> AbstractNoise | None:
        """What is drawn beside the Gaussian noise, if anything."""
        return None

    @property
    def words(self) -> str:
        kind = type(self.other_noise).__name__
        return f"{kind} jumps" if isinstance(self, SDE) else f"{kind} process noise"

    def check_variance(self, user: str) -> None:
        """Refuse `user` if the other noise has an infinite one."""
        noise = self.other_noise
        variance = None if noise is None else concrete(noise.variance)
        if variance is not None and not np.isfinite(variance).all():
            raise ValueError(
                f"{user} needs a finite variance, and cannot take {self.words}. Use "
                f"{filters_for(Feature.WILD_STEPS)}."
            )

    def sample(
        self, t: Array, x: Array, u: Array | None, dt: Array, key: PRNGKeyArray
    ) -> Array:
        """A draw (n,) in a flat space, so that a signal of your own can build on this one."""
        from ..discretisation import sample_alone  # It is built on this module.

        return sample_alone(self, t, x, u, dt, key)

    @property
    @abc.abstractmethod
    def parts(self) -> dict[str, Map]:
        """The function and the noise, by their names."""

    @abc.abstractmethod
    def noise_factor(
        self, t: Array, x: Array, u: Array | None, d: int | None = None
    ) -> AbstractFactor:
        """The noise's covariance (d, d): per unit of time, or per step. By default d = n."""

    @abc.abstractmethod
    def check(self, x: Array, u: Array | None, d: int) -> None:
        """Refuse shapes that do not fit a state like x, of tangent size d."""

    @property
    def function(self) -> Map:
        """The drift or the transition."""
        return next(iter(self.parts.values()))

    def at(self, step: Step) -> Self:
        """With the matrices for this step, where they are stacked over time."""
        return at_row(self, tuple(self.parts), jnp.maximum(step.index - 1, 0))

    def _check_shapes(
        self, x: Array, u: Array | None, sizes: set[int], d: int, width: int | str
    ) -> None:
        (name, function), (noise_name, noise) = self.parts.items()
        size = output_size(function, name, x, u)
        if size not in sizes:
            raise ValueError(
                f"The {name} gives {size} components, but the prior gives the state "
                f"{len(x)}. Make it return shape ({len(x)},), or change the prior's mean."
            )
        other = self.other_noise
        if other is not None and other.shape not in ((), (d,)):
            raise ValueError(
                f"The signal's {type(other).__name__} noise has shape {other.shape}, but "
                f"the state has {d} components. Give it one number for all, or {d}."
            )
        shape = shape_of(noise, noise_name, x, u)
        if len(shape) > 2 or set(shape if width == d else shape[:1]) - {d}:
            raise ValueError(
                f"The {noise_name} has shape {shape}, but the prior gives the state {d} "
                f"components. Make it a number, a diagonal ({d},) or a matrix ({d}, {width})."
            )


class SDE(AbstractAdditiveSignal):
    """The Itô equation dx = f(t, x, u) dt + G(t, x, u) dW, for a state (n,).

    A linear drift with constant diffusion is discretised exactly. Any other takes one
    Euler step per row under a `Continuous` sensor, and otherwise, or over a long gap, as
    many sub-steps as accuracy needs. `substeps` or `tolerance` overrides that choice.

    Args:
        drift: f, returning (n,); or a number, a diagonal (n,), a matrix (n, n) or a
            stack (T, n, n). On a curved space it may return the velocity (d,) instead.
        diffusion: G: a number, a diagonal (d,), a matrix (d, w), a stack (T, d, w), or a
            function. The noise adds the covariance G Gᵀ per unit of time.
        jumps: Adds `Jumps(rate, size)` to the equation. Gaussian filters use their variance.
        substeps: Cross each gap in this many equal Runge-Kutta steps.
        tolerance: Cross each gap adaptively, with at most this error per sub-step,
            in standard deviations. It defaults to 1e-6, or 1e-5 in float32.
        names: Of the n states, which the model then has too. `Signals` needs them.
    """

    drift: Map
    diffusion: Map = eqx.field(metadata=SCALE)
    substeps: int | None = eqx.field(static=True)
    tolerance: float | None = eqx.field(static=True)
    jumps: Jumps | None
    names: tuple[str, ...] | None = eqx.field(
        static=True, default=None, kw_only=True, metadata={"is_label": True}
    )

    def __init__(
        self,
        drift: ArrayLike | Function,
        diffusion: ArrayLike | Function,
        *,
        jumps: Jumps | None = None,
        substeps: int | None = None,
        tolerance: float | None = None,
        names: Sequence[str] | None = None,
    ):
        if substeps is not None and tolerance is not None:
            raise ValueError("SDE takes either substeps or tolerance. Drop one.")
        if tolerance is not None:
            as_positive(tolerance, "tolerance", max_ndim=0)
        check_type(jumps, Jumps | None, "jumps", "an fx.Jumps(rate, size)")
        self.jumps = jumps
        self.drift = as_map(drift, "drift", max_ndim=3)
        self.diffusion = as_map(diffusion, "diffusion", max_ndim=3)
        self.substeps = None if substeps is None else as_count(substeps, "substeps")
        self.tolerance = None if tolerance is None else float(tolerance)
        self.names = as_names(names)

    @property
    def parts(self) -> dict[str, Map]:
        return {"drift": self.drift, "diffusion": self.diffusion}

    @property
    def other_noise(self) -> AbstractNoise | None:
        return None if self.jumps is None else self.jumps.size

    @property
    def function(self) -> Map:
        if self.jumps is None or self.jumps.size.mean is None:
            return self.drift
        return _Shifted(self.drift, self.jumps.size, self.jumps.rate)

    def noise_factor(
        self, t: Array, x: Array, u: Array | None, d: int | None = None
    ) -> AbstractFactor:
        root = value_at(self.diffusion, t, x, u)
        d = d or len(x)
        if root.ndim == 2:
            density = Factor(root, jnp.ones(root.shape[1], x.dtype))
        else:
            density = Diagonal(jnp.broadcast_to(root, (d,)), jnp.ones(d, x.dtype))
        if self.jumps is None:
            return density
        # Jumps J add rate E[J Jᵀ], which is more than their covariance if they are skewed.
        each = _covariance(self.jumps.size, d, x)
        if (mean := self.jumps.size.mean) is not None:
            column = jnp.broadcast_to(mean, (d,))[:, None]
            each = each.plus(Factor(column, jnp.ones(1, x.dtype)))
        return density.plus(Factor(each.columns, self.jumps.rate * each.weights))

    def check(self, x: Array, u: Array | None, d: int) -> None:
        self._check_shapes(x, u, {len(x), d}, d, "w")


class Discrete(AbstractAdditiveSignal):
    """x ← f(t, x, u) ⊞ N(0, Q), once between each two distinct times, for a state (n,).

    The functions see the time and the input of the row they leave, and so does a stack.
    With a `period`, it moves once for each whole period since the first time, wherever the
    rows fall. Each move sees the time at which its period began.

    Args:
        transition: f, returning (n,); or a number, a diagonal (n,), a matrix (n, n) or a
            stack (T, n, n).
        cov: Q, which may be singular: a number, a diagonal (d,), a matrix (d, d), a
            stack (T, d, d), or a function of (t, x, u).
        noise: Adds a draw of any `fx.noise` too, with one entry for each state. Gaussian
            filters use its variance.
        period: How long one move takes: a number, or a duration.
        names: Of the n states, as in `SDE`.
    """

    transition: Map
    cov: Map = eqx.field(metadata=COVARIANCE)
    noise: AbstractNoise | None
    period: float | None = eqx.field(static=True, default=None, kw_only=True)
    names: tuple[str, ...] | None = eqx.field(
        static=True, default=None, kw_only=True, metadata={"is_label": True}
    )

    def __init__(
        self,
        transition: ArrayLike | Function,
        cov: ArrayLike | Function,
        *,
        noise: AbstractNoise | None = None,
        period: Duration | None = None,
        names: Sequence[str] | None = None,
    ):
        self.noise = None if noise is None else _as_noise(noise, "Discrete's noise")
        self.transition = as_map(transition, "transition", max_ndim=3)
        self.cov = as_map(cov, "Discrete's cov", as_covariance, max_ndim=3)
        self.names = as_names(names)
        self.period = None if period is None else as_period(period)
        if self.period is not None and stack_lengths(self):
            raise ValueError(
                "A stack has a matrix for each row, and with a period the signal does not "
                "move by rows. Write it as a function of t, or pass it as an input."
            )

    @property
    def parts(self) -> dict[str, Map]:
        return {"transition": self.transition, "cov": self.cov}

    @property
    def other_noise(self) -> AbstractNoise | None:
        return self.noise

    @property
    def function(self) -> Map:
        if self.noise is None or self.noise.mean is None:
            return self.transition
        return _Shifted(self.transition, self.noise, 1.0)

    def noise_factor(
        self, t: Array, x: Array, u: Array | None, d: int | None = None
    ) -> AbstractFactor:
        d = d or len(x)
        cov = factor_of(value_at(self.cov, t, x, u), d)
        return cov if self.noise is None else cov.plus(_covariance(self.noise, d, x))

    def check(self, x: Array, u: Array | None, d: int) -> None:
        self._check_shapes(x, u, {len(x)}, d, d)
