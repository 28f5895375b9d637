"""Sensors that sometimes miss."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from ..._checks.arguments import as_array, check_type
from ..._checks.constraints import CHANCE
from ..._checks.tracing import concrete, depends_on
from ..._numerics.linalg import safe_log
from ..._numerics.random import DETECTION_FOLD, Stream
from ..maps import Function, Map, value_at
from ..names import as_names
from ..shapes import shape_of
from ..times import Step
from .base import AbstractSensor, Reading, Record, Vector


def _as_chance(given: ArrayLike | Function | None) -> Map | None:
    if given is None or callable(given):
        return given
    chance = as_array(given, "detection", 1)
    known = concrete(chance)
    if known is not None and not np.all((known >= 0) & (known <= 1)):
        raise ValueError(f"detection must be a chance between 0 and 1; got {given}.")
    return chance


def _as_reads(names: Sequence[str] | None) -> tuple[str, ...] | None:
    return as_names(names, what="reads")


class AbstractMissing(AbstractSensor):
    """A sensor that takes `detection=` and `reads=`. A reading that it misses is NaN."""

    detection: Map | None = eqx.field(
        default=None, kw_only=True, converter=_as_chance, metadata=CHANCE
    )
    reads: tuple[str, ...] | None = eqx.field(
        static=True, default=None, kw_only=True, converter=_as_reads
    )

    def chance_of_detection(
        self, t: Array, x: Vector, u: Array | None
    ) -> Float[Array, "*m"] | None:
        return (
            None
            if self.detection is None
            else jnp.clip(value_at(self.detection, t, x, u), 0, 1)
        )

    def check_detection(self, x: Vector, u: Array | None, m: int) -> None:
        if self.detection is None:
            return
        if (shape := shape_of(self.detection, "detection", x, u)) not in ((), (1,), (m,)):
            raise ValueError(
                f"The sensor gives {m} readings, but its detection has shape {shape}. Give "
                f"one chance for the whole row, or {m}."
            )

    def misses_tell(self, x: Vector, u: Array | None) -> bool:
        """Whether the chance depends on the state, for a state like x and an input like u."""
        t = jnp.zeros((), x.dtype)
        return callable(self.detection) and depends_on(
            lambda x: self.chance_of_detection(t, x, u), x
        )

    def log_likelihood(self, x: Vector, y: Reading, step: Step) -> Float[Array, ""]:
        """With the chance of these misses, if that depends on the state."""
        read = super().log_likelihood(x, y, step)
        chance = self.chance_of_detection(step.t, x, step.u)
        if chance is None or not self.misses_tell(x, step.u):
            return read
        seen = step.seen if chance.size > 1 else jnp.any(step.seen)
        return read + jnp.sum(step.if_looking(_log_chances(chance, seen)))

    def simulate_record(self, x: Vector, step: Step, stream: Stream, used: int) -> Record:
        whole = super().simulate_record(x, step, stream, used)
        chance = self.chance_of_detection(step.t, x, step.u)
        if chance is None:
            return whole
        coins = stream.uniform(chance.size, x.dtype, fold=DETECTION_FOLD).reshape(
            chance.shape
        )
        seen = (coins + 1) / 2 <= chance
        seen &= chance > 0
        return whole._replace(
            row=jnp.where(seen, whole.row, jnp.nan),
            is_sound=jnp.all(jnp.isfinite(whole.row) | ~seen) & ~jnp.isnan(chance).any(),
            log_chance=jnp.sum(_log_chances(chance, seen)),
        )


def _log_chances(chance: Array, seen: Bool[Array, "*m"]) -> Float[Array, "*m"]:
    return safe_log(jnp.where(seen, chance, 1 - chance))


class Likelihood(AbstractMissing):
    """Any sensor whose m readings are independent given the state: counts, signs, classes.

    `Grid`, `Particle` and `AssumedDensity` can use it.

    Attributes:
        log_prob: A function of (t, x, u, y) that returns each reading's log density or
            log probability, (m,).
        sample: A function of (t, x, u, key) that draws the readings, (m,).
        detection: The chance that a reading is made, as in `Sampled`.
        reads: The names of the states that its functions get as x, as in `Sampled`.
    """

    log_prob: Callable[[Array, Vector, Any, Reading], Reading]
    sample: Callable[[Array, Vector, Any, PRNGKeyArray], Reading]

    def __check_init__(self) -> None:
        check_type(self.log_prob, Callable, "log_prob", "a function of (t, x, u, y)")
        check_type(self.sample, Callable, "sample", "a function of (t, x, u, key)")

    def count_readings(self, x: Vector, u: Array | None) -> int:
        m = super().count_readings(x, u)
        self.check_detection(x, u, m)
        return m
