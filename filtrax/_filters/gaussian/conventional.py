"""The Kalman filter on the covariance itself, which gives up where that loses digits.

A factor must be made triangular twice a row, at O(n³) however simple the model is. The
matrix P needs no such work. F P Fᵀ is the function's derivative applied to P's columns and
then to its rows, which is O(n²) for a sparse Jacobian, and k readings cost O(n² k).

But P - K H P subtracts, and rounding of eps √(Pᵢᵢ Pⱼⱼ) in an entry may swamp a variance that
is left, or one that a later row reads. Such an error moves as F δP Fᵀ and then as
(I - K H) δP (I - K H)ᵀ (Verhaegen and Van Dooren, 1986), so a few probes can follow it.
Once it may have taken half the digits of any variance, this filter reports a failure, and
its caller starts again with factors. It never gives a user's run its verdict.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._checks.errors import Result
from ..._checks.tracing import depends_on
from ..._model.times import Step, Times
from ..._numerics.factor import AbstractFactor, Diagonal
from ..._numerics.linalg import as_matrix, cholesky, symmetrise
from ..._numerics.loops import path_by_path
from ..._numerics.probes import mean_squares, probes
from ...laws import Fit
from ..base import AbstractFilter, Notes, State
from ..standardised import standardised
from .kalman import AbstractKalman
from .overshoot import can_overshoot, has_overshot

_BLOCK = 16  # Independent readings that are taken in together.


class Readings(NamedTuple):
    """A linear model of k readings. One that is not seen may have any slope."""

    seen: Bool[Array, " k"]
    innovation: Float[Array, " k"]
    value: Float[Array, " k"]
    slope: Float[Array, "k n"]
    noise: Float[Array, "k *k"]  # A vector is a diagonal.

    @property
    def seen_slope(self) -> Float[Array, "k n"]:
        return jnp.where(self.seen[:, None], self.slope, 0)

    def are_resolved(self, x: Float[Array, " n"], gain: "Gain") -> Bool[Array, ""]:
        """Whether float32 predicts them from x to well within their spread."""
        if x.dtype != jnp.float32:
            return jnp.asarray(True)
        size = jnp.abs(self.value) + jnp.abs(self.slope) @ jnp.abs(x)
        return jnp.all(~self.seen | (jnp.finfo(x.dtype).eps * size <= gain.resolution))


class Gain(NamedTuple):
    """With the innovation's covariance C Cᵀ, the gain K is `cross`ᵀ `whitener`."""

    whitener: Float[Array, "k k"]  # C⁻¹.
    cross: Float[Array, "k n"]  # C⁻¹ H P.
    log_scale: Float[Array, ""]  # The log density of an innovation of zero.
    resolution: Float[Array, " k"]  # The rounding that each predicted reading can bear.
    variances: Float[Array, " k"]  # Of the innovation.


class Taken(NamedTuple):
    """What the readings so far in a row have done to the mean."""

    start: Float[Array, " n"]
    shift: Float[Array, " n"]
    nis: Float[Array, ""]
    log_likelihood: Float[Array, ""]
    is_sound: Bool[Array, ""]

    @classmethod
    def nothing(cls, mean: Float[Array, " n"]) -> "Taken":
        zero = jnp.zeros((), mean.dtype)
        return cls(mean, jnp.zeros_like(mean), zero, zero, jnp.asarray(True))

    def then(self, readings: Readings, gain: Gain, innovation: Array) -> "Taken":
        whitened = gain.whitener @ innovation
        nis = jnp.sum(whitened**2)
        return Taken(
            self.start,
            self.shift + whitened @ gain.cross,
            self.nis + nis,
            self.log_likelihood + gain.log_scale - nis / 2,
            self.is_sound & readings.are_resolved(self.start, gain),
        )


class Spread(NamedTuple):
    """A covariance, and probes of its error in units of eps."""

    cov: Float[Array, "n n"]
    errors: Float[Array, "n p"]

    @classmethod
    def of(cls, state: State, errors: Float[Array, "n p"]) -> "Spread":
        assert state.cov_matrix is not None
        return cls(state.cov_matrix, errors)

    def rounded(self, variances: Float[Array, " n"], draw: Array) -> "Spread":
        """After arithmetic on numbers as large as these variances."""
        return Spread(self.cov, self.errors + probes(variances, draw))

    @property
    def is_sound(self) -> Bool[Array, ""]:
        most = _most_growth(self.cov) * jnp.diagonal(self.cov)
        return jnp.all(mean_squares(self.errors) <= most)


def _most_growth(like: Array) -> float:
    """How many times eps an error may be: as many as leave half the digits."""
    return float(jnp.finfo(like.dtype).eps) ** -0.5


def _inverse_root(cov: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """C⁻¹, for C Cᵀ = cov. A product with it is several times as fast as a solve."""

    def invert(root: Array) -> Array:
        eye = jnp.eye(len(root), dtype=root.dtype)
        return jax.lax.linalg.triangular_solve(root, eye, left_side=True, lower=True)

    return path_by_path(invert)(cholesky(cov))


def conditioned(spread: Spread, readings: Readings) -> tuple[Spread, Gain]:
    """The gain is NaN if the innovation's covariance is not known to half the digits."""
    seen = readings.seen
    slope = readings.seen_slope
    cross = slope @ spread.cov
    own = cross @ slope.T
    total = own + as_matrix(readings.noise, len(own))
    total = jnp.where(
        seen[:, None] & seen[None], total, jnp.eye(len(seen), dtype=own.dtype)
    )
    whitener = _inverse_root(total)
    cross = whitener @ cross
    errors = whitener @ (slope @ spread.errors)
    growth = mean_squares(errors) + whitener**2 @ jnp.diagonal(total)
    pivots = 1 / jnp.diagonal(whitener)
    logs = jnp.where(seen, jnp.log(pivots) + math.log(math.tau) / 2, 0)
    gain = Gain(
        whitener,
        cross,
        jnp.where(jnp.all(growth <= _most_growth(own)), -jnp.sum(logs), jnp.nan),
        # A little below where `digits_caution` warns.
        0.09 * jnp.sqrt(jnp.diagonal(own) + 0.01 * pivots**2),
        jnp.diagonal(total),
    )
    return Spread(spread.cov - cross.T @ cross, spread.errors - cross.T @ errors), gain


def along(function: Callable, x: Array, rows: Float[Array, "k n"]) -> Float[Array, "k m"]:
    """The function's Jacobian at x, times each row."""
    return jax.vmap(lambda v: jax.jvp(function, (x,), (v,))[1])(rows)


def _transposed(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """As a step of its own. Fused with its neighbours, it makes them four times as slow."""

    def written(x: Array) -> Array:
        return jax.lax.optimization_barrier(x.ravel()).reshape(x.shape)

    return written(written(matrix).T)


def _goes_in_reverse(function: Callable[[Array], Array], x: Array) -> bool:
    """Whether JAX can differentiate it backwards, as it cannot a `while_loop`."""
    try:
        jax.eval_shape(jax.grad(lambda x: jnp.sum(function(x))), x)
    except (ValueError, NotImplementedError):
        return False
    return True


def varies(function: Callable[[Array, Step], Any], x: Array, step: Step) -> bool:
    """Whether the function is computed from the state, the time, the row or the input."""

    def nudged(by: Array) -> Any:
        own = {
            name: getattr(step, name)
            for name in ("index", "t", "t_before", "u", "u_before")
        }
        moved = jax.tree.map(lambda value: value + by.astype(value.dtype), own)
        return function(x + by, dataclasses.replace(step, **moved))

    return depends_on(nudged, step.t)


def _compact(noise: AbstractFactor) -> Float[Array, "k *k"]:
    """A covariance as a matrix or a diagonal. It is NaN if a weight is negative."""
    noise = dataclasses.replace(
        noise, weights=jnp.where(noise.weights < 0, jnp.nan, noise.weights)
    )
    return noise.variances if isinstance(noise, Diagonal) else noise.matrix


def _if_semidefinite(cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The matrix, or NaN if it is indefinite beyond rounding."""
    info = jnp.finfo(cov.dtype)
    slack = len(cov) * info.eps * jnp.diagonal(cov) + info.tiny
    root = cholesky(cov + as_matrix(slack, len(cov)))
    return jnp.where(jnp.isnan(root[-1, -1]), jnp.nan, cov)


class Conventional(AbstractFilter):
    """`Kalman` or `ExtendedKalman` in a flat space, for a motion of one Gaussian move.

    Its states hold a matrix as `cov`, and the probes of its error as `memory`.

    Attributes:
        factored: The filter that it stands in for.
        constant_noise: That of every move, (n, n) or (n,), if it never changes.
    """

    factored: AbstractKalman
    constant_noise: Float[Array, "n *n"] | None

    def __init__(self, factored: AbstractKalman, step: Step):
        self.model = factored.model
        self.factored = factored
        noise = self.model.motion.noise
        x = self.model.prior.mean
        is_constant = not varies(
            lambda x, at: noise(x, dataclasses.replace(at, dt=at.t)), x, step
        )
        self.constant_noise = _compact(noise(x, step)) if is_constant else None

    def init(self, times: Times, key: PRNGKeyArray | None) -> State:
        state = self.factored.init(times, key)
        cov = state.cov_matrix
        assert cov is not None
        if not getattr(self.factored, "steady", False):
            # Left unread, the prior's factor is never compiled.
            cov = _if_semidefinite(symmetrise(as_matrix(self.model.prior.cov, len(cov))))
        return State(state.mean, cov, probes(jnp.diagonal(cov), 0))

    def predict(self, state: State, step: Step) -> State:
        spread = self.moved(state.mean, Spread.of(state, state.memory), step)
        mean, dropped = self.model.motion.mean_and_dropped(state.mean, step)
        return State(mean, spread.cov, spread.errors, Notes(dropped=dropped))

    def moved(self, x: Float[Array, " n"], spread: Spread, step: Step) -> Spread:
        """F P Fᵀ + Q."""
        motion = self.model.motion
        noise = self.constant_noise

        def move(x: Array) -> Array:
            return motion.mean(x, step)

        if noise is None:
            noise = _compact(motion.noise(x, step))
        cov = along(move, x, _transposed(along(move, x, spread.cov)))
        cov = cov + as_matrix(noise, len(cov))
        moved = Spread(cov, along(move, x, spread.errors.T).T)
        return moved.rounded(jnp.diagonal(cov), 2 * step.index + 1)

    def update(self, state: State, y: Float[Array, " m"], step: Step) -> State:
        readings = self.linearised(state.mean, y, step)
        before = Spread.of(state, state.memory)
        taken = Taken.nothing(state.mean)
        if readings.noise.ndim == 1 and len(y) > 2 * _BLOCK:
            after, taken = _in_blocks(
                lambda x: self.model.read(x, step), before, readings, taken
            )
            variances = jnp.full_like(y, jnp.nan)  # They would double the work.
        else:
            after, gain = conditioned(before, readings)
            taken = taken.then(readings, gain, readings.innovation)
            variances = gain.variances
        after = finished(before, after, step)
        is_sound = taken.is_sound & after.is_sound
        if can_overshoot(self.model, step):  # The filter with factors gives that warning.
            fit = Fit(readings.value, readings.slope, readings.slope)
            is_sound &= ~has_overshot(self.model, fit, state.mean, taken.shift, step)
        taken = taken._replace(is_sound=is_sound)
        return self.corrected(
            State(state.mean, after.cov, after.errors), readings, taken, variances
        )

    def linearised(self, x: Float[Array, " n"], y: Array, step: Step) -> Readings:
        sensor = self.model.additive("The Kalman update")
        value = sensor.read(x, step)
        return Readings(
            step.seen,
            sensor.residual(y, value + sensor.bias(x, step), step),
            value,
            jax.jacfwd(sensor.read)(x, step),
            _compact(sensor.noise_factor(x, step)),
        )

    def corrected(
        self,
        state: State,
        readings: Readings,
        taken: Taken,
        variances: Float[Array, " m"],
    ) -> State:
        """The state with its mean shifted, and the notes on this row."""
        is_sound = taken.is_sound & jnp.isfinite(taken.log_likelihood)
        sensor = self.model.additive("A residual")
        notes = Notes(
            readings.innovation,
            taken.nis,
            taken.log_likelihood,
            Result.NON_FINITE.when(~is_sound),
            standardised=standardised(
                sensor, readings.innovation, readings.value, variances, readings.seen
            ),
        )
        mean = self.model.space.plus(state.mean, taken.shift)
        return State(mean, state.cov, state.memory, notes)


def finished(before: Spread, after: Spread, step: Step) -> Spread:
    """Exactly symmetric, and charged with the rounding of the update."""
    symmetric = Spread(symmetrise(after.cov), after.errors)
    return symmetric.rounded(jnp.diagonal(before.cov), 2 * step.index + 2)


def _in_blocks(
    read: Callable[[Array], Array], spread: Spread, readings: Readings, taken: Taken
) -> tuple[Spread, Taken]:
    """Take in only the readings that are there, a few at a time."""
    x = taken.start
    ranks = jnp.cumsum(readings.seen, dtype=jnp.int32)

    def take(block: Array, both: tuple[Spread, Taken]) -> tuple[Spread, Taken]:
        spread, taken = both
        wanted = block * _BLOCK + jnp.arange(_BLOCK, dtype=jnp.int32)
        rows = jnp.sum(ranks[None] <= wanted[:, None], axis=1, dtype=jnp.int32)
        some = jax.tree.map(lambda whole: whole.at[rows].get(mode="clip"), readings)
        some = some._replace(seen=wanted < ranks[-1])
        if _goes_in_reverse(read, x):  # Then the whole Jacobian is never formed.
            picks = jax.nn.one_hot(rows, len(ranks), dtype=x.dtype)
            some = some._replace(slope=jax.vmap(jax.vjp(read, x)[1])(picks)[0])
        innovation = jnp.where(some.seen, some.innovation - some.slope @ taken.shift, 0)
        spread, gain = conditioned(spread, some)
        return spread, taken.then(some, gain, innovation)

    blocks = (ranks[-1] + _BLOCK - 1) // _BLOCK
    return jax.lax.fori_loop(jnp.zeros_like(blocks), blocks, take, (spread, taken))
