"""Sensors that read a function of the state, plus noise."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from ..._checks.arguments import as_indices, check_indices, check_type, reshaped, takes
from ..._checks.errors import LOST_DIGITS
from ..._numerics.angles import mask, wrap
from ..._numerics.factor import AbstractFactor
from ..._numerics.linalg import safe_sqrt
from ..._numerics.quaternions import aligned, entries_of
from ..._numerics.random import Stream
from ...noise import AbstractNoise
from ..maps import Function, Map, apply, as_map, at_row
from ..shapes import output_size, shape_of
from ..times import Step
from .base import Reading, Vector, despite_gaps
from .likelihood import AbstractMissing


def _as_function(given: ArrayLike | Function) -> Map:
    function = as_map(given, "The sensor's function", max_ndim=3)
    if callable(function) or function.ndim != 1:
        return function
    return reshaped(function, (1, -1))


def _as_angles(angles: int | Sequence[int]) -> tuple[int, ...]:
    return as_indices(angles, "angles")


def _as_quaternions(starts: int | Sequence[int]) -> tuple[int, ...]:
    return as_indices(starts, "quaternions")


class AbstractAdditive(AbstractMissing):
    """To a filter, every reading is a sample h(x) + s ξ, with ξ from `noise`."""

    function: Map = eqx.field(converter=_as_function)
    noise: AbstractNoise
    angles: tuple[int, ...] = eqx.field(
        static=True, converter=_as_angles, default=(), kw_only=True
    )
    scale: Callable[..., Any] | None = eqx.field(default=None, kw_only=True)
    quaternions: tuple[int, ...] = eqx.field(
        static=True, converter=_as_quaternions, default=(), kw_only=True
    )

    if TYPE_CHECKING:  # Type checkers take the abstract methods for fields.

        def __init__(
            self,
            function: ArrayLike | Function,
            noise: AbstractNoise,
            *,
            angles: int | Sequence[int] = (),
            scale: Callable[..., Any] | None = None,
            quaternions: int | Sequence[int] = (),
            detection: ArrayLike | Function | None = None,
            reads: Sequence[str] | None = None,
        ): ...

    def __check_init__(self) -> None:
        example = "a noise such as fx.noise.Normal(0.1)"
        check_type(self.noise, AbstractNoise, "noise", example)
        if self.scale is not None:
            check_type(self.scale, Callable, "scale", "a function of (t, u) or (t, x, u)")
        taken = (*entries_of(self.quaternions), *set(self.angles))
        if len(set(taken)) < len(taken):
            raise ValueError(
                f"quaternions={self.quaternions} overlap each other or the angles. Give "
                "only the first of each quaternion's four readings, as in quaternions=0."
            )

    @property
    def scale_takes_state(self) -> bool:
        return self.scale is not None and not takes(self.scale, 2)

    def scale_at(self, t: Array, x: Vector, u: Array | None) -> Array:
        """The factor () or (m,) that `scale` puts on the noise."""
        arguments = (t, x, u) if self.scale_takes_state else (t, u)
        return jnp.asarray(1 if self.scale is None else self.scale(*arguments), t.dtype)

    def at(self, step: Step) -> Self:
        """With the matrices for this row, where they are stacked over time."""
        return at_row(self, ("function", "noise"), step.index)

    def read(self, x: Vector, step: Step) -> Reading:
        """h, of shape (m,)."""
        function = self.at(step).function
        if not callable(function):
            return apply(function, step.t, x, None)
        return despite_gaps(lambda u: apply(function, step.t, x, u), step)

    def spread(self, x: Vector, step: Step) -> Reading:
        """s, of shape (m,): the factor on the noise in a sample."""
        spread = jnp.ones(step.seen.shape, step.t.dtype)
        exposure = self.exposure(step)
        if self.scale is not None:
            spread = spread * despite_gaps(
                lambda u: self.scale_at(step.t, x, u), step, 1.0
            )
        return spread if exposure is None else spread * jax.lax.rsqrt(exposure)

    def noise_factor(self, x: Vector, step: Step) -> AbstractFactor:
        """The covariance (m, m) of s ξ."""
        noise = self.at(step).noise
        spread = self.spread(x, step)
        return noise.cov_factor(noise.variance * jnp.ones_like(spread)).scaled(spread)

    def bias(self, x: Vector, step: Step) -> Reading:
        """The mean (m,) of s ξ."""
        mean = self.at(step).noise.mean
        return (
            jnp.zeros(step.seen.shape, x.dtype)
            if mean is None
            else self.spread(x, step) * mean
        )

    def residual(self, y: Reading, expected: Reading, step: Step) -> Reading:
        difference = (
            aligned(jnp.where(step.seen, y, 0), expected, self.quaternions) - expected
        )
        return jnp.where(step.seen, wrap(difference, self.angles), 0)

    def log_prob(self, t: Array, x: Vector, u: Array | None, y: Reading) -> Reading:  # type: ignore[override]
        """Each reading's log density (m,), in a sample of unit exposure."""
        scale = self.scale_at(t, x, u)
        value = apply(self.function, t, x, u)
        z = wrap(aligned(y, value, self.quaternions) - value, self.angles) / scale
        return self.noise.log_prob(z) - jnp.log(jnp.abs(scale))

    def sample(self, t: Array, x: Vector, u: Array | None, key: PRNGKeyArray) -> Reading:  # type: ignore[override]
        """A sample (m,) of unit exposure."""
        value = apply(self.function, t, x, u)
        noise = self.noise.sample(key, () if self.noise.shape else value.shape)
        return wrap(value + self.scale_at(t, x, u) * noise, self.angles)

    def log_terms(self, x: Vector, y: Reading, step: Step) -> Reading:
        spread = jnp.where(step.seen, self.spread(x, step), 1)
        z = self.residual(y, self.read(x, step), step) / spread
        noise = self.at(step).noise
        terms = noise.log_terms(z, step.seen)
        if self.angles and noise.is_independent:  # Wide noise reaches around the circle.
            chosen = mask(self.angles, len(z))

            def all_turns() -> Array:
                turns = (
                    math.tau * jnp.arange(-4, 5, dtype=z.dtype)[:, None] / spread[None]
                )
                return jnp.where(
                    chosen, jax.nn.logsumexp(noise.log_prob(z[None] + turns), 0), terms
                )

            wide = jnp.any(chosen & (noise.variance * spread**2 > 0.25))
            terms = jax.lax.cond(wide, all_turns, lambda: terms)
        return jnp.where(step.seen, terms - jnp.log(jnp.abs(spread)), 0)

    def simulate(self, x: Vector, step: Step, stream: Stream, used: int) -> Reading:
        now = self.at(step)
        m = len(step.seen)
        exposure = self.exposure(step)
        # The sensor's numbers follow the signal's, so a scalar model needs one call.
        uniforms = stream.uniform(now.noise.uniforms * m, x.dtype, start=used)
        noise = now.noise.from_uniform(uniforms.reshape(-1, m))
        noise = noise * self.scale_at(step.t, x, step.u)
        value = apply(now.function, step.t, x, step.u)
        if exposure is not None:
            value = value * exposure
            noise = noise * safe_sqrt(exposure)
        return wrap(value + noise, self.angles)

    def count_readings(self, x: Vector, u: Array | None) -> int:
        m = output_size(self.function, "sensor's function", x, u)
        shapes = {"noise": self.noise.shape}
        if self.scale is not None:
            form = "scale(t, u) or scale(t, x, u)"
            shapes["scale"] = shape_of(self.scale_at, "sensor's scale", x, u, form)
        for name, shape in shapes.items():
            if shape not in ((), (m,)):
                raise ValueError(
                    f"The sensor gives {m} readings, but its {name} has shape {shape}. "
                    f"Give the {name} one number for all readings, or {m}."
                )
        self.check_detection(x, u, m)
        check_indices(self.angles, m, "The sensor's angles")
        check_indices(
            entries_of(self.quaternions), m, "The entries of the sensor's quaternions"
        )
        return m

    def prepared(self) -> Self:
        noise = self.noise.prepared()
        return (
            self if noise is self.noise else eqx.tree_at(lambda s: s.noise, self, noise)
        )

    def cautions(self, x: Vector, y: Reading, step: Step) -> dict[str, Array]:
        if self.scale_takes_state:
            return {}
        width = self.at(step).noise.finest() * jnp.abs(self.spread(x, step))
        limit = jnp.where(width > 0, width * (0.25 / jnp.finfo(y.dtype).eps), jnp.inf)
        # A lone outlier may be as large as it likes.
        large = (jnp.abs(y) > limit) & (jnp.abs(self.read(x, step)) > limit)
        return {LOST_DIGITS: jnp.any(large & jnp.isfinite(y))}


class Sampled(AbstractAdditive):
    """Readings yₖ = h(tₖ, xₖ, uₖ) + noise, of shape (m,). The noise is per sample.

    Attributes:
        function: h, returning (m,); or a number, a row (n,), a matrix (m, n) or a stack
            (T, m, n).
        noise: The noise on each reading.
        angles: The components of the reading that are angles, in radians.
        scale: A function of (t, u) or of (t, x, u), returning () or (m,), that multiplies
            the noise: for an accuracy that comes with the data, or depends on the state.
        quaternions: The first of each four components that are a quaternion, which the
            sensor may report as q or as -q. The noise is on the four entries.
        detection: The chance that the row is read: a number, or a function of (t, x, u).
            With shape (m,), the chance of each reading. What is missed is NaN. If it
            depends on the state, `Particle`, `Grid` and `bounds.optimal` learn from a miss.
        reads: The names of k states. The matrix, or each function, gets only those as its
            x (k,), in this order. `Sampled(1.0, noise, reads=["x", "y"])` reads the two.
    """

    if TYPE_CHECKING:
        __init__ = AbstractAdditive.__init__


class Continuous(AbstractAdditive):
    """Increments h(tₖ, xₖ, uₖ) dt + noise sqrt(dt), of shape (m,), ending at tₖ.

    With Normal noise that is dy = h dt + dv, so the noise is a density. Row 0 carries
    nothing. The arguments are those of `Sampled`, but for `angles` and `quaternions`.
    """

    reads_increments: ClassVar[bool] = True

    if TYPE_CHECKING:
        __init__ = AbstractAdditive.__init__

    def __check_init__(self) -> None:
        if self.angles:
            raise ValueError(
                "An increment of white noise is not an angle, and wrapping it would lose "
                "the signal. Use a Sampled sensor, or read the angle's sine and cosine."
            )
        if self.quaternions:
            raise ValueError(
                "An increment of white noise is not a quaternion. Use a Sampled sensor."
            )
