"""Which motion suits a model and its times."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._checks.constraints import without_frozen_gradients
from .._numerics.factor import AbstractFactor, Factor
from .._numerics.random import Stream
from ..spaces import AbstractSpace
from .maps import check_stacks, is_matrix
from .model import Model
from .signals.flow import Flow
from .signals.gaussian import Discrete
from .signals.motion import AbstractMotion, Approximation, Transition, Vector
from .signals.one_move import Euler, Exact, Jump
from .times import Step, Times, count_rows

_T = TypeVar("_T")


class Gapped(AbstractMotion):
    """Euler steps on the usual rows, and sub-steps over a gap that is longer."""

    space: AbstractSpace
    short: Euler
    long: Flow

    def _either(self, step: Step, use: Callable[[AbstractMotion], _T]) -> _T:
        return jax.lax.cond(step.long, lambda: use(self.long), lambda: use(self.short))

    def mean(self, x: Vector, step: Step) -> Vector:
        return self._either(step, lambda motion: motion.mean(x, step))

    def mean_and_dropped(self, x: Vector, step: Step) -> tuple[Vector, Vector | None]:
        return self._either(step, lambda motion: motion.mean_and_dropped(x, step))

    def sample_and_dropped(
        self, x: Vector, step: Step, stream: Stream
    ) -> tuple[Vector, Vector | None]:
        return self._either(step, lambda own: own.sample_and_dropped(x, step, stream))

    def noise(self, x: Vector, step: Step) -> AbstractFactor:
        return self._either(step, lambda motion: motion.noise(x, step).triangular())

    def propagate(
        self, law: Approximation, mean: Vector, factor: Factor, step: Step
    ) -> Transition:
        def alike(motion: AbstractMotion) -> Transition:
            moved = motion.propagate(law, mean, factor, step)
            finished = jnp.asarray(True) if moved.finished is None else moved.finished
            return moved._replace(noise=moved.noise.triangular(), finished=finished)

        return self._either(step, alike)

    def count(self, step: Step) -> Array:
        return self._either(step, lambda motion: motion.count(step))

    def piece(
        self, x: Vector, step: Step, j: Array, count: Array
    ) -> tuple[Vector, Factor]:
        def alike(motion: AbstractMotion) -> tuple[Vector, Factor]:
            mean, noise = motion.piece(x, step, j, count)
            return mean, noise.with_columns(noise.columns)

        return self._either(step, alike)

    def through_pieces(self, move: Callable, carry: _T, step: Step) -> _T:
        return self._either(step, lambda motion: motion.through_pieces(move, carry, step))

    def is_one_piece(self) -> bool:
        return False

    def words(self, x: Vector, step: Step) -> int:
        return self.short.words(x, step)

    def cautions(self, step: Step) -> dict[str, Array]:
        flags = self.short.cautions(step)
        return {
            message: flag & ~step.long  # type: ignore
            for message, flag in flags.items()
        }


def choose_motion(model: Model, times: Times, known: bool = True) -> AbstractMotion:
    """`known` says that every path will take just these steps, so they can be tabulated."""
    signal = model.signal
    space = model.space
    prior = model.prior
    if isinstance(signal, Discrete):
        return Jump(signal, space, prior)
    flow = Flow(signal=signal, space=space, prior=prior)
    if space.angles is None:
        return flow
    if is_matrix(signal.drift) and not callable(signal.diffusion):
        return Exact(signal, space, model.size, times if known else None)
    by_default = signal.substeps is None and signal.tolerance is None
    if not (by_default and model.sensor.reads_increments):
        return flow
    euler = Euler(signal=signal, space=space, prior=prior)
    return euler if times.long is None else Gapped(space, euler, flow)


def prepare(tree: _T, times: Times, known: bool = True) -> _T:
    """Check each model in the tree, and give it its motion over the given times."""

    def one(node: Any) -> Any:
        if not isinstance(node, Model):
            return node
        node.count_readings(times.input(0))
        check_stacks(node.signal, node.sensor, count_rows(times))
        return node.with_motion(choose_motion(node, times, known))

    tree = without_frozen_gradients(tree)
    return jax.tree.map(one, tree, is_leaf=lambda node: isinstance(node, Model))
