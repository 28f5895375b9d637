"""A signal, a sensor and a prior together."""

import contextlib
import functools
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._checks.arguments import as_indices, check_indices, check_type
from .._checks.capabilities import Feature, filters_for
from .._checks.derivatives import refusing_derivatives
from .._checks.host import numpy_if_known
from .._checks.tracing import concrete, depends_on
from .._display.words import describe, lines
from .._engine import compiled
from .._numerics.jumps import is_affine
from .._numerics.random import Stream, stream_of
from ..spaces import AbstractSpace
from ..spaces._flat import Wrapped
from .correlation import as_cross_cov, check_cross_cov
from .maps import Map, apply, first_row, is_matrix, stack_lengths, with_fields
from .names import as_names, places_of
from .past import Past
from .priors import AbstractPrior, Gaussian, mismatch
from .sensors.additive import AbstractAdditive
from .sensors.base import AbstractSensor, Reading
from .sensors.binding import counted, innermost, reading_from, without_clutter
from .sensors.clutter import Cluttered
from .sensors.several import MixedSensors, leaves_gaps
from .shapes import FunctionError
from .signals.base import AbstractSignal
from .signals.formed import space_of
from .signals.gaussian import AbstractAdditiveSignal
from .signals.motion import AbstractMotion, Draw, Vector
from .times import Step, with_past

_wrapped = functools.cache(Wrapped)  # A short run would notice building it each time.


class Model(eqx.Module):
    """What the world is: a state (n,) that moves, and readings (m,) of it.

    Its methods serve filters, which receive the `Step` that they need.

    Args:
        signal: An `SDE`, a `Discrete` or a `Switching` signal, or one of your own.
            `Signals` joins several.
        sensor: A `Continuous`, `Sampled`, `Likelihood` or `Cluttered` sensor, or `Sensors`.
        prior: The state at the first time: a `Gaussian`, `Uniform` or `GaussianMixture`.
        space: From `fx.spaces`, for a state that is not a plain vector. Covariances,
            noises and errors then have its tangent size d.
        angles: Short for a space in which these components are angles, in radians. They
            wrap in estimates and in errors, so the functions must be periodic in them.
            Give their numbers or their names.
        names: Of the n entries of the state. Tables, plots, CSV files and C headers use them.
            By default they are the signal's.
        cross_cov: S, (d, m): the covariance of the noise that moves the state out of a row
            with the noise on that row's reading. Under a `Continuous` sensor it is that of
            the two increments, per unit of time.
        past: A `Past`, for functions that depend on the readings so far.
    """

    signal: AbstractSignal
    sensor: Any
    prior: AbstractPrior
    angles: tuple[int, ...] = eqx.field(static=True)
    _prepared: AbstractMotion | None = eqx.field(repr=False)
    _curved: AbstractSpace | None = eqx.field(repr=False)
    names: tuple[str, ...] | None = eqx.field(
        static=True, default=None, metadata={"is_label": True}
    )
    cross_cov: Float[Array, "d m"] | None = None
    past: Past | None = None

    def __init__(
        self,
        signal: AbstractSignal,
        sensor: AbstractSensor,
        prior: AbstractPrior,
        *,
        space: AbstractSpace | None = None,
        angles: int | str | Sequence[int | str] = (),
        names: Sequence[str] | None = None,
        cross_cov: ArrayLike | None = None,
        past: Past | None = None,
    ):
        check_type(
            signal, AbstractSignal, "signal", "an fx.SDE, fx.Discrete or fx.Switching"
        )
        check_type(
            sensor,
            AbstractSensor,
            "sensor",
            "an fx.Continuous, fx.Sampled or fx.Likelihood",
        )
        check_type(
            prior, AbstractPrior, "prior", "an fx.Gaussian, fx.Uniform or the like"
        )
        self.names = _names_from(signal, names, len(prior.mean))
        self.angles = _as_angles(angles, self.names)
        if space is None and (space := space_of(signal)) and space.angles is not None:
            self.angles = tuple(sorted({*self.angles, *space.angles}))
            space = None
        if space is not None:
            _check_space(space, self.angles, prior.mean)
            self.angles = space.angles or ()
        self._curved = None if space is None or space.angles is not None else space
        if not isinstance(prior, Gaussian):
            self.check_flat(f"A {type(prior).__name__} prior", "a Gaussian")
        d = (self._curved or Wrapped()).dimension(prior.mean)
        self.signal = signal
        self.sensor = counted(reading_from(sensor, self.names), prior.mean, None)
        self.prior = resized(prior, d)
        self._prepared = None
        check_indices(self.angles, len(prior.mean), "The model's angles")
        self.cross_cov = None if cross_cov is None else as_cross_cov(cross_cov, d)
        self.past = past
        if self.cross_cov is not None:
            check_cross_cov(self.cross_cov, signal, self.sensor)
        if past is not None:
            check_type(past, Past, "past", "an fx.Past(update, start)")
            return  # Whether the functions get p or (u, p) is not known until a run.
        # Either may be waiting for inputs.
        with contextlib.suppress(FunctionError):
            signal.check(prior.mean, None, d)
        with contextlib.suppress(FunctionError):
            self.sensor.count_readings(prior.mean, None)

    def __repr__(self) -> str:
        named = "" if self.names is None else f": {', '.join(self.names)}"
        size = ("?",)
        with contextlib.suppress(
            AttributeError, TypeError
        ):  # Its arrays may be filtered out.
            size = self.prior.mean.shape or size
        parts = {"signal": self.signal, "sensor": self.sensor, "prior": self.prior}
        parts |= {"space": self._curved, "angles": self.angles or None}
        parts |= {"cross_cov": self.cross_cov, "past": self.past}
        return lines(
            f"Model of {size[-1]} state{'s' * (size[-1] != 1)}{named}",
            {name: describe(x) for name, x in parts.items() if x is not None},
        )

    @property
    def size(self) -> int:
        """n, the entries of a state."""
        return len(self.prior.mean)

    @property
    def dimension(self) -> int:
        """d, the size of a covariance or an error. It is n unless the space is curved."""
        return len(self.prior.cov)

    @property
    def space(self) -> AbstractSpace:
        """Adds a change (d,) to a state (n,) by `plus`, and compares two by `minus`."""
        return self._curved or _wrapped(self.angles)

    @property
    def motion(self) -> AbstractMotion:
        """The signal's step over the times of the run that is under way."""
        if self._prepared is None:
            raise TypeError(
                "A model can only be stepped inside a filter that run, monte_carlo or "
                "another verb is driving. Keep it in a field of the filter."
            )
        return self._prepared

    def advance(self, x: Vector, step: Step) -> Vector:
        """Where the state x (n,) goes over the step, without noise."""
        return self.motion.mean(x, step)

    def process_cov(self, x: Vector, step: Step) -> Float[Array, "d d"]:
        """The covariance (d, d) that the step adds to a state at x (n,)."""
        return self.motion.noise(x, step).matrix

    def read(self, x: Vector, step: Step) -> Reading:
        """The reading h(t, x, u), of shape (m,), without noise."""
        return self.additive("Model.read").read(x, step)

    def reading_cov(self, step: Step, x: Vector | None = None) -> Float[Array, "m m"]:
        """The covariance (m, m) of the noise on the reading that `update` is given.

        The state x (n,) is needed if the sensor's scale depends on it.
        """
        sensor = self.additive("Model.reading_cov")
        if x is None and sensor.scale_takes_state:
            raise TypeError(
                "This sensor's noise depends on the state. Use reading_cov(step, x)."
            )
        return sensor.noise_factor(self.prior.mean if x is None else x, step).matrix

    def residual(self, y: Reading, expected: Reading, step: Step) -> Reading:
        """y - expected, of shape (m,): angles wrapped, and 0 where y is missing."""
        return self.additive("Model.residual").residual(y, expected, step)

    def log_likelihood(self, x: Vector, y: Reading, step: Step) -> Float[Array, ""]:
        """log p(y | x), (), over the readings that were seen."""
        return self.sensor.log_likelihood(x, y, step)

    def draw_start(self, stream: Stream) -> Vector:
        """A draw (n,) from the prior."""
        return refusing_derivatives(
            *self.prior.draw(self.space, stream),
            "This filter draws a part of the prior without weighing it, so a gradient "
            "through the weights would miss part of the answer. Use Particle.",
        )

    def draw_first(self, stream: Stream) -> Draw:
        """`draw_start`, for whoever can keep a mode and allow for a chance."""
        x, log_chance = self.prior.draw(self.space, stream)
        mode = self.motion.first_mode(stream)
        if mode is None:
            return Draw(x, None, log_chance)
        return Draw(
            x, mode.index, mode.log_chance + (0 if log_chance is None else log_chance)
        )

    def draw_prior(self, key: PRNGKeyArray) -> Vector:
        """A draw (n,) of the state at the first time."""
        return self.draw_start(stream_of(key))

    def draw_next(self, x: Vector, step: Step, key: PRNGKeyArray) -> Vector:
        """A draw (n,) of where the state x (n,) goes over the step, noise included."""
        return self.motion.sample(x, step, stream_of(key))

    def count_readings(self, u: Array | None) -> int:
        """m. It checks every shape, for an input like u."""
        u = self._first_input(u)
        self.signal.check(self.prior.mean, u, self.dimension)
        # `eqx.tree_at` may have put in a sensor whose `reads=` was never looked up.
        m = reading_from(self.sensor, self.names).count_readings(self.prior.mean, u)
        if self.cross_cov is not None and self.cross_cov.shape[1] != m:
            raise ValueError(
                f"cross_cov has shape {self.cross_cov.shape}, but the sensor gives {m} "
                f"readings. Give it shape ({self.dimension}, {m})."
            )
        return m

    def _first_input(self, u: Array | None) -> PyTree:
        """What the functions get as u before any reading, where the known input is u."""
        return u if self.past is None else with_past(u, self.past.start)

    def _fitted_to(self, u: Array | None) -> "Model":
        """With the columns of its `Sensors` known, for a known input like u."""
        sensor = reading_from(self.sensor, self.names)
        sensor = counted(sensor, self.prior.mean, self._first_input(u))
        return with_fields(self, sensor=sensor)

    @property
    def uncluttered(self) -> "Model":
        """The model whose sensor reads the state (n,) with no false alarms."""
        sensor = without_clutter(self.sensor)
        return self if sensor is self.sensor else with_fields(self, sensor=sensor)

    @property
    def leaves_gaps(self) -> bool:
        """Whether a simulated row (m,) may hold NaN."""
        return leaves_gaps(self.sensor)

    def additive(self, user: str) -> AbstractAdditive:
        """The sensor, if it reads a function plus noise. If not, `user` is refused."""
        if isinstance(self.sensor, MixedSensors):
            for name, member in innermost(self.sensor).items():
                with_fields(self, sensor=member).additive(
                    f"For the sensor {name!r}, {user}"
                )
            raise ValueError(
                f"{user} cannot take Sampled and Continuous sensors together. Give each "
                "Continuous one as Sampled, or use a Gaussian filter, Particle or Grid."
            )
        if isinstance(self.sensor, Cluttered):
            raise ValueError(
                f"{user} cannot tell a reading from a false alarm. In clutter, use "
                f"{filters_for(Feature.CLUTTER)}. For a bound, use bounds.optimal."
            )
        if not isinstance(self.sensor, AbstractAdditive):
            raise ValueError(
                f"{user} needs readings that are a function of the state plus noise, and "
                f"cannot use a {type(self.sensor).__name__}. Use "
                f"{filters_for(Feature.LIKELIHOOD)}. For a bound, use bounds.optimal."
            )
        return self.sensor

    @property
    def has_gaussian_steps(self) -> bool:
        """Whether the signal is a function of the state (n,) plus Gaussian noise alone."""
        signal = self.signal
        return isinstance(signal, AbstractAdditiveSignal) and signal.other_noise is None

    @property
    def is_driven_by_gaussians(self) -> bool:
        """Whether the prior of the state (n,) is Gaussian too."""
        return self.has_gaussian_steps and isinstance(self.prior, Gaussian)

    def check_gaussian_steps(self, user: str) -> None:
        """Refuse `user` unless the process noise is Gaussian."""
        if not self.has_gaussian_steps:
            self.signal.refuse(user)

    def check_gaussian(self, user: str) -> None:
        """Refuse a bound that holds only if the process noise and the prior are Gaussian."""
        if not self.is_driven_by_gaussians:
            kind = f"a {type(self.prior).__name__} prior"
            raise ValueError(
                f"{user} holds only for Gaussian process noise and a Gaussian prior, and "
                f"this model has {kind if self.has_gaussian_steps else self.signal.words}. "
                "Use bounds.optimal, by particles."
            )

    def check_moments(self, user: str) -> None:
        """Refuse `user` unless each step has a known mean (n,) and covariance."""
        if not isinstance(self.signal, AbstractAdditiveSignal):
            self.signal.refuse(user)
        self.signal.check_variance(user)

    def check_flat(self, user: str, instead: str) -> None:
        """Refuse `user` if the space is curved."""
        if self._curved is not None:
            raise ValueError(f"{user} cannot work on a curved space. Use {instead}.")

    def is_affine(self, function: Map, u: Array | None) -> bool:
        """Whether one of the model's functions is A x + b, for an input like u."""
        if self._curved is not None or is_matrix(function):
            return self._curved is None
        t = jnp.zeros((), self.prior.mean.dtype)
        return is_affine(lambda x: apply(first_row(function), t, x, u), self.prior.mean)

    def is_linear(self, u: Array | None) -> bool:
        """Whether the signal and the sensor are both affine in the state."""
        if not isinstance(self.sensor, AbstractAdditive):
            return False
        if not isinstance(self.signal, AbstractAdditiveSignal):
            return False
        u = self._first_input(u)
        return all(
            self.is_affine(f, u) for f in (self.signal.function, self.sensor.function)
        )

    def uses_time(self, u: Array | None) -> bool:
        """Whether any part reads the clock or is stacked over time, for an input like u."""
        x = self.prior.mean
        y = jnp.zeros(self.count_readings(u), x.dtype)
        zero = jnp.zeros((), x.dtype)
        u = self._first_input(u)
        functions = [part for part in self.signal.parts.values() if callable(part)]

        def everything(t: Array) -> Any:
            read = (
                self.sensor.log_prob(t, x, u, y),
                self.sensor.chance_of_detection(t, x, u),
            )
            p = None if self.past is None else self.past.update(t, self.past.start, y)
            return [f(t, x, u) for f in functions], read, p

        stacked = stack_lengths(self.signal) or stack_lengths(self.sensor)
        return bool(stacked) or depends_on(everything, zero)

    def with_motion(self, motion: AbstractMotion) -> "Model":
        """The model, ready to be stepped."""
        parts = (motion, self.sensor.prepared())
        return eqx.tree_at(
            lambda self: (self._prepared, self.sensor),
            self,
            parts,
            is_leaf=lambda x: x is None,
        )


def has_history(model: Model) -> bool:
    """Whether a step depends on the readings before it."""
    return model.past is not None or model.cross_cov is not None


def check_no_history(model: Model, user: str, instead: str) -> None:
    if has_history(model):
        given = "past=" if model.cross_cov is None else "cross_cov="
        raise ValueError(
            f"{user} assumes that the signal is independent of the readings, which "
            f"{given} says it is not. Use {instead}."
        )


def _names_from(
    signal: AbstractSignal, names: Sequence[str] | None, n: int
) -> tuple[str, ...] | None:
    given = as_names(names, n)
    own = getattr(signal, "names", None)
    if own is not None and len(own) != n:
        raise ValueError(
            f"The signal has the {len(own)} states {list(own)}, and the prior's mean has "
            f"{n}. Give the prior one entry for each, in that order."
        )
    if None not in (own, given) and own != given:
        raise ValueError(
            f"The signal names its states {list(own or ())}, and the model's names= are "
            f"{list(given or ())}. Leave out one of the two."
        )
    return given or own


def _as_angles(
    angles: int | str | Sequence[int | str], names: tuple[str, ...] | None
) -> tuple[int, ...]:
    items = np.atleast_1d(np.array(angles, object)).tolist()
    numbers = [
        places_of([x], names, "angles=")[0] if isinstance(x, str) else x for x in items
    ]
    return as_indices(numbers, "angles")


def _check_space(space: AbstractSpace, angles: tuple[int, ...], mean: Array) -> None:
    check_type(space, AbstractSpace, "space", "a space such as fx.spaces.Rotation()")
    if angles:
        raise ValueError(
            "Model takes either space or angles. Put spaces.Angle() in the space."
        )
    if space.size not in (None, len(mean)):
        raise ValueError(
            f"The space has {space.size} entries, and the prior's mean {len(mean)}. A "
            "Rotation takes four: a quaternion (w, x, y, z)."
        )
    known = None if space.angles is not None else concrete(_canonical(space, mean))
    if known is not None and not np.isfinite(known).all():
        raise ValueError(
            f"The prior's mean {mean} is no point of the space. It must lie strictly "
            "inside any bounds, and the quaternion of no rotation is (1, 0, 0, 0)."
        )


@compiled
def _canonical(space: AbstractSpace, x: Array) -> Array:
    return space.canonical(x)


def resized(prior: AbstractPrior, d: int) -> AbstractPrior:
    """A number for the prior's cov was spread over n components, and must cover d."""
    if len(prior.cov) == d:
        return prior
    known = concrete(prior.cov)
    n = len(prior.mean)
    even = known is None or np.array_equal(
        known, np.diag(np.full(len(known), known[0, 0]))
    )
    if len(prior.cov) != n or not even:
        raise ValueError(mismatch(prior.mean.shape, prior.cov.shape, d))
    return Gaussian(prior.mean, _even_diagonal(prior.cov, d))


@numpy_if_known
def _even_diagonal(xp: ModuleType, cov: Array, d: int) -> Float[Array, " d"]:
    """Where the values are hidden, a matrix that is no multiple of I makes the run fail."""
    is_even = xp.all(cov == xp.diag(xp.full(len(cov), cov[0, 0])))
    return xp.full(d, xp.where(is_even, cov[0, 0], np.nan))
