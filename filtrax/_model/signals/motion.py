"""What a signal that is ready for given times provides: its step from row to row."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._numerics.factor import AbstractFactor, Factor
from ..._numerics.random import Choice, Stream
from ...spaces import AbstractSpace
from ..maps import Map
from ..priors import draw
from ..times import Step

_T = TypeVar("_T")
Vector = Float[Array, " n"]
# From a state, the mean (n,) and the noise (d, d) of one Gaussian move.
Piece = Callable[[Vector], tuple[Vector, AbstractFactor]]
_SMALL = 2.0**-10  # Rounding takes under 0.01% of a change above this share of a state.


class Approximation(Protocol):
    """How a filter makes a function linear under its belief N(mean, factor)."""

    def fit(
        self, function: Map, t: Array, mean: Vector, factor: Factor, lands: bool
    ) -> Any:
        """A `laws.Fit`. `lands` says that the function's value is itself a state."""
        ...

    def fit_change(
        self, function: Callable[[Array], Array], t: Array, factor: Factor
    ) -> Any:
        """The same for a function of the change v (d,) from the mean."""
        ...

    def noise(
        self, noise: Callable[[Vector], AbstractFactor], mean: Vector, factor: Factor
    ) -> AbstractFactor:
        """The covariance to use for one that may depend on the state."""
        ...


class Transition(NamedTuple):
    """x' = mean ⊞ (spread z + noise), where the state before was x = m ⊞ L z."""

    mean: Vector
    spread: Float[Array, "d d"]
    noise: AbstractFactor
    slope: Float[Array, "d d"]  # Of the function that was fitted, or of the whole step.
    fitted: Float[Array, " n"] | None = None  # That function's value, if there was one.
    finished: Array | None = None  # Whether the gap was crossed, if that is in doubt.
    dropped: Vector | None = None  # From the mean, by rounding, if that is known.


class Draw(NamedTuple):
    """A state that was drawn at random."""

    x: Vector
    mode: Int[Array, ""] | None = None  # Of a signal that switches.
    # Of what was decided by chance, such as a mode. A gradient must allow for it.
    log_chance: Float[Array, ""] | None = None


class AbstractMotion(eqx.Module):
    """Subclasses give `mean`, `noise` and `propagate`. One step is then one Gaussian move."""

    space: eqx.AbstractVar[AbstractSpace]

    @abc.abstractmethod
    def mean(self, x: Vector, step: Step) -> Vector:
        """Where x (n,) goes without noise."""

    @abc.abstractmethod
    def noise(self, x: Vector, step: Step) -> AbstractFactor:
        """The covariance (d, d) that the step adds to a state known to be at x."""

    @abc.abstractmethod
    def propagate(
        self, law: Approximation, mean: Vector, factor: Factor, step: Step
    ) -> Transition:
        """The step of a Gaussian belief, made linear by the law."""

    def mean_and_dropped(self, x: Vector, step: Step) -> tuple[Vector, Vector | None]:
        """`mean`, and what rounding dropped from it, (n,), if that is known."""
        return self.mean(x, step), None

    def linearised(
        self, x: Vector, step: Step
    ) -> tuple[Float[Array, "d d"], AbstractFactor]:
        """The step's Jacobian at x, and its noise."""
        return jacobian(self.space, lambda x: self.mean(x, step), x), self.noise(x, step)

    def count(self, step: Step) -> Array:
        """How many Gaussian moves make up the step, (). It is the same on every path."""
        return jnp.ones((), jnp.int32)

    def piece(
        self, x: Vector, step: Step, j: Array, count: Array
    ) -> tuple[Vector, AbstractFactor]:
        """The mean (n,) and the noise (d, d) of move j out of `count`, from x."""
        return self.mean(x, step), self.noise(x, step)

    def through_pieces(
        self, move: Callable[[_T, Piece, Array | int], _T], carry: _T, step: Step
    ) -> _T:
        """Apply `move(carry, piece, j)` for each Gaussian move j that makes up the step."""
        return move(carry, lambda x: (self.mean(x, step), self.noise(x, step)), 0)

    def is_one_piece(self) -> bool:
        """Whether `mean` and `noise` give the step's exact density."""
        return True

    def sample(self, x: Vector, step: Step, stream: Stream) -> Vector:
        """A draw (n,) of where x goes."""

        def move(x: Vector, piece: Piece, j: Array | int) -> Vector:
            mean, noise = piece(x)
            return self.space.plus(mean, draw(noise, stream, j))

        return self.through_pieces(move, x, step)

    def first_mode(self, stream: Stream) -> Choice | None:
        """The mode at the first time, if the signal switches."""
        return None

    def draw(
        self, x: Vector, mode: Int[Array, ""] | None, step: Step, stream: Stream
    ) -> Draw:
        """`sample`, for whoever can keep a mode and allow for a chance."""
        return Draw(self.sample(x, step, stream))

    def sample_and_dropped(
        self, x: Vector, step: Step, stream: Stream
    ) -> tuple[Vector, Vector | None]:
        """`sample`, and what rounding dropped from it, (n,), if that is known."""
        return self.sample(x, step, stream), None

    def words(self, x: Vector, step: Step) -> int:
        """How many of a stream's numbers `sample` takes for each piece."""
        return len(jax.eval_shape(self.noise, x, step).weights)

    def cautions(self, step: Step) -> dict[str, Array]:
        """Warnings about this step, each with a flag ()."""
        return {}


def counts_rounding(x: Vector) -> bool:
    """In float64 no step of any use is small enough to be lost."""
    return x.dtype == jnp.float32


def dropped_from(start: Vector, end: Vector, change: Vector) -> Vector | None:
    """What rounding dropped on the way to `end`, given the change worked out by itself."""
    if not counts_rounding(start):
        return None
    # A larger change arrives nearly whole, and is itself no more exact than `end`.
    is_small = jnp.abs(change) < _SMALL * jnp.abs(start)
    return jax.lax.stop_gradient(jnp.where(is_small, change - (end - start), 0))


def with_noise(
    space: AbstractSpace, mean: Vector, dropped: Vector | None, noise: Float[Array, " d"]
) -> tuple[Vector, Vector | None]:
    """mean ⊞ noise, and what was dropped from both."""
    if dropped is not None and space.angles is not None:
        dropped += jax.lax.stop_gradient(noise - ((mean + noise) - mean))
    return space.plus(mean, noise), dropped


def jacobian(
    space: AbstractSpace, move: Callable[[Vector], Vector], x: Vector
) -> Float[Array, "d d"]:
    """Of v ↦ move(x ⊞ v) ⊟ move(x), at v = 0."""
    if space.angles is not None:
        return jax.jacfwd(move)(x)
    zero = jnp.zeros(space.dimension(x), x.dtype)
    end = move(x)
    return jax.jacfwd(lambda v: space.minus(move(space.plus(x, v)), end))(zero)
