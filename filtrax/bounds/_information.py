"""The information bound: the posterior Cramér-Rao recursion."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks.errors import require
from .._checks.memory import check_fits
from .._checks.tracing import depends_on
from .._data.arrays import NumbersLike
from .._data.times import TimesLike
from .._driver.setup import model_and_times
from .._engine import compiled, select
from .._model.discretisation import prepare
from .._model.maps import apply
from .._model.model import Model, check_no_history
from .._model.priors import draw
from .._model.signals.gaussian import Discrete
from .._model.signals.motion import Piece
from .._model.times import Step, Times
from .._numerics.angles import mask
from .._numerics.conditioning import condition
from .._numerics.factor import AbstractFactor, Factor, factor_of
from .._numerics.jumps import JUMP, jumps_between
from .._numerics.linalg import divide, safe_sqrt, solve_unit_lower
from .._numerics.random import Stream, seed_from
from ..noise import AbstractNoise, Normal
from ._simulated import sampling

_ROWS_SEARCHED = 32


def information(
    model: Model,
    ts: TimesLike,
    *,
    key: PRNGKeyArray | None = None,
    paths: int = 4096,
    inputs: NumbersLike = None,
) -> Float[Array, "T n n"]:
    """A floor (T, n, n) under any filter's error covariance, after each reading.

    For a linear model it is the Kalman covariance for Gaussian noise of variance 1/I,
    with I the Fisher information (Chigansky, Liptser and Bobrovsky, 2001). Otherwise it
    is the recursion of Tichavský, Muravchik and Nehorai (1998), by simulation:

        P ← F̄ (P⁻¹ + E[ΔFᵀ Q⁻¹ ΔF])⁻¹ F̄ᵀ + Q,    P⁻¹ ← P⁻¹ + E[Hᵀ I H]

    where F̄ and ΔF are the mean and the scatter of the step's Jacobian. Q may be
    singular, or zero. A nonlinearity that some noise does not cover leaves the floor
    valid but low. For an angle, whose error wraps, a variance B becomes the root of
    M = B (1 - M/2)².

    Args:
        model: A model on a flat space whose noises do not depend on the state. One whose
            functions or noise density jump is refused. Misses are left out, which keeps the
            bound valid and makes it low.
        ts: The times, (T,).
        key: For the simulation. By default a fixed one.
        paths: How many paths the expectations average. A linear model needs none.
        inputs: Known inputs, (T, ...).
    """
    model, times = model_and_times(model, ts, inputs)
    check_no_history(model, "bounds.information", "bounds.optimal")
    if model.additive("bounds.information").misses_tell(model.prior.mean, times.input(0)):
        raise ValueError(
            "bounds.information would not hold, as this sensor's misses tell of the state "
            "too. Use bounds.optimal."
        )
    model.check_gaussian("bounds.information")
    model.check_flat("bounds.information", "bounds.optimal")
    model.prior.check_proper("bounds.information")
    key, paths = sampling(key, paths)
    check_fits(
        64 * paths * model.size**2,
        f"The Jacobians of {paths:,} paths",
        "Use fewer paths.",
    )
    floor, jumps, smooth = _recursion(model, times, key, paths)
    floor = require(floor, ~jumps, JUMP, ValueError)
    message = (
        "The noise's density jumps, so it has no Fisher information. Use "
        "bounds.optimal or Grid."
    )
    floor = require(floor, smooth, message, ValueError)
    message = (
        "The information bound is not finite. Check that the model and its derivatives "
        "are finite along its paths, and that the sensor has noise."
    )
    return require(floor, jnp.isfinite(floor), message)


class _Floor(NamedTuple):
    """On path p the state changes by `slopes[p]` z, and `factor` is the floor for z.

    z is the state just after the last step that had noise.
    """

    xs: Float[Array, "p n"]
    slopes: Float[Array, "p n n"]
    factor: Factor


@compiled
def _recursion(
    model: Model, times: Times, key: PRNGKeyArray, paths: int
) -> tuple[Array, Array, Array]:
    model = prepare(model, times)
    seed = seed_from(key)
    u = times.input(0)
    x = model.prior.mean
    sensor = model.sensor
    seen = jnp.ones(model.count_readings(u), bool)
    first = times.step(0, seen)
    if depends_on(
        lambda x: (
            model.signal.at(first).noise_factor(first.t, x, u),
            sensor.spread(x, first),
        ),
        x,
    ):
        raise ValueError(
            "bounds.information needs noise that does not depend on the state. Use "
            "bounds.optimal instead."
        )
    linear = model.is_linear(u)
    ids = jnp.arange(1 if linear else paths)
    noise = sensor.noise
    informed = None if isinstance(noise, Normal) else noise.fisher_information

    def row(floor: _Floor, index: Array) -> tuple[_Floor, tuple[Array, Array]]:
        step = times.step(index, seen)
        before = floor.xs

        def move(floor: _Floor, piece: Piece, j: Array | int) -> _Floor:
            def one(x: Array, path: Array) -> tuple[Array, Array, AbstractFactor]:
                mean, noise = piece(x)
                moved = mean + draw(noise, Stream(seed, path, index), j)
                slope = jax.jacfwd(lambda x: piece(x)[0])(x)
                if not (
                    model.motion.is_one_piece() or isinstance(model.signal, Discrete)
                ):
                    # Within a piece, the drift turns some of the noise in other directions.
                    turned = (slope @ noise.columns - noise.columns) / math.sqrt(12)
                    noise = noise.plus(noise.with_columns(turned))
                return moved, slope, noise

            return _predict(floor, *jax.vmap(one)(floor.xs, ids))

        def predict() -> _Floor:
            if linear:  # One step of any length is exact.
                return _predict(
                    floor,
                    floor.xs,
                    *jax.vmap(model.motion.linearised, (0, None))(floor.xs, step),
                )
            return model.motion.through_pieces(move, floor, step)

        moves = step.dt != 0
        floor = jax.lax.cond(moves, predict, lambda: floor)
        reads = moves | (not sensor.reads_increments)
        floor = jax.lax.cond(
            reads, lambda: _update(model, floor, step, informed), lambda: floor
        )
        search = (index % -(-len(times) // _ROWS_SEARCHED) == 0) | (index == 1)
        jumps = jnp.asarray(False)
        if not linear:
            jumps = jax.lax.cond(
                search, lambda: _jumps(model, before, floor.xs, step), lambda: jumps
            )
        matrix = floor.factor.with_columns(
            floor.slopes.mean(axis=0) @ floor.factor.columns
        ).matrix
        return floor, (_on_circles(matrix, model.angles), jumps)

    xs = jax.vmap(lambda i: model.draw_start(Stream(seed, i, jnp.zeros_like(i))))(ids)
    start = _Floor(xs, _identities(xs), model.prior.factor)
    floors, jumps = jax.lax.scan(row, start, jnp.arange(len(times), dtype=jnp.int32))[1]
    return (
        floors,
        jnp.any(jumps),
        jnp.asarray(True) if informed is None else _is_smooth(noise),
    )


def _identities(xs: Array) -> Array:
    return jnp.broadcast_to(
        jnp.eye(xs.shape[1], dtype=xs.dtype), (*xs.shape, xs.shape[1])
    )


def _jumps(model: Model, before: Array, after: Array, step: Step) -> Array:
    signal = model.signal.at(step)
    lands = isinstance(model.signal, Discrete)
    moving = jumps_between(
        lambda x: apply(signal.function, step.t_before, x, step.u_before),
        before,
        model.angles * lands,
    )
    function = model.sensor.at(step).function
    return moving | jumps_between(
        lambda x: apply(function, step.t, x, step.u), after, model.sensor.angles
    )


def _is_smooth(noise: AbstractNoise) -> Array:
    """E G = 0 and E z G = 1 hold for a density without a jump."""
    z, mass = noise.nodes()
    score = mass * noise.score(z)
    misses = (
        jnp.abs(jnp.sum(score * z, axis=0) - 1)
        + jnp.abs(jnp.sum(score, axis=0)) * noise.width
    )
    return jnp.all(misses < 0.02)


def _on_circles(floor: Array, angles: tuple[int, ...]) -> Array:
    """E sin e sin eᵀ ≥ C B C, with C = E cos e ≥ 1 - M/2, and M ≥ E sin² e."""
    if not angles:
        return floor
    cosines = 2 / (1 + jnp.sqrt(1 + 2 * jnp.diag(floor)))
    cosines = jnp.where(mask(angles, len(floor)), cosines, 1)
    return floor * jnp.outer(cosines, cosines)


def _with_information(
    factor: Factor, rows: Float[Array, "p k n"], precisions: Array
) -> Factor:
    """(P⁻¹ + E[rowsᵀ diag(precisions) rows])⁻¹, where either term may be singular."""
    # In the floor's own standard units, no choice of the state's units can spoil it.
    sigmas = safe_sqrt(factor.weights)
    rows = rows @ (factor.columns * sigmas[None]) * safe_sqrt(precisions)[None, :, None]
    root = Factor.nearest(jnp.einsum("pki,pkj->ij", rows, rows) / len(rows))
    spread = (root.columns * safe_sqrt(root.weights)[None]).T * divide(1.0, sigmas)[None]
    return condition(factor, spread, factor_of(jnp.ones_like(sigmas), len(sigmas))).factor


def _predict(
    floor: _Floor, xs: Array, jacobians: Array, noises: AbstractFactor
) -> _Floor:
    slopes = jacobians @ floor.slopes
    factor = floor.factor
    noise = jax.tree.map(lambda x: x[0], noises).triangular()
    if len(xs) > 1:
        noise = Factor.nearest(jax.vmap(lambda own: own.matrix)(noises).mean(axis=0))
    # Measured from one path, the scatter of a constant entry is exactly zero.
    offsets = slopes - slopes[:1]
    mean = slopes[0] + offsets.mean(axis=0)
    if len(xs) > 1:
        scatter = jax.vmap(lambda x: solve_unit_lower(noise.columns, x))(
            offsets - offsets.mean(axis=0)[None]
        )
        # Where there is no noise, the limit is taken at rounding level.
        least = (
            float(jnp.finfo(xs.dtype).eps)
            * factor.with_columns(mean @ factor.columns).variances
        )
        factor = _with_information(
            factor, scatter, divide(1.0, jnp.maximum(noise.weights, least))
        )
    renewed = _Floor(
        xs, _identities(xs), factor.with_columns(mean @ factor.columns).triangular(noise)
    )
    if len(xs) == 1:
        return renewed
    return select(jnp.any(noise.weights > 0), renewed, _Floor(xs, slopes, floor.factor))


def _update(model: Model, floor: _Floor, step: Step, informed: Array | None) -> _Floor:
    sensor = model.sensor
    (xs, slopes, factor) = floor
    noise = sensor.noise_factor(xs[0], step)
    if informed is not None:
        spread = sensor.spread(xs[0], step)
        noise = factor_of(1 / informed, len(spread)).scaled(spread)
    rows = jax.vmap(jax.jacfwd(lambda x: sensor.read(x, step)))(xs) @ slopes
    if len(xs) == 1:
        return floor._replace(
            factor=condition(factor, rows[0] @ factor.columns, noise).factor
        )
    noise = noise.triangular()
    whitened = jax.vmap(lambda h: solve_unit_lower(noise.columns, h))(rows)
    return floor._replace(factor=_with_information(factor, whitened, 1 / noise.weights))
