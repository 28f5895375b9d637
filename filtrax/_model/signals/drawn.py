"""Motions that can only be drawn: one that switches, and a user's own."""

import functools
from typing import NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._checks.derivatives import refusing_derivatives
from ..._checks.errors import Cautions, merged
from ..._numerics.discretise import generator_of
from ..._numerics.jumps import may_jump
from ..._numerics.random import MODE_FOLD, OWN_SIGNAL_FOLD, Choice, Stream
from ...spaces import AbstractSpace
from ..times import Step, Times, take
from .base import AbstractSignal
from .gaussian import SDE
from .motion import AbstractMotion, Draw, Vector
from .one_move import Exact
from .switching import Switching


class AbstractDrawn(AbstractMotion):
    """It has no mean and no Gaussian pieces. Whatever asks for them is refused."""

    signal: eqx.AbstractVar[AbstractSignal]

    def _refuse(self, *_: object) -> NoReturn:
        self.signal.refuse("A filter or a bound that takes each step for a Gaussian")

    mean = noise = propagate = piece = through_pieces = _refuse  # type: ignore[assignment]

    def is_one_piece(self) -> bool:
        return False


class Modal(AbstractDrawn):
    """The mode changes, and then the new mode's motion moves the state."""

    signal: Switching  # type: ignore[assignment]
    space: AbstractSpace
    motions: tuple[AbstractMotion, ...]
    # The chances over dt are exp(Q dt), which is the step of a linear equation.
    chain: Exact | None

    def __init__(
        self, signal: Switching, motions: tuple[AbstractMotion, ...], times: Times | None
    ):
        self.signal = signal  # type: ignore[assignment]
        self.space = motions[0].space
        self.motions = motions
        self.chain = None
        if (rates := signal.rates) is not None:
            equation = SDE(generator_of(rates), jnp.zeros((), rates.dtype))
            self.chain = Exact(equation, self.space, len(rates), times)

    def chances(self, step: Step) -> Float[Array, "K K"]:
        """Row i: of each mode after the step, given mode i before it."""
        if self.chain is None:
            assert self.signal.chances is not None
            return step.once_a_row(self.signal.chances)
        chances = self.chain.at(step).transition
        return jnp.where(chances < 0, 0, chances)

    def first_mode(self, stream: Stream) -> Choice:
        # The first row's step draws a mode too, which is never used. So this may share it.
        return stream.choice(self.signal.start, MODE_FOLD)

    def draw(
        self, x: Vector, mode: Int[Array, ""] | None, step: Step, stream: Stream
    ) -> Draw:
        assert mode is not None
        new = stream.choice(take(self.chances(step), mode), MODE_FOLD)

        def moved_by(motion: AbstractMotion) -> tuple[Vector, Array]:
            own = motion.draw(x, None, step, stream)
            return own.x, jnp.zeros(
                (), x.dtype
            ) if own.log_chance is None else own.log_chance

        branches = [functools.partial(moved_by, motion) for motion in self.motions]
        x, log_chance = jax.lax.switch(new.index, branches)
        return Draw(x, new.index, new.log_chance + log_chance)

    def sample(self, x: Vector, step: Step, stream: Stream) -> Vector:
        self.signal.refuse("A filter that keeps no mode")

    def words(self, x: Vector, step: Step) -> int:
        return max(motion.words(x, step) for motion in self.motions)

    def cautions(self, step: Step) -> Cautions:
        return functools.reduce(merged, (x.cautions(step) for x in self.motions))


class BySample(AbstractDrawn):
    """A user's own signal."""

    signal: AbstractSignal
    space: AbstractSpace

    def sample(self, x: Vector, step: Step, stream: Stream) -> Vector:
        key = stream.apart(OWN_SIGNAL_FOLD).key()
        leaves, structure = jax.tree.flatten((self.signal, x, step.u_before))

        def drawn(place: int, leaf: Array) -> Vector:
            changed = [*leaves[:place], leaf, *leaves[place + 1 :]]
            signal, x, u = structure.unflatten(changed)
            moved = signal.sample(step.t_before, x, u, step.dt, key)
            return jnp.atleast_1d(moved).astype(x.dtype)

        rough = [
            leaf
            for place, leaf in enumerate(leaves)
            if eqx.is_inexact_array(leaf)
            and may_jump(functools.partial(drawn, place), leaf)
        ]
        return refusing_derivatives(
            self.space.canonical(drawn(0, leaves[0])),
            rough,
            f"{type(self.signal).__name__}.sample jumps as its state or one of its fields "
            "moves, so a gradient through it would miss part of the answer. Keep the "
            "model that is drawn from fixed, or write it with Switching or Jumps.",
        )

    def words(self, x: Vector, step: Step) -> int:
        return 0
