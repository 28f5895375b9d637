"""Where rows come from: a user's readings, a model, or recorded runs with their truth."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._checks.errors import Caution, Cautions
from .._model.discretisation import first_history, memory_of
from .._model.model import Model
from .._model.times import History, Step, Times, count_rows, take
from .._model.worlds import Worlds
from .monitors.rounding import LOST_STEPS, Losses, Move
from .paths import Simulator
from .remainder import no_remainder, restored

_TRUTH_LOST_STEPS = Caution(32, f"in the simulated truth, {LOST_STEPS}")


class Given(NamedTuple):
    """What a source gives for one row."""

    truth: Float[Array, " n"]  # It has no entries if the source knows none.
    y: Float[Array, " m"]
    seen: Bool[Array, " m"]
    cautions: Cautions
    # 1, with the derivative of the log chance of the misses, jumps and modes so far. A score
    # times this has the right gradient on average, although a miss itself has none.
    odds: Float[Array, ""] | None = None


class AbstractSource(eqx.Module):
    has_gaps: ClassVar[bool] = False  # Whether NaN in the truth means unknown.

    @abc.abstractmethod
    def count_readings(self, times: Times) -> int:
        """m."""

    def first(self, path: Array, times: Times) -> PyTree:
        """What the source carries into the first row."""
        return None

    @abc.abstractmethod
    def row(self, carry: PyTree, path: Array, step: Step) -> tuple[PyTree, Given]:
        """The new carry, and the row."""

    @property
    def shares_times(self) -> bool:
        return True

    def times_of(self, path: Array, times: Times) -> Times:
        return times

    def last_row(self, path: Array, times: Times) -> Array | int:
        """The last at which the truth is known."""
        return count_rows(times) - 1


class Logged(AbstractSource):
    """The readings of one path, as `run` is given them."""

    ys: Float[Array, "T m"]
    # NaN where `ys` is. Paths that take these from one array can share a covariance.
    gaps: Float[Array, "T m"]

    def count_readings(self, times: Times) -> int:
        return self.ys.shape[-1]

    def row(self, carry: None, path: Array, step: Step) -> tuple[None, Given]:
        y = take(self.ys, step.index)
        seen = ~jnp.isnan(take(self.gaps, step.index))
        if step.looks is not None:
            y = jnp.where(step.looks, y, jnp.nan)
            seen &= step.looks
        return None, Given(y[:0], y, seen, {})


class Truth(NamedTuple):
    """What a simulated path carries."""

    x: Float[Array, " n"]
    remainder: Float[Array, " n"] | None  # Of x, which float32 cannot hold.
    losses: Losses | None  # Counted where they cannot be kept.
    log_chance: Float[Array, ""]  # Of the misses, false alarms, jumps and modes so far.
    mode: Int[Array, ""] | None
    is_sound: Bool[Array, ""]  # Whether the last row was finite wherever it should be.
    history: History | None  # Of the readings, if the model depends on them.


class Simulated(AbstractSource):
    """With no model, the world is that of the filter which is being scored.

    `Worlds`, too, only hold the place of the model that each path puts there.
    """

    model: Model | Worlds | None
    seed: Array

    @property
    def simulator(self) -> Simulator:
        assert isinstance(self.model, Model)
        return Simulator(self.model, self.seed)

    def count_readings(self, times: Times) -> int:
        return self.simulator.model.count_readings(times.input(0))

    def first(self, path: Array, times: Times) -> Truth:
        x, mode, log_chance = self.simulator.first(path)
        return Truth(
            x=x,
            remainder=no_remainder(x),
            losses=Losses.none(x),
            log_chance=jnp.zeros((), x.dtype) if log_chance is None else log_chance,
            mode=mode,
            is_sound=jnp.asarray(True),
            history=first_history(self.model, times),
        )

    def moved(
        self, x: Float[Array, " n"], path: Array, step: Step
    ) -> tuple[Float[Array, " n"], Float[Array, " n"] | None]:
        """The next state, and what rounding dropped from it, if that is known."""
        return self.simulator.move_and_dropped(x, path, step)

    def row(self, carry: Truth, path: Array, step: Step) -> tuple[Truth, Given]:
        model = self.simulator.model
        step = step.given(carry.history)
        if model.has_gaussian_steps:
            x, dropped = self.moved(carry.x, path, step)
            mode = log_chance = None
        else:
            x, mode, log_chance = self.simulator.move(carry.x, carry.mode, path, step)
            dropped = None
        remainder = carry.remainder
        losses = carry.losses
        cautions = {}
        if remainder is not None and dropped is not None:
            x, remainder = restored(model.space, x, remainder, dropped)
        elif losses is not None:
            losses, matters = losses.after(model, step, Move(carry.x, x))
            cautions[_TRUTH_LOST_STEPS] = matters
        record = self.simulator.record(x, path, step)
        is_sound = record.is_sound & jnp.isfinite(x).all()
        truth = Truth(x, remainder, losses, carry.log_chance, mode, is_sound, None)
        y = record.row
        odds = None
        if record.log_chance is not None or not model.is_driven_by_gaussians:
            new = (x for x in (log_chance, record.log_chance) if x is not None)
            total = sum(new, truth.log_chance)
            truth = truth._replace(log_chance=total)
            odds = jnp.exp(total - jax.lax.stop_gradient(total))
        if record.log_chance is not None:
            y = jnp.where(record.is_sound, y, jnp.inf)  # Or it would pass for a miss.
        seen = ~jnp.isnan(y) if model.leaves_gaps else step.seen
        history = memory_of(model).after(y, dataclasses.replace(step, seen=seen))
        truth = truth._replace(history=history)
        return truth, Given(x, y, seen, cautions | record.cautions, odds)


class Recorded(AbstractSource):
    """Path i is the run numbered `runs[i]`."""

    xs: Float[Array, "B T n"]
    ys: Float[Array, "B T m"]
    inputs: Array | None  # (B, T, ...), if they differ between runs.
    runs: Array
    own: dict[str, Array] | None = None  # Other fields of the times that differ, (B, T).
    has_gaps: ClassVar[bool] = True

    def _run(self, path: Array) -> Array:
        return take(self.runs, jnp.minimum(path, len(self.runs) - 1))

    def count_readings(self, times: Times) -> int:
        return self.ys.shape[-1]

    def row(self, carry: None, path: Array, step: Step) -> tuple[None, Given]:
        x = take(take(self.xs, self._run(path)), step.index)
        y = take(take(self.ys, self._run(path)), step.index)
        return None, Given(x, y, ~jnp.isnan(y), {})

    def times_of(self, path: Array, times: Times) -> Times:
        own = (self.own or {}) | ({} if self.inputs is None else {"inputs": self.inputs})
        return dataclasses.replace(
            times, **{name: take(x, self._run(path)) for name, x in own.items()}
        )

    def last_row(self, path: Array, times: Times) -> Array:
        rows = jnp.arange(count_rows(times), dtype=jnp.int32)[None]
        lasts = jnp.where(jnp.isnan(self.xs).all(axis=-1), 0, rows).max(axis=1)
        return take(lasts, self._run(path))

    @property
    def shares_times(self) -> bool:
        return self.own is None
