"""One target among false alarms."""

import dataclasses
import math
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from ..._checks.arguments import as_array, as_count, as_positive, check_type
from ..._checks.constraints import FROZEN, SCALE
from ..._checks.errors import Caution
from ..._checks.host import to_host
from ..._checks.tracing import concrete
from ..._numerics.angles import mask, wrap
from ..._numerics.linalg import safe_log
from ..._numerics.random import CLUTTER_FOLD, Stream, seed_from
from ..times import Step
from .base import AbstractSensor, Reading, Record, Vector

_NEVER = 1e-9  # The chance in each row of running out of the default slots.
# Of the density inside the region. Not 0, so that a stray point cannot end a run.
_OUTSIDE = 1e-6
FULL = Caution(
    33,
    "a row had more readings than the Cluttered sensor has slots, so false alarms were left "
    "out and the problem is easier than it should be. Raise slots=, or leave it out.",
)
_PARTIAL = Caution(
    3,
    "a slot holds only some of a reading's components, and was passed over. Fill each slot "
    "of a Cluttered sensor's row with a whole reading, or with NaN.",
)


class Candidates(NamedTuple):
    """A row of K slots. Exactly one of these holds: none is the target, or slot j is."""

    readings: Float[Array, "K m"]  # An empty slot holds a copy of a filled one.
    step: Step  # As the target's own sensor would see it.
    is_filled: Bool[Array, " K"]
    # The log density of each hypothesis, apart from that of the target's own reading.
    missed: Float[Array, ""]
    found: Float[Array, " K"]


class Cluttered(AbstractSensor):
    """A sensor whose one true reading (m,) comes among false alarms.

    A row has `slots` · m entries: the true reading, if it is detected, and a Poisson number
    of false ones, in random order, then NaN. With k readings z, the chance of detection p
    and the density of false alarms λ = `rate` / volume, its likelihood is

        exp(-rate) λᵏ / k! · ((1 - p) + (p / λ) Σ p(zⱼ | x)).

    `Particle`, `Grid` and `bounds.optimal` use that as it is, and know that no false alarm
    lies outside the region. Every Gaussian filter matches its moments, which
    is probabilistic data association (Bar-Shalom and Tse, 1975). With `extras=True` it
    returns `association` (T, slots), the chance that each slot is the target.

    Args:
        sensor: Reads the target. Its `detection` is p, and by default 1.
        rate: The mean number of false alarms in a row.
        region: (low, high), each () or (m,): the box over which they are uniform.
        slots: The most readings that a row can hold. By default, enough for all but one
            row in a billion. A simulation that runs out keeps the true reading, and warns.
    """

    sensor: AbstractSensor
    rate: Float[Array, ""] = eqx.field(metadata=SCALE)
    region: tuple[Float[Array, "*m"], Float[Array, "*m"]] = eqx.field(metadata=FROZEN)
    slots: int = eqx.field(static=True)

    def __init__(
        self,
        sensor: AbstractSensor,
        rate: ArrayLike,
        region: tuple[ArrayLike, ArrayLike],
        slots: int | None = None,
    ):
        check_type(sensor, AbstractSensor, "sensor", "an fx.Sampled or an fx.Likelihood")
        if sensor.reads_increments or isinstance(sensor, Cluttered):
            raise ValueError(
                f"Cluttered cannot hold a {type(sensor).__name__} sensor. Use Sampled."
            )
        if not hasattr(region, "__len__") or len(region) != 2:
            raise ValueError(
                f"region must be a pair (low, high) of corners; got {region!r}."
            )
        low, high = (as_array(corner, "The region's corner", 1) for corner in region)
        widths = (
            concrete(to_host(high) - to_host(low))
            if low.shape == high.shape or not low.ndim * high.ndim
            else -1
        )
        if widths is not None and not np.all(np.isfinite(widths) & (widths > 0)):
            raise ValueError(
                f"region must be (low, high), of one shape, with low below high; got {region}."
            )
        self.sensor = sensor
        self.region = (low, high)
        self.rate = as_positive(rate, "rate", 0, zero=True)
        self.slots = (
            _enough_slots(concrete(rate)) if slots is None else as_count(slots, "slots")
        )

    @property
    def without_clutter(self) -> AbstractSensor:
        return self.sensor

    def chance_of_detection(
        self, t: Array, x: Vector, u: Array | None
    ) -> Float[Array, ""]:
        chance = self.sensor.chance_of_detection(t, x, u)
        if chance is not None and chance.size > 1:
            raise ValueError(
                "In clutter, a target is detected as a whole. Give the sensor one detection=."
            )
        return jnp.ones((), x.dtype) if chance is None else chance.reshape(())

    def count_readings(self, x: Vector, u: Array | None) -> int:
        m = self.sensor.count_readings(x, u)
        jax.eval_shape(self.chance_of_detection, x[0], x, u)
        if any(corner.shape not in ((), (m,)) for corner in self.region):
            raise ValueError(
                f"The sensor gives {m} readings, but the region's corners have shape "
                f"{self.region[0].shape}. Give each one number, or {m}."
            )
        return self.slots * m

    def _angles(self) -> tuple[int, ...]:
        return getattr(self.sensor, "angles", ())

    def candidates_in(self, x: Vector, y: Reading, step: Step) -> Candidates:
        """The row's hypotheses for a target at x (n,), with the same density everywhere."""
        readings = y.reshape(self.slots, -1)
        seen = step.seen.reshape(self.slots, -1)
        parts = jnp.any(seen, axis=0)
        is_filled = jnp.all(seen == parts[None], axis=1) & jnp.any(parts)
        # NaN in an empty slot would spoil gradients, and so might a number that is absurd.
        first = is_filled & (jnp.cumsum(is_filled) == 1)
        copy = jnp.sum(jnp.where(first[:, None] & seen, readings, 0), axis=0)
        readings = jnp.where(is_filled[:, None] & seen, readings, copy[None])
        count = jnp.sum(is_filled).astype(x.dtype)
        chance = self.chance_of_detection(step.t, x, step.u)
        volume = jnp.sum(jnp.where(parts, jnp.log(self.region[1] - self.region[0]), 0))
        density = jnp.log(jnp.maximum(self.rate, jnp.finfo(x.dtype).tiny)) - volume
        orders = jnp.log(jnp.arange(1, self.slots + 1, dtype=x.dtype))
        orders = jnp.where(jnp.arange(self.slots) < jnp.sum(is_filled), orders, 0)
        common = count * density - self.rate - jnp.sum(orders)
        # A sensor that never misses cannot have looked, if its row is empty.
        is_idle = (count == 0) & (
            self.sensor.chance_of_detection(step.t, x, step.u) is None
        )
        return Candidates(
            readings,
            dataclasses.replace(step, seen=parts),
            is_filled,
            step.if_looking(jnp.where(is_idle, 0, common + safe_log(1 - chance))),
            jnp.where(is_filled, common - density + safe_log(chance), -jnp.inf),
        )

    def log_likelihood(self, x: Vector, y: Reading, step: Step) -> Float[Array, ""]:
        row = self.candidates_in(x, y, step)
        fits = jax.vmap(lambda z: jnp.sum(self.sensor.log_terms(x, z, row.step)))(
            row.readings
        )
        strays = jnp.where(
            row.is_filled & ~self._holds(row), math.log(_OUTSIDE), 0
        ).astype(x.dtype)
        found = jnp.where(row.is_filled, row.found + fits - strays, -jnp.inf)
        return jax.nn.logsumexp(jnp.append(found, row.missed)) + jnp.sum(strays)

    def _holds(self, row: Candidates) -> Bool[Array, " K"]:
        """Which readings lie in the region."""
        m = row.readings.shape[1]
        low, high = (jnp.broadcast_to(corner, (1, m)) for corner in self.region)
        beyond = row.readings - low
        beyond = jnp.where(mask(self._angles(), m)[None], beyond % math.tau, beyond)
        return jnp.all(
            ((beyond >= 0) & (beyond <= high - low)) | ~row.step.seen[None], axis=1
        )

    def simulate_record(self, x: Vector, step: Step, stream: Stream, used: int) -> Record:
        slots = self.slots
        m = len(step.seen) // self.slots
        own = self.sensor.simulate_record(
            x, dataclasses.replace(step, seen=step.seen[:m]), stream, used
        )
        is_detected = ~jnp.any(jnp.isnan(own.row))
        uniforms = (stream.uniform(slots * m + 2, x.dtype, fold=CLUTTER_FOLD) + 1) / 2
        numbers = jnp.arange(slots + 1, dtype=x.dtype)
        logs = jax.scipy.stats.poisson.logpmf(numbers, jax.lax.stop_gradient(self.rate))
        false = jnp.sum(uniforms[0] > jnp.cumsum(jnp.exp(logs))).astype(x.dtype)
        total = false + is_detected.astype(x.dtype)
        kept = jnp.minimum(total, slots)
        place = jnp.minimum(jnp.floor(uniforms[1] * kept), kept - 1)
        low, high = (jnp.broadcast_to(corner, (1, m)) for corner in self.region)
        rows = wrap(low + (high - low) * uniforms[2:].reshape(slots, m), self._angles())
        rows = jnp.where(
            (is_detected & (numbers[:-1] == place))[:, None], own.row[None], rows
        )
        log_chance = jax.scipy.special.xlogy(false, self.rate) - self.rate
        return Record(
            jnp.where((numbers[:-1] < kept)[:, None], rows, jnp.nan).ravel(),
            own.is_sound,
            log_chance + (0 if own.log_chance is None else own.log_chance),
            {FULL: total > slots},
        )

    def simulate(self, x: Vector, step: Step, stream: Stream, used: int) -> Reading:
        return self.simulate_record(x, step, stream, used).row

    def log_prob(self, t: Array, x: Vector, u: Array | None, y: Reading) -> Reading:  # type: ignore[override]
        """The row's log density, shared evenly among its entries (slots · m,)."""
        return jnp.full(
            len(y), self.log_likelihood(x, y, _step_at(t, u, ~jnp.isnan(y))) / len(y)
        )

    def sample(self, t: Array, x: Vector, u: Array | None, key: PRNGKeyArray) -> Reading:  # type: ignore[override]
        """A row, (slots · m,)."""
        step = _step_at(t, u, jnp.ones(self.count_readings(x, u), bool))
        return self.simulate(x, step, Stream(seed_from(key), step.index, step.index), 0)

    def prepared(self) -> Self:
        return eqx.tree_at(lambda own: own.sensor, self, self.sensor.prepared())

    def cautions(self, x: Vector, y: Reading, step: Step) -> dict[str, Array]:
        is_used = jnp.any(step.seen.reshape(self.slots, -1), axis=1)
        return {_PARTIAL: jnp.any(is_used & ~self.candidates_in(x, y, step).is_filled)}


def _step_at(t: Array, u: Array | None, seen: Bool[Array, " m"]) -> Step:
    t = jnp.asarray(t)
    return Step(jnp.zeros((), jnp.int32), t, jnp.zeros_like(t), u, t, u, seen)


def chance_of_overflow(rate: float, slots: int) -> float:
    """That the false alarms of one row leave no slot for the target."""
    from scipy.special import pdtrc

    return float(pdtrc(slots - 1, rate))


def _enough_slots(rate: np.ndarray | None) -> int:
    if rate is None:
        raise ValueError("Under jit, vmap or grad, Cluttered needs slots= as a number.")
    slots = math.floor(rate) + 1
    while chance_of_overflow(float(rate), slots) > _NEVER:
        slots += 1
    return slots
