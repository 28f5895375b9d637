"""The optimal filter in one or two dimensions: the Zakai equation on a grid."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._checks.arguments import as_array, as_count
from .._checks.capabilities import Feature, filters_for
from .._checks.constraints import FROZEN
from .._checks.errors import Caution
from .._checks.memory import check_fits
from .._checks.tracing import concrete, depends_on
from .._engine import leave_to_xla
from .._model.model import Model
from .._model.priors import GaussianMixture, Uniform
from .._model.signals.gaussian import SDE
from .._model.signals.motion import Piece
from .._model.times import Step, Times
from .._numerics.angles import wrap
from .._numerics.factor import Diagonal, Factor
from .._numerics.lattice import blur_axes, deposit, spread_out
from .._numerics.linalg import divide
from .base import AbstractSmoother, Rows, State
from .weighting import check_density, function_moments, log_likelihoods_at, reweigh

_EDGE = Caution(10, "probability reached the edge of the grid. Widen lower and upper.")
_COARSE = Caution(
    11, "the grid is too coarse for the step or for the posterior. Use more points."
)
_UNDERFLOW = Caution(
    12,
    "the readings point to where the predicted probability has underflowed to zero, so "
    "the estimate stops short. Give the signal or the prior more noise, allow for "
    "outliers in the sensor's noise, or work in float64.",
)


class _Mass(NamedTuple):
    cells: Float[Array, "*points"]  # Probabilities.
    smear: Float[Array, " n"]  # The variance that the grid itself has added, in cells.
    pace: Float[Array, " n"]  # The variance that the noise adds in a step, in cells.


class Grid(AbstractSmoother):
    """The conditional density itself, for a state (1,) or (2,) and any noise.

    Each step moves the density by the signal and multiplies it by the likelihood, at a
    cost of O(N log N) in the N points. It warns when mass reaches the edge or the grid
    is too coarse. With `extras=True`, `run` returns `density` (T, *points).

    Args:
        model: Any model with one or two states.
        lower: The grid's first point: a number, or one per state.
        upper: Its last. An angle's axis spans 2π and wraps around.
        points: How many along each axis: a number, or one per state.
    """

    lower: Float[Array, " n"] = eqx.field(metadata=FROZEN)
    upper: Float[Array, " n"] = eqx.field(metadata=FROZEN)
    points: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        lower: ArrayLike,
        upper: ArrayLike,
        points: int | Sequence[int],
    ):
        self.model = model
        model.check_flat("Grid", filters_for(Feature.CURVED))
        check_density(model, "Grid")
        model.check_gaussian_steps("Grid")
        n = len(model.prior.mean)
        lower = as_array(lower, "lower")
        upper = as_array(upper, "upper")
        given = {"lower": lower, "upper": upper, "points": points}
        for name, value in given.items():
            if np.shape(value) not in ((), (1,), (n,)):
                raise ValueError(
                    f"{name} must be a number or have {n} entries; got {value}."
                )
        counts = np.broadcast_to(points, n).tolist()
        self.points = tuple(as_count(count, "points", 5) for count in counts)
        cells = math.prod(self.points)
        other = "Use Particle, or fewer points."
        if n > 2:
            raise ValueError(
                f"Grid works in one or two dimensions; these {n} would need {cells:.3g} "
                f"points, {8e-9 * cells:.3g} GB for each copy. Use Particle."
            )
        check_fits(256 * cells, f"A grid of {cells:.3g} points", other)
        self.lower = jnp.broadcast_to(lower, (n,))
        self.upper = jnp.broadcast_to(upper, (n,))
        spans = concrete(self.upper - self.lower)
        if spans is not None and (spans <= 0).any():
            raise ValueError(f"lower must be below upper; got {lower} and {upper}.")
        if spans is not None and not np.allclose(
            spans[list(model.angles)], math.tau, 1e-3
        ):
            raise ValueError("An angle's axis must span 2π. Use lower=-π and upper=π.")

    @property
    def _spacing(self) -> Float[Array, " n"]:
        gaps = [k - (i not in self.model.angles) for i, k in enumerate(self.points)]
        return (self.upper - self.lower) / jnp.asarray(gaps, self.lower.dtype)

    @property
    def axes(self) -> tuple[Float[Array, " points"], ...]:
        """The coordinates along each axis, of shape (points,), to plot against."""
        return tuple(
            low + step * jnp.arange(count, dtype=step.dtype)
            for low, step, count in zip(
                self.lower, self._spacing, self.points, strict=True
            )
        )

    @property
    def _states(self) -> Float[Array, "p n"]:
        mesh = jnp.meshgrid(*self.axes, indexing="ij")
        return jnp.stack([x.ravel() for x in mesh], axis=1)

    def _state(self, mass: _Mass, period: Array) -> State:
        mean, cov = self.model.space.moments(self._states, mass.cells.ravel())
        return State(mean, cov, (mass, period))

    def init(self, times: Times, key: PRNGKeyArray | None) -> State:
        leave_to_xla("Grid works on all its points at once")
        prior = self.model.prior
        if isinstance(prior, Uniform):
            cells = self._cells_of_box(prior)
        elif isinstance(prior, GaussianMixture):
            each = jax.vmap(
                lambda mean, cov: self._cells_of_gaussian(mean, Factor.of(cov))
            )
            cells = prior.weights @ each(prior.means, prior.covs)
        else:
            cells = self._cells_of_gaussian(prior.mean, prior.factor)
        zero = jnp.zeros_like(prior.mean)
        return self._state(_Mass(cells.reshape(self.points), zero, zero), times.period)

    def _images(self, centre: Float[Array, " n"]) -> Float[Array, "turns p n"]:
        """Each point's offset. On a circle, a density is the sum over whole turns."""
        angles = self.model.angles
        offsets = wrap(self._states - centre[None], angles)
        choices = [range(-4, 5) if i in angles else (0,) for i in range(len(self.points))]
        turns = math.tau * jnp.asarray(list(itertools.product(*choices)), offsets.dtype)
        return offsets[None] + turns[:, None]

    def _cells_of_gaussian(self, mean: Array, factor: Factor) -> Float[Array, " p"]:
        # A prior sharper than the grid lands on its nearest points.
        widened = Factor(
            factor.columns, jnp.maximum(factor.weights, self._spacing**2 / 16)
        )
        logs = jax.vmap(jax.vmap(widened.mahalanobis))(self._images(mean))
        return jax.nn.softmax(jax.nn.logsumexp(-logs / 2, axis=0))

    def _cells_of_box(self, box: Uniform) -> Float[Array, " p"]:
        """The share of each cell that lies in the box, which is at least one cell wide."""
        half = jnp.maximum((box.high - box.low) / self._spacing, 1)[None, None] / 2
        distances = jnp.abs(self._images(box.mean)) / self._spacing[None, None]
        cells = jnp.clip(half + 0.5 - distances, 0, 1).prod(axis=2).sum(axis=0)
        return cells / jnp.sum(cells)

    def predict(self, state: State, step: Step) -> State:
        mass, period = state.memory
        mass = self.model.motion.through_pieces(
            self._move, mass._replace(pace=0 * mass.pace), step
        )
        pace = mass.pace
        if isinstance(self.model.signal, SDE):  # One short step says little.
            pace = pace * divide(period, step.dt)
        return self._state(
            _Mass(mass.cells / jnp.sum(mass.cells), mass.smear, pace), period
        )

    def _move(self, mass: _Mass, piece: Piece, _: Array | int) -> _Mass:
        states = self._states
        spacing = self._spacing
        angles = self.model.angles
        varies = depends_on(lambda x: piece(x)[1], states[0])
        means, noises = jax.vmap(piece)(states)
        covs = jax.vmap(lambda noise: noise.scaled(1 / spacing).matrix)(noises)
        flat = mass.cells.ravel()
        cells = (means - self.lower[None]) / spacing[None]
        if varies or not (isinstance(noises, Diagonal) or len(spacing) == 1):
            moved, smear = spread_out(
                flat, cells, covs if varies else covs[:1], self.points, angles
            )
        else:
            first = jnp.minimum(jnp.diag(covs[0]), 0.25)
            moved, smear = deposit(flat, cells, first, self.points, angles)
            moved = blur_axes(moved, jnp.diag(covs[0]) - first, angles)
        return _Mass(
            moved, mass.smear + smear, mass.pace + flat @ jax.vmap(jnp.diag)(covs)
        )

    def expected_function(self, state: State, step: Step) -> tuple[Array, Array]:
        return function_moments(
            self.model, self._states, state.memory[0].cells.ravel(), step
        )

    def retrace(self, states: State, rows: Rows) -> State:
        """p(xₖ | all) = p(xₖ | so far) Kᵀ (p(xₖ₊₁ | all) / p(xₖ₊₁ | so far)), for the move K."""
        filtered = states.memory[0]

        def back(later: Array, row: tuple[Array, _Mass]) -> tuple[Array, State]:
            step = rows[row[0] + 1][1]
            mass = row[1]

            def moved(cells: Array) -> Array:
                return self.model.motion.through_pieces(
                    self._move, mass._replace(cells=cells), step
                ).cells

            def revised() -> Array:
                predicted, transpose = jax.vjp(moved, mass.cells)
                known = predicted > 1e6 * jnp.finfo(later.dtype).tiny
                cells = (
                    mass.cells
                    * transpose(
                        jnp.where(known, later / jnp.where(known, predicted, 1), 0)
                    )[0]
                )
                return cells / jnp.sum(cells)

            cells = jax.lax.cond(step.dt != 0, revised, lambda: later)
            return cells, State(*self.model.space.moments(self._states, cells.ravel()))

        return jax.lax.scan(
            back, filtered.cells[-1], (rows.numbers, filtered), reverse=True
        )[1]

    def update(self, state: State, y: Float[Array, " m"], step: Step) -> State:
        mass, period = state.memory
        flat = mass.cells.ravel()
        empty = flat < jnp.finfo(flat.dtype).tiny
        logs = jnp.where(empty, -jnp.inf, jnp.log(jnp.where(empty, 1, flat)))
        logs, notes = reweigh(self.model, self._states, logs, y, step)
        cells = jnp.exp(logs).reshape(self.points)
        after = self._state(mass._replace(cells=cells), period)

        # An error in a variance shrinks with the square of what the reading leaves of it.
        variances = jnp.diag(after.cov_matrix)  # type: ignore
        before = jnp.diag(state.cov_matrix)  # type: ignore
        smear = mass.smear * jnp.minimum(divide(variances, before), 1) ** 2
        width = variances / self._spacing**2
        pace = jnp.max(mass.pace)
        coarse = jnp.any((smear > 0.1 * width) | (width < 0.4))
        cautions = {
            _EDGE: self._at_edge(cells) > 1e-3,
            _UNDERFLOW: self._at_void(cells, empty, y, step) > 1e-3,
            _COARSE: coarse | ((pace > 0) & (pace < 1 / 16)),
        }
        extras = {"density": cells / jnp.prod(self._spacing)}
        notes = dataclasses.replace(notes, extras=extras, cautions=cautions)
        return State(
            after.mean, after.cov, (_Mass(cells, smear, mass.pace), period), notes
        )

    def _at_void(self, cells: Array, empty: Array, y: Array, step: Step) -> Array:
        """The probability beside empty cells that would explain the reading better."""
        fits = log_likelihoods_at(self.model, self._states, y, step).reshape(self.points)
        lost = jnp.pad(
            jnp.where(empty.reshape(self.points), fits, -jnp.inf),
            1,
            constant_values=-jnp.inf,
        )
        beside = jnp.zeros(self.points, bool)
        for axis, side in itertools.product(range(len(self.points)), (-1, 1)):
            beside |= jnp.roll(lost, side, axis)[(slice(1, -1),) * lost.ndim] > fits
        return jnp.sum(jnp.where(beside, cells, 0))

    def _at_edge(self, cells: Array) -> Array:
        """The probability in the outer hundredth of each axis that does not wrap."""
        edge = np.zeros(self.points, bool)
        for axis, count in enumerate(self.points):
            if axis not in self.model.angles:
                rim = math.ceil(count / 100)
                along = np.moveaxis(edge, axis, 0)
                along[:rim] = along[-rim:] = True
        return jnp.sum(jnp.where(edge, cells, 0))
