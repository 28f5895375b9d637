"""Where an ensemble's truth and readings come from: a model, or recorded runs."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._model.model import Model
from .._model.times import Step, Times, count_rows, take
from .paths import Simulator, open_account


class Given(NamedTuple):
    """What a source gives for one row."""

    truth: Float[Array, " n"]
    y: Float[Array, " m"]
    seen: Bool[Array, " m"]
    cautions: dict[str, Array]
    # 1, with the derivative of the log probability of the misses so far. A score times this
    # has the right gradient on average, although a miss itself has none.
    odds: Float[Array, ""] | None = None


class AbstractSource(eqx.Module):
    has_gaps: ClassVar[bool] = False  # Whether NaN in the truth means unknown.

    @abc.abstractmethod
    def first(self, path: Array) -> Any:
        """What the source carries into the first row."""

    @abc.abstractmethod
    def row(self, carry: Any, path: Array, step: Step) -> tuple[Any, Given]:
        """The new carry, and the row."""

    @property
    def shares_times(self) -> bool:
        return True

    def times_of(self, path: Array, times: Times) -> Times:
        return times

    def last_row(self, path: Array, times: Times) -> Array | int:
        """The last at which the truth is known."""
        return count_rows(times) - 1


class Simulated(AbstractSource):
    """With no model, the world is that of the filter which is being scored."""

    model: Model | None
    seed: Array

    @property
    def _simulator(self) -> Simulator:
        assert self.model is not None
        return Simulator(self.model, self.seed)

    def first(self, path: Array) -> tuple:
        x = self._simulator.first(path)
        return x, open_account(x)[0], jnp.zeros((), x.dtype)

    def row(self, carry: tuple, path: Array, step: Step) -> tuple[tuple, Given]:
        simulator = self._simulator
        x = simulator.move(carry[0], path, step)
        y, is_sound, log_chance, flags = simulator.record(x, path, step)
        ledger, cautions = simulator.account(carry[1], (carry[0], x), step)
        total = carry[2]
        odds = None
        if log_chance is not None:
            total = total + log_chance
            odds = jnp.exp(total - jax.lax.stop_gradient(total))
            y = jnp.where(is_sound, y, jnp.inf)  # A failure must not pass for a miss.
        seen = ~jnp.isnan(y) if simulator.model.leaves_gaps else step.seen
        return (x, ledger, total), Given(x, y, seen, cautions | flags, odds)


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

    def first(self, path: Array) -> None:
        return None

    def row(self, carry: None, path: Array, step: Step) -> tuple[None, Given]:
        x, y = (take(take(a, self._run(path)), step.index) for a in (self.xs, self.ys))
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
