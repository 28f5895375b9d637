"""Which motion suits a model and its times."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from .._checks.constraints import without_frozen_gradients
from .._checks.precision import cast
from .._numerics.factor import AbstractFactor, Factor
from .._numerics.random import Stream, seed_from
from ..noise import AbstractNoise
from ..spaces import AbstractSpace
from ..spaces._flat import Wrapped
from .aligning import AbstractBank
from .maps import check_stacks, stack_lengths
from .model import Model, has_history
from .names import places_of
from .past import HistoryKeeper
from .priors import AbstractPrior, Gaussian
from .signals.base import AbstractSignal
from .signals.correlated import Correlated
from .signals.drawn import BySample, Modal
from .signals.flow import Flow
from .signals.gaussian import SDE, Discrete
from .signals.kicked import Jumping, Kicked
from .signals.motion import AbstractMotion, Approximation, Transition, Vector
from .signals.one_move import Euler, Exact, Jump
from .signals.periodic import Periodic
from .signals.several import Signals, among, flattened, is_exact, written_out
from .signals.split import SplitMotion
from .signals.switching import Switching
from .times import History, Step, Times, count_rows

_T = TypeVar("_T")


class Gapped(AbstractMotion):
    """Euler steps on the usual rows, and sub-steps over a gap that is longer."""

    space: AbstractSpace
    short: AbstractMotion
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
            spare = (0, self.words(x, step) - len(noise.weights))
            columns = jnp.pad(noise.columns, ((0, 0), spare))
            return mean, Factor(columns, jnp.pad(noise.weights, spare))

        return self._either(step, alike)

    def through_pieces(self, move: Callable, carry: _T, step: Step) -> _T:
        return self._either(step, lambda motion: motion.through_pieces(move, carry, step))

    def is_one_piece(self) -> bool:
        return False

    def words(self, x: Vector, step: Step) -> int:
        return max(self.short.words(x, step), self.long.words(x, step))

    def cautions(self, step: Step) -> dict[str, Array]:
        flags = self.short.cautions(step)
        return {
            message: flag & ~step.long  # type: ignore
            for message, flag in flags.items()
        }


def choose_motion(model: Model, times: Times, known: bool = True) -> AbstractMotion:
    """`known` says that every path will take just these steps, so they can be tabulated."""
    plan = _Planner(model.space, model.prior, model.sensor.reads_increments, times, known)
    if model.cross_cov is None:
        return plan.motion(model.signal)
    return _correlated(plan.motion(written_out(model.signal)), model)


def _correlated(motion: AbstractMotion, model: Model) -> AbstractMotion:
    assert model.cross_cov is not None
    if isinstance(motion, Gapped):  # Little of a long step overlaps the last reading.
        return Gapped(motion.space, _correlated(motion.short, model), motion.long)
    is_brief = isinstance(motion, Flow) and model.sensor.reads_increments
    if not (isinstance(motion, Jump | Euler | Exact) or is_brief):
        raise ValueError(
            "cross_cov needs one Gaussian step from row to row: a Discrete signal "
            "without a period, an SDE given by matrices, or any SDE under a Continuous "
            "sensor, and with no modes, jumps or noise=. Otherwise make the shared noise a "
            "state that both equations read."
        )
    return Correlated(motion.space, motion, model.sensor.prepared(), model.cross_cov)


class _Planner(NamedTuple):
    space: AbstractSpace
    prior: AbstractPrior
    reads_increments: bool
    times: Times | None
    known: bool

    def motion(self, signal: AbstractSignal) -> AbstractMotion:
        if isinstance(signal, Switching):
            motions = tuple(self.motion(own) for own in signal.signals)
            return Modal(signal, motions, self.times if self.known else None)
        if not isinstance(signal, SDE | Discrete):
            return BySample(signal=signal, space=self.space)
        if signal.other_noise is None:
            return self.gaussian(signal)
        return self.kicked(written_out(signal), signal.other_noise.prepared())

    def kicked(self, signal: SDE | Discrete, size: AbstractNoise) -> AbstractMotion:
        if self.space.angles is None and size.mean is not None:
            raise ValueError(
                "On a curved space, process noise must be symmetric about zero. Put its "
                "mean into the signal's function, and use a Mixture or a StudentT."
            )
        if isinstance(signal, Discrete):
            smooth = eqx.tree_at(lambda x: x.noise, signal, None)
            signal = eqx.tree_at(lambda x: x.noise, signal, size)
            return Kicked(self.space, self.gaussian(smooth), self.gaussian(signal), size)
        smooth = eqx.tree_at(lambda x: x.jumps, signal, None)
        signal = eqx.tree_at(lambda x: x.jumps.size, signal, size)
        assert isinstance(signal, SDE) and signal.jumps is not None
        # Sub-steps are counted on states like the prior's, and a jump lands further out.
        reach = jnp.where(
            jnp.isfinite(size.variance), size.variance, 9 * size.finest() ** 2
        )
        wider = self._replace(
            prior=Gaussian(self.prior.mean, self.prior.variances + reach)
        )
        return Jumping(
            self.space, wider.gaussian(smooth), self.gaussian(signal), signal.jumps
        )

    def gaussian(self, signal: SDE | Discrete) -> AbstractMotion:
        space = self.space
        prior = self.prior
        if isinstance(signal, Discrete):
            once = Jump(signal, space, prior)
            return once if signal.period is None else Periodic(space, once, signal.period)
        flow = Flow(signal=signal, space=space, prior=prior)
        if space.angles is None:
            return flow
        members = flattened(signal)
        if 0 < sum(map(is_exact, members)) < len(members):
            return self.split(members, signal.names or ())
        if is_exact(signal):
            return Exact(
                signal, space, len(prior.mean), self.times if self.known else None
            )
        by_default = signal.substeps is None and signal.tolerance is None
        if not (by_default and self.reads_increments and self.times is not None):
            return flow
        euler = Euler(signal=signal, space=space, prior=prior)
        return euler if self.times.long is None else Gapped(space, euler, flow)

    def split(self, members: Sequence[SDE], names: tuple[str, ...]) -> SplitMotion:
        linear = Signals(*filter(is_exact, members))
        rest = among([member for member in members if not is_exact(member)], names)
        places = places_of(linear.names or (), names, "A signal")
        exact = Exact(linear, Wrapped(), len(places), self.times if self.known else None)  # type: ignore[arg-type]
        return SplitMotion(self.space, self.gaussian(rest), exact, places)


def sample_alone(
    signal: AbstractSignal,
    t: ArrayLike,
    x: Vector,
    u: Array | None,
    dt: ArrayLike,
    key: PRNGKeyArray,
) -> Vector:
    """One draw (n,) from a signal that is in no model."""
    x = jnp.asarray(x)
    if stack_lengths(signal):
        raise ValueError(
            "sample knows no row of a stack. Write that part as a function of t."
        )
    t = jnp.asarray(t, x.dtype)
    dt = jnp.asarray(dt, x.dtype)
    step = Step(jnp.ones((), jnp.int32), t + dt, dt, u, t, u, jnp.ones(0, bool))
    step = step.lasting(dt, periods_in(signal))
    here = Gaussian(jax.lax.stop_gradient(x), jnp.zeros_like(x))
    motion = _Planner(Wrapped(), here, False, None, False).motion(cast(signal, x.dtype))
    zero = jnp.zeros((), jnp.uint32)
    return motion.sample(x, step, Stream(seed_from(key), zero, zero))


def _discrete_signals(tree: PyTree) -> list[Discrete]:
    parts = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Discrete))
    return [part for part in parts if isinstance(part, Discrete)]


def periods_in(tree: PyTree) -> tuple[float, ...]:
    """Of the discrete signals in any filters and models. Their times must count the ticks."""
    return tuple(sorted({x.period for x in _discrete_signals(tree) if x.period}))


def moves_by_rows(model: Model) -> bool:
    """Whether its signal takes one and the same step, however long a row's is."""
    signals = _discrete_signals(model.signal)
    return any(x.period is None and not stack_lengths(x) for x in signals)


def prepare(tree: _T, times: Times, known: bool = True) -> _T:
    """Check each model in the tree, and give it its motion over the given times."""

    def one(node: Any) -> Any:
        if not isinstance(node, Model):
            return node
        node.count_readings(times.input(0))
        node = node._fitted_to(times.input(0))  # noqa: SLF001
        check_stacks(node.signal, node.sensor, count_rows(times))
        return node.with_motion(choose_motion(node, times, known))

    def on_one_state(node: Any) -> Any:
        return node._aligned() if isinstance(node, AbstractBank) else node  # noqa: SLF001

    tree = without_frozen_gradients(tree)
    tree = jax.tree.map(on_one_state, tree, is_leaf=lambda x: isinstance(x, AbstractBank))
    return jax.tree.map(one, tree, is_leaf=lambda node: isinstance(node, Model))


def _models_in(owner: PyTree) -> list[Model]:
    nodes = jax.tree.leaves(owner, is_leaf=lambda node: isinstance(node, Model))
    return [node for node in nodes if isinstance(node, Model)]


def memory_of(owner: PyTree) -> HistoryKeeper:
    """What a model must keep of its readings, or all the models of one filter."""
    models = _models_in(owner)
    first = models[0]
    is_correlated = any(model.cross_cov is not None for model in models)
    keeper = HistoryKeeper(first.past, is_correlated, first.sensor.reads_increments)
    if all(model.past is None for model in models):
        return keeper
    for node in jax.tree.leaves(owner, is_leaf=lambda x: isinstance(x, AbstractBank)):
        if isinstance(node, AbstractBank):
            return keeper._replace(members=tuple(map(memory_of, node._models())))  # noqa: SLF001
    if any(model.past is None for model in models):
        raise ValueError("The models of one filter must all have the same past=.")
    return keeper


def first_history(owner: PyTree, times: Times) -> History | None:
    """Of a model or a filter, before the first row. Most have none."""
    models = _models_in(owner)
    if not any(has_history(model) for model in models):
        return None
    seen = jnp.zeros(models[0].count_readings(times.input(0)), bool)
    return memory_of(owner).first(times.step(0, seen))
