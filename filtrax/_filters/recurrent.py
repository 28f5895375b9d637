"""A learned correction with a memory, after each update of any filter.

The network never sees a reading or a state, only what the filter's own update did, in units
of what an update usually does. So it works with any sensor and in any units, and what it
learns on short runs near the origin holds on long ones far from it.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._checks.arguments import as_count, as_key, check_type
from .._checks.constraints import STANDARD
from .._engine import select
from .._model.maps import with_fields
from .._model.times import Step, Times
from .._numerics.factor import Factor
from .._numerics.linalg import divide, matvec, safe_sqrt
from .base import AbstractFilter, Notes, State

Vector = Float[Array, " d"]
_UNFELT = 1e-4  # A share of a variance. An update that removes less counts for less.
_ROWS_AVERAGED = 50  # For the usual move of a filter that has no covariance.


class GatedNetwork(eqx.Module):
    """A minimal gated unit (Zhou, Wu, Zhang and Zhou, 2016), whose output starts at zero.

    With a = [inputs, h]: h ← h + σ(G a + g) (tanh(C a + c) - h), and the output is W h + w.
    """

    gates: Float[Array, "width features+width"] = eqx.field(metadata=STANDARD)
    gate_bias: Float[Array, " width"] = eqx.field(metadata=STANDARD)
    candidates: Float[Array, "width features+width"] = eqx.field(metadata=STANDARD)
    candidate_bias: Float[Array, " width"] = eqx.field(metadata=STANDARD)
    output: Float[Array, "outputs width"] = eqx.field(metadata=STANDARD)
    output_bias: Float[Array, " outputs"] = eqx.field(metadata=STANDARD)

    def __init__(self, features: int, outputs: int, width: int, key: PRNGKeyArray):
        shape = (2, width, features + width + 1)
        gates, candidates = jax.random.normal(key, shape) / math.sqrt(features + width)
        self.gates = gates[:, 1:]
        # The units start with memories from one row to about ten.
        self.gate_bias = jnp.linspace(-2, 4, width)
        self.candidates = candidates[:, 1:]
        self.candidate_bias = 3 * candidates[:, 0]
        self.output = jnp.zeros((outputs, width))
        self.output_bias = jnp.zeros(outputs)

    def __call__(
        self, hidden: Float[Array, " width"], inputs: Float[Array, " features"]
    ) -> tuple[Float[Array, " width"], Float[Array, " outputs"]]:
        both = jnp.concatenate([inputs, hidden])
        gate = jax.nn.sigmoid(matvec(self.gates, both) + self.gate_bias)
        candidate = jnp.tanh(matvec(self.candidates, both) + self.candidate_bias)
        hidden = hidden + gate * (candidate - hidden)
        return hidden, matvec(self.output, hidden) + self.output_bias


class _UsualMove(NamedTuple):
    mean_square: Vector
    rows: Float[Array, ""]


class _RecurrentMemory(NamedTuple):
    inner: PyTree
    hidden: Float[Array, " width"]
    usual: _UsualMove | None  # Kept only if the filter has no covariance.


class Recurrent(AbstractFilter):
    """Any filter, with a learned correction that has a memory. It starts as that filter.

    After an update has moved the mean by δ (d,), a small recurrent network is shown δ / s,
    where s² is the variance that the update removed, that share of the variance, and the
    NIS. From its outputs a (d,) and b (d,), the move becomes

        g(a) δ + s b,    with g(0) = 1 and 0 < g < 4.

    So it can learn to pass over an outlier, and to follow when the next reading agrees.
    Train it with `tune(..., where=lambda f: f.network)`. A row without readings changes
    nothing. The covariance stays the filter's own, and does not show what was gained.

    Args:
        filter: It goes on from the corrected mean. One that keeps its own points, such as
            `Particle`, runs as it would alone, and only its estimate is corrected.
        key: Draws the network's first weights.
        width: The size of the memory.
        features: A function of the predicted state (n,) that returns more inputs (k,) of
            about unit size, for a correction that depends on where the state is.

    Attributes:
        network: The part to train.
    """

    network: GatedNetwork
    features: Callable[[Array], ArrayLike] | None
    # Without its model, so that there is only one for `tune` and `fit` to move.
    _inner: AbstractFilter

    def __init__(
        self,
        filter: AbstractFilter,
        *,
        key: PRNGKeyArray,
        width: int = 24,
        features: Callable[[Array], ArrayLike] | None = None,
    ):
        check_type(filter, AbstractFilter, "filter", "a filter such as fx.Kalman(model)")
        self.model = filter.model
        self._inner = with_fields(filter, model=None)
        self.features = features
        d = filter.model.dimension
        count = 3 * d + 1
        if features is not None:
            check_type(features, Callable, "features", "a function of the state")
            count += jax.eval_shape(
                lambda x: jnp.asarray(features(x)), filter.model.prior.mean
            ).size
        self.network = GatedNetwork(count, 2 * d, as_count(width, "width"), as_key(key))

    @property
    def filter(self) -> AbstractFilter:
        """The filter inside, for a state (n,). `where` may pick its parts too."""
        return with_fields(self._inner, model=self.model)

    def __repr__(self) -> str:
        return f"Recurrent of width {len(self.network.gate_bias)}, around {self.filter!r}"

    def init(self, times: Times, key: PRNGKeyArray | None) -> State:
        state = self.filter.init(times, key)
        zeros = jnp.zeros(self.model.dimension, state.mean.dtype)
        usual = _UsualMove(zeros, zeros[0]) if state.cov is None else None
        hidden = jnp.zeros_like(self.network.gate_bias)
        return dataclasses.replace(
            state, memory=_RecurrentMemory(state.memory, hidden, usual)
        )

    def predict(self, state: State, step: Step) -> State:
        moved = self.filter.predict(unwrapped(state), step)
        return dataclasses.replace(
            moved, memory=state.memory._replace(inner=moved.memory)
        )

    def update(self, state: State, y: Float[Array, " m"], step: Step) -> State:
        memory: _RecurrentMemory = state.memory
        space = self.model.space
        after = self.filter.update(unwrapped(state), y, step)
        notes = after.notes or Notes()
        used = step.seen if notes.rejected is None else step.seen & ~notes.rejected
        is_read = jnp.any(used)
        move = space.minus(after.mean, state.mean)
        usual = memory.usual
        if usual is None:
            scales = _from_variances(_variances(state), _variances(after))
        else:
            usual = select(is_read, _averaged(usual, move), usual)
            size = safe_sqrt(usual.mean_square)
            scales = _MoveScales(size, size, jnp.zeros_like(size))
        inputs = self._inputs(state.mean, divide(move, scales.unit), scales, notes, used)
        hidden, outputs = self.network(memory.hidden, inputs)
        stretch, shift = jnp.split(outputs, 2)
        # g - 1, written so that it is exactly zero at the start.
        excess = 3 * jnp.tanh(stretch) / (2 - jnp.tanh(stretch))
        change = excess * jnp.where(scales.unit > 0, move, 0) + scales.reach * shift
        mean = jnp.where(is_read, space.plus(after.mean, change), after.mean)
        hidden = jnp.where(is_read, hidden, memory.hidden)
        return State(
            mean, after.cov, _RecurrentMemory(after.memory, hidden, usual), after.notes
        )

    def _inputs(
        self, x: Array, move: Vector, scales: "_MoveScales", notes: Notes, used: Array
    ) -> Float[Array, " features"]:
        """Each grows as a logarithm, so that an outlier does not saturate every unit."""
        surprise = jnp.zeros(1, move.dtype)
        if notes.nis is not None:
            surprise += jnp.log1p(divide(notes.nis, jnp.sum(used, dtype=move.dtype)))
        inputs = [jnp.arcsinh(move), jnp.log1p(move**2), scales.share, surprise]
        if self.features is not None:
            inputs.append(jnp.ravel(jnp.asarray(self.features(x), move.dtype)))
        return jnp.concatenate(inputs)

    def expected_function(self, state: State, step: Step) -> tuple[Array, Array | None]:
        return self.filter.expected_function(unwrapped(state), step)

    def normalised_error(self, state: State, error: Vector) -> Float[Array, ""] | None:
        return self.filter.normalised_error(unwrapped(state), error)

    def validate_run(self, times: Times) -> None:
        self.filter.validate_run(times)

    @property
    def is_linear_in_readings(self) -> bool:
        # Its factor on a move never reaches zero.
        return self.filter.is_linear_in_readings


def unwrapped(state: State) -> State:
    if not isinstance(state.memory, _RecurrentMemory):
        return state
    return dataclasses.replace(state, memory=state.memory.inner)


class _MoveScales(NamedTuple):
    """Of each entry of an update's move."""

    unit: Vector  # What it is measured in, or zero if it must be left alone.
    reach: Vector  # The unit of what may be added to it.
    share: Vector  # Of the variance, that the update removed.


def _variances(state: State) -> Vector:
    assert state.cov is not None
    if isinstance(state.cov, Factor):
        return state.cov.variances
    return state.cov if state.cov.ndim == 1 else jnp.diagonal(state.cov)


def _from_variances(before: Vector, after: Vector) -> _MoveScales:
    """A move's variance is what the update removes. A state that is not read gets nothing."""
    is_known = jnp.isfinite(before) & jnp.isfinite(after)
    before = jnp.where(is_known, before, 0)
    after = jnp.where(is_known, after, 0)
    # A filter that is not linear may also add to a variance.
    removed = jnp.abs(before - after)
    unit = safe_sqrt(removed + _UNFELT * before)
    return _MoveScales(
        unit, divide(removed, unit), divide(before - after, jnp.maximum(before, after))
    )


def _averaged(usual: _UsualMove, move: Vector) -> _UsualMove:
    rows = jnp.minimum(usual.rows + 1, _ROWS_AVERAGED)
    return _UsualMove(usual.mean_square + (move**2 - usual.mean_square) / rows, rows)
