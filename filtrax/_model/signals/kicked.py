"""Motions that add draws of any noise to Gaussian moves: `Discrete(noise=)` and jumps.

Such a step is a random sequence of Gaussian moves and of *kicks*, each a draw of the noise.
A `Walker` says what each does to whatever is carried along. So one sequence serves a
simulation, which carries a point, and a marginalised particle, which carries a Gaussian.

To a Gaussian filter, the motion is that of the Gaussian noise with the same variance.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Generic, NamedTuple, NoReturn, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._checks.capabilities import Feature, filters_for
from ..._checks.derivatives import refusing_derivatives
from ..._checks.errors import Cautions
from ..._engine import bounded_while
from ..._numerics.discretise import discretise
from ..._numerics.factor import AbstractFactor
from ..._numerics.linalg import matvec, safe_log
from ..._numerics.ode import MAX_SUBSTEPS
from ..._numerics.random import KICK_FOLD, WAIT_FOLD, Stream
from ...noise import AbstractNoise
from ...spaces import AbstractSpace
from ..maps import matrix_of
from ..priors import draw
from ..times import Step
from .gaussian import Jumps
from .motion import AbstractMotion, Approximation, Draw, Piece, Transition, Vector
from .one_move import Exact
from .periodic import Periodic

_T = TypeVar("_T")
Matrix = Float[Array, "d d"]
_LATER = 2.0  # A time past the end of the step.


class Walker(Protocol[_T]):
    def move(self, carry: _T, piece: Piece, stream: Stream, j: Array | int) -> _T:
        """After a Gaussian move, whose random numbers are the stream's fold j."""
        ...

    def kick(
        self, carry: _T, noise: AbstractNoise, through: Matrix | None, stream: Stream
    ) -> _T:
        """After a draw of the noise, times the matrix if there is one, is added."""
        ...


class _Point(NamedTuple):
    """The walker that carries a state."""

    space: AbstractSpace

    def move(self, carry: Vector, piece: Piece, stream: Stream, j: Array | int) -> Vector:
        mean, noise = piece(carry)
        return self.space.plus(mean, draw(noise, stream, j))

    def kick(
        self, carry: Vector, noise: AbstractNoise, through: Matrix | None, stream: Stream
    ) -> Vector:
        d = self.space.dimension(carry)
        uniforms = stream.uniform(noise.uniforms * d, carry.dtype, fold=KICK_FOLD)
        size = noise.from_uniform(uniforms.reshape(-1, d))
        return self.space.plus(carry, size if through is None else matvec(through, size))


def walk_pieces(
    motion: AbstractMotion, walker: Walker[_T], carry: _T, step: Step, stream: Stream
) -> _T:
    """Through a Gaussian motion."""
    return motion.through_pieces(
        lambda carry, piece, j: walker.move(carry, piece, stream, j), carry, step
    )


class AbstractKicked(AbstractMotion):
    space: AbstractSpace
    smooth: AbstractMotion  # Without the kicks.
    matched: AbstractMotion  # With Gaussian noise in their place.

    @abc.abstractmethod
    def walk(
        self, walker: Walker[_T], carry: _T, step: Step, stream: Stream
    ) -> tuple[_T, Float[Array, ""] | None]:
        """The carry after the step, and the log chance of what was decided on the way."""

    def draw(
        self, x: Vector, mode: Int[Array, ""] | None, step: Step, stream: Stream
    ) -> Draw:
        x, log_chance = self.walk(_Point(self.space), x, step, stream)
        return Draw(x, None, log_chance)

    def sample(self, x: Vector, step: Step, stream: Stream) -> Vector:
        drawn = self.draw(x, None, step, stream)
        return refusing_derivatives(
            drawn.x,
            drawn.log_chance,
            "This filter draws jumps without weighing them, so a gradient through their "
            "rate would miss part of the answer. Use Particle or RaoBlackwellised.",
        )

    def mean(self, x: Vector, step: Step) -> Vector:
        return self.matched.mean(x, step)

    def mean_and_dropped(self, x: Vector, step: Step) -> tuple[Vector, Vector | None]:
        return self.matched.mean_and_dropped(x, step)

    def noise(self, x: Vector, step: Step) -> AbstractFactor:
        return self.matched.noise(x, step)

    def linearised(self, x: Vector, step: Step) -> tuple[Matrix, AbstractFactor]:
        return self.matched.linearised(x, step)

    def propagate(
        self, law: Approximation, mean: Vector, factor: AbstractFactor, step: Step
    ) -> Transition:
        return self.matched.propagate(law, mean, factor, step)  # type: ignore[arg-type]

    def _refuse(self, *_: object) -> NoReturn:
        raise ValueError(
            "This takes each step for a Gaussian, and the signal has other noise. Use "
            f"{filters_for(Feature.JUMPS)}. For a bound, use bounds.optimal."
        )

    piece = through_pieces = _refuse  # type: ignore[assignment]

    def is_one_piece(self) -> bool:
        return False

    def words(self, x: Vector, step: Step) -> int:
        return self.smooth.words(x, step)

    def cautions(self, step: Step) -> Cautions:
        return self.smooth.cautions(step)


class Kicked(AbstractKicked):
    """A discrete signal, with one kick after each transition."""

    size: AbstractNoise

    def walk(
        self, walker: Walker[_T], carry: _T, step: Step, stream: Stream
    ) -> tuple[_T, None]:
        smooth = self.smooth
        if not isinstance(smooth, Periodic):
            carry = walk_pieces(smooth, walker, carry, step, stream)
            return walker.kick(carry, self.size, None, stream), None

        def one(j: Array, carry: _T) -> _T:
            own = stream.apart(KICK_FOLD, j)
            carry = walk_pieces(smooth.once, walker, carry, smooth.tick(step, j), own)
            return walker.kick(carry, self.size, None, own)

        return smooth.for_each_tick(one, carry, step), None


class _Progress(NamedTuple, Generic[_T]):
    """Times are fractions of the step."""

    carry: _T
    taken: Int[Array, ""]  # How many jumps so far.
    last: Float[Array, ""]  # The time of the last of them, or 0.
    next: Float[Array, ""]  # That of the one to come.


class Jumping(AbstractKicked):
    """An SDE with Poisson jumps, each at its own time within the step.

    The times have no derivative. That of the rate enters by the log chance of the count.
    """

    jumps: Jumps

    def expected(self, step: Step) -> Float[Array, ""]:
        """The mean number of jumps in the step."""
        return self.jumps.rate * step.dt

    def walk(
        self,
        walker: Walker[_T],
        carry: _T,
        step: Step,
        stream: Stream,
        at_least_one: bool = False,
    ) -> tuple[_T, Float[Array, ""]]:
        """With `at_least_one`, the times are drawn given that there is a jump."""
        expected = self.expected(step)
        fixed = jax.lax.stop_gradient(expected)

        def wait(stream: Stream, within: Array | float = 1.0) -> Array:
            """Exponential, given that it is among the shortest `within` of all waits."""
            share = within * (stream.uniform(1, fixed.dtype, fold=WAIT_FOLD)[0] + 1) / 2
            return jnp.where(fixed > 0, -jnp.log1p(-share) / fixed, _LATER)

        first = wait(stream)
        if at_least_one:
            early = jnp.minimum(wait(stream, -jnp.expm1(-fixed)), 1)
            first = jnp.where(fixed > 0, early, _LATER)
        start = _Progress(carry, jnp.zeros((), jnp.int32), jnp.zeros_like(first), first)
        cross = self._superposed if isinstance(self.smooth, Exact) else self._split
        end = cross(walker, start, step, stream, wait)
        count = end.taken.astype(fixed.dtype)
        log_chance = count * safe_log(jnp.where(count > 0, expected, 1)) - expected
        # Too many jumps to draw give NaN, as too many sub-steps do.
        is_whole = end.taken < MAX_SUBSTEPS
        carry = jax.tree.map(lambda x: jnp.where(is_whole, x, jnp.nan), end.carry)
        return carry, log_chance

    def _superposed(
        self,
        walker: Walker[_T],
        start: _Progress[_T],
        step: Step,
        stream: Stream,
        wait: Callable[[Stream], Array],
    ) -> _Progress[_T]:
        """A linear equation takes its usual step, plus exp(A s) times a jump s before."""
        assert isinstance(self.smooth, Exact)
        drift = matrix_of(self.smooth.signal.at(step).drift, self.smooth.size)
        assert drift is not None

        def jump(now: _Progress[_T]) -> _Progress[_T]:
            own = stream.apart(KICK_FOLD, now.taken)
            left = (1 - jnp.minimum(now.next, 1)) * step.dt
            through = discretise(drift, jnp.zeros_like(drift), left).transition
            carry = walker.kick(now.carry, self.jumps.size, through, own)
            return _Progress(carry, now.taken + 1, now.next, now.next + wait(own))

        moved = walk_pieces(self.smooth, walker, start.carry, step, stream)
        return bounded_while(
            lambda now: now.next <= 1, jump, start._replace(carry=moved), MAX_SUBSTEPS
        )

    def _split(
        self,
        walker: Walker[_T],
        start: _Progress[_T],
        step: Step,
        stream: Stream,
        wait: Callable[[Stream], Array],
    ) -> _Progress[_T]:
        """Any other is solved from one jump to the next, and last to the step's end."""

        def stretch(now: _Progress[_T]) -> _Progress[_T]:
            own = stream.apart(KICK_FOLD, now.taken)
            jumps = now.next <= 1
            begins = jnp.minimum(now.last, 1)
            length = jnp.minimum(now.next, 1) - begins
            # Under `vmap` an empty stretch is solved too, and must leave gradients finite.
            part = dataclasses.replace(
                step,
                t_before=step.t_before + begins * step.dt,
                dt=jnp.where(length > 0, length, 1) * step.dt,
            )
            carry = jax.lax.cond(
                length > 0,
                lambda: walk_pieces(self.smooth, walker, now.carry, part, own),
                lambda: now.carry,
            )
            carry = jax.lax.cond(
                jumps,
                lambda: walker.kick(carry, self.jumps.size, None, own),
                lambda: carry,
            )
            return _Progress(carry, now.taken + jumps, now.next, now.next + wait(own))

        return bounded_while(lambda now: now.last <= 1, stretch, start, MAX_SUBSTEPS)
