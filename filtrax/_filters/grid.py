"""The optimal filter in one or two dimensions: the Zakai equation on a grid."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks.arguments import as_array, as_count
from .._checks.constraints import FROZEN
from .._checks.memory import check_fits
from .._checks.tracing import concrete, depends_on
from .._engine import needs_xla
from .._model.flow import Flow
from .._model.model import Model
from .._model.motion import Exact
from .._model.signals import SDE
from .._model.times import Step, Times
from .._numerics.angles import weighted_moments, wrap
from .._numerics.factor import Factor
from .._numerics.lattice import blur, deposit
from .._numerics.linalg import divide, safe_sqrt
from ..quadrature import GaussHermite
from .base import AbstractFilter, State
from .weighting import reweigh

_EDGE = "probability reached the edge of the grid. Widen lower and upper."
_COARSE = "the grid is too coarse for the step or for the posterior. Use more points."


class _Mass(NamedTuple):
    cells: Float[Array, "*points"]  # Probabilities.
    smear: Float[Array, " n"]  # The variance that the grid itself has added, in cells.
    pace: Float[Array, " n"]  # The variance that the noise adds in a step, in cells.


class Grid(AbstractFilter):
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

    def __init__(self, model: Model, lower: Any, upper: Any, points: Any):
        self.model = model
        n = len(model.prior.mean)
        lower, upper = as_array(lower, "lower"), as_array(upper, "upper")
        given = {"lower": lower, "upper": upper, "points": points}
        for name, value in given.items():
            if np.shape(value) not in ((), (1,), (n,)):
                raise ValueError(
                    f"{name} must be a number or have {n} entries; got {value}."
                )
        counts = np.broadcast_to(points, n).tolist()
        self.points = tuple(as_count(count, "points", 5) for count in counts)
        cells, other = math.prod(self.points), "Use Particle, or fewer points."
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
        mean, cov = weighted_moments(self._states, mass.cells.ravel(), self.model.angles)
        return State(mean, cov, (mass, period))

    def init(self, times: Times, key: PRNGKeyArray | None) -> State:
        needs_xla("Grid works on all its points at once")
        prior = self.model.prior
        factor = Factor.of(prior.cov)
        # A prior sharper than the grid lands on its nearest points.
        widened = Factor(
            factor.columns, jnp.maximum(factor.weights, self._spacing**2 / 16)
        )
        offsets = wrap(self._states - prior.mean[None], self.model.angles)
        cells = jax.nn.softmax(-jax.vmap(widened.mahalanobis)(offsets) / 2)
        zero = jnp.zeros_like(prior.mean)
        return self._state(_Mass(cells.reshape(self.points), zero, zero), times.period)

    def predict(self, state: State, step: Step) -> State:
        (mass, period), motion = state.memory, self.model._motion
        mass = mass._replace(pace=jnp.zeros_like(mass.pace))
        if isinstance(motion, Flow):
            mass = motion.through_pieces(
                lambda mass, *j: self._move(mass, lambda x: motion.piece(x, step, *j)),
                mass,
                step,
            )
        else:
            mass = self._move(
                mass, lambda x: (motion.mean(x, step), motion.noise(x, step))
            )
        if isinstance(self.model.signal, SDE):  # One short step says little.
            mass = mass._replace(pace=mass.pace * divide(period, step.dt))
        return self._state(mass, period)

    def _move(
        self, mass: _Mass, kernel: Callable[[Array], tuple[Array, Factor]]
    ) -> _Mass:
        """The noise that all points share along the axes is a blur; nodes do the rest."""
        states, spacing, angles = self._states, self._spacing, self.model.angles
        varies = depends_on(lambda x: kernel(x)[1], states[0])
        means, noises = jax.vmap(kernel)(states)
        covs = jax.vmap(lambda noise: noise.scaled(1 / spacing).matrix)(noises)
        shared, offsets, weights = _split(covs if varies else covs[:1], self._is_diagonal)
        cells = ((means - self.lower[None]) / spacing[None])[:, None] + offsets
        masses = mass.cells.reshape(-1, 1) * weights[None]
        first = jnp.minimum(shared, 0.25)
        moved, smear = deposit(
            masses.ravel(), cells.reshape(-1, len(spacing)), first, self.points, angles
        )
        for axis in range(moved.ndim):
            moved = blur(moved, shared[axis] - first[axis], axis, axis in angles)
        pace = mass.cells.ravel() @ jax.vmap(jnp.diag)(covs)
        return _Mass(moved / jnp.sum(moved), mass.smear + smear, mass.pace + pace)

    @property
    def _is_diagonal(self) -> bool:
        """Whether the noise of a step is known to be the same everywhere and uncorrelated."""
        motion = self.model._motion
        noise = list(self.model.signal._maps.values())[1]
        if isinstance(motion, Flow) or callable(noise):
            return False
        return len(self.points) == 1 or (noise.ndim < 2 and not isinstance(motion, Exact))

    def update(self, state: State, y: Float[Array, " m"], step: Step) -> State:
        mass, period = state.memory
        flat = mass.cells.ravel()
        empty = flat < jnp.finfo(flat.dtype).tiny
        logs = jnp.where(empty, -jnp.inf, jnp.log(jnp.where(empty, 1, flat)))
        logs, notes = reweigh(self.model, self._states, logs, y, step)
        cells = jnp.exp(logs).reshape(self.points)
        after = self._state(mass._replace(cells=cells), period)

        # An error in a variance shrinks with the square of what the reading leaves of it.
        variances, before = jnp.diag(after._matrix), jnp.diag(state._matrix)  # type: ignore
        smear = mass.smear * jnp.minimum(divide(variances, before), 1) ** 2
        width, pace = variances / self._spacing**2, jnp.max(mass.pace)
        coarse = jnp.any((smear > 0.1 * width) | (width < 0.4))
        cautions = {
            _EDGE: self._at_edge(cells) > 1e-3,
            _COARSE: coarse | ((pace > 0) & (pace < 1 / 16)),
        }
        extras = {"density": cells / jnp.prod(self._spacing)}
        notes = dataclasses.replace(notes, extras=extras, cautions=cautions)
        return State(
            after.mean, after.cov, (_Mass(cells, smear, mass.pace), period), notes
        )

    def _at_edge(self, cells: Array) -> Array:
        """The probability in the outer hundredth of each axis that does not wrap."""
        edge = np.zeros(self.points, bool)
        for axis, count in enumerate(self.points):
            if axis not in self.model.angles:
                rim = math.ceil(count / 100)
                along = np.moveaxis(edge, axis, 0)
                along[:rim] = along[-rim:] = True
        return jnp.sum(jnp.where(edge, cells, 0))


def _split(covs: Float[Array, "p n n"], diagonal: bool) -> tuple[Array, Array, Array]:
    """Variances (n,) common to all; for the rest, offsets (p, k, n) and weights (k,)."""
    n, dtype = covs.shape[-1], covs.dtype
    variances = jax.vmap(jnp.diag)(covs)
    if diagonal:
        return variances[0], jnp.zeros((1, 1, n), dtype), jnp.ones(1, dtype)
    sigmas = safe_sqrt(variances)
    correlation = jnp.zeros_like(sigmas[:, 0])
    if n == 2:
        correlation = jnp.clip(divide(covs[:, 0, 1], jnp.prod(sigmas, axis=1)), -1, 1)
    shared = jnp.min(variances * (1 - jnp.abs(correlation))[:, None], axis=0)
    rest = jax.vmap(Factor.nearest)(covs - jnp.diag(shared)[None])
    rank = 1 if len(covs) == 1 else n  # A common covariance leaves a single direction.
    rule = GaussHermite(9 if rank == 1 else 4).nodes(rank)
    nodes, weights = jnp.asarray(rule.points, dtype), jnp.asarray(rule.weights, dtype)
    roots = (rest.columns * safe_sqrt(rest.weights)[:, None])[..., :rank]
    return shared, jnp.einsum("pir,kr->pki", roots, nodes), weights
