"""What every sensor provides."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._checks.derivatives import refusing_derivatives, with_derivative_of
from ..._numerics.jumps import may_jump
from ..._numerics.random import Stream
from ..shapes import output_size
from ..times import Step
from .released import ReleasedMembers

Vector = Float[Array, " n"]
Reading = Float[Array, " m"]


class Record(NamedTuple):
    """One simulated row."""

    row: Reading  # With NaN for what was missed.
    is_sound: Bool[Array, ""]  # Whether every NaN in it is meant.
    # Of what was decided by chance, such as a miss. A gradient must allow for it.
    log_chance: Float[Array, ""] | None
    cautions: dict[str, Array]


class AbstractSensor(ReleasedMembers):
    """A sensor of m readings. Subclasses give `log_prob` and `sample`.

    That is enough for simulation, `Grid`, `Particle` and `AssumedDensity`. The other
    methods have defaults that suit a row which is one sample, taken at its time.

    Attributes:
        reads_increments: Whether a row covers the step that ends there, so that one
            whose step is empty carries nothing.
    """

    reads_increments: ClassVar[bool] = False

    log_prob: eqx.AbstractVar[Callable[[Array, Vector, Any, Reading], Reading]]
    sample: eqx.AbstractVar[Callable[[Array, Vector, Any, PRNGKeyArray], Reading]]

    def count_readings(self, x: Vector, u: Array | None) -> int:
        """m. It checks every shape, for a state like x and an input like u."""

        def sample(t: Array, x: Array, u: Array | None) -> Array:
            return self.sample(t, x, u, jax.random.key(0))

        m = output_size(sample, "sensor's sample", x, u, "sample(t, x, u, key)")

        def log_prob(t: Array, x: Array, u: Array | None) -> Array:
            return self.log_prob(t, x, u, jnp.zeros(m, x.dtype))

        terms = output_size(log_prob, "sensor's log_prob", x, u, "log_prob(t, x, u, y)")
        if terms != m:
            raise ValueError(
                f"The sensor's sample gives {m} readings and its log_prob {terms} terms. "
                f"Return one log density for each reading, of shape ({m},), unsummed."
            )
        return m

    def log_terms(self, x: Vector, y: Reading, step: Step) -> Reading:
        """The log density (m,) of each reading given the state, and 0 where it is missing."""
        # Any finite number will do in a gap. This one lies inside most supports.
        y = jnp.where(step.seen, y, 0.5)

        def terms(u: Array | None) -> Reading:
            return jnp.atleast_1d(self.log_prob(step.t, x, u, y)).astype(x.dtype)

        return jnp.where(step.seen, despite_gaps(terms, step), 0)

    def log_likelihood(self, x: Vector, y: Reading, step: Step) -> Float[Array, ""]:
        """log p(y | x), over the readings that were seen."""
        return jnp.sum(self.log_terms(x, y, step))

    def _drawn(self, x: Vector, step: Step, key: PRNGKeyArray) -> Reading:
        return jnp.atleast_1d(self.sample(step.t, x, step.u, key)).astype(x.dtype)

    def simulate(self, x: Vector, step: Step, stream: Stream, used: int) -> Reading:
        """The row (m,) that a user would record. The signal took `used` random numbers."""
        key = stream.key()
        row = self._drawn(x, step, key)
        if not may_jump(lambda x: self._drawn(x, step, key), x):
            return row
        return refusing_derivatives(
            row,
            (row, x, self),
            "The sensor's sample jumps as the state moves, as a count does, so a gradient "
            "through it would miss part of the answer. Differentiate the filter alone, "
            "and keep the model that makes the data fixed.",
        )

    def simulate_record(self, x: Vector, step: Step, stream: Stream, used: int) -> Record:
        """What `simulate` gives, (m,), after any misses and false alarms."""
        row = self.simulate(x, step, stream, used)
        return Record(row, jnp.all(jnp.isfinite(row)), None, {})

    def chance_of_detection(
        self, t: Array, x: Vector, u: Array | None
    ) -> Float[Array, "*m"] | None:
        """That the row is read, (), or each reading, (m,). It is `None` if it always is."""
        return None

    def exposure(self, step: Step) -> Array | None:
        """If a row is a sample times some number (), that number."""
        return step.dt if self.reads_increments else None

    def sample_of(self, row: Reading, step: Step) -> Reading:
        """The sample (m,) that a filter is given for a recorded row."""
        exposure = self.exposure(step)
        if exposure is None:
            return row
        sample = jnp.where(step.seen, row, 0) / jnp.where(exposure == 0, 1, exposure)
        return jnp.where(step.seen, sample, jnp.nan)

    def prepared(self) -> Self:
        """The same sensor, with any integral that every step needs taken once."""
        return self

    def cautions(self, x: Vector, y: Reading, step: Step) -> dict[str, Array]:
        """Warnings about this sample of a state near x, each with a flag ()."""
        return {}


def despite_gaps(
    function: Callable[[Any], Array], step: Step, silent: float = 0.0
) -> Array:
    """A function of the input, which may be NaN where only a silent sensor uses it.

    The value never sees a stand-in. Derivatives do, as 0 times NaN would spoil them.
    """
    if not any(map(eqx.is_inexact_array, jax.tree.leaves(step.u))):
        return function(step.u)
    value = jax.lax.stop_gradient(function(step.u))
    value = jnp.where(jnp.isnan(value) & ~step.seen, silent, value)
    twin = function(jax.tree.map(_filled, step.u))
    return with_derivative_of(value, jnp.broadcast_to(twin, value.shape))


def _filled(u: Array) -> Array:
    return jnp.where(jnp.isnan(u), jnp.euler_gamma, u) if eqx.is_inexact_array(u) else u
