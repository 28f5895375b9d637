"""The information bound: the posterior Cramér-Rao recursion."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks.errors import require, warn
from .._checks.memory import check_fits
from .._checks.precision import compiled
from .._checks.tracing import JUMPS, applies, depends_on
from .._engine import select
from .._model.flow import Flow
from .._model.gaussian import draw
from .._model.maps import apply
from .._model.model import Model, prepare
from .._model.motion import AbstractMotion, Euler
from .._model.sensors import Continuous
from .._model.times import Step, Times
from .._numerics.conditioning import condition
from .._numerics.factor import Factor
from .._numerics.linalg import divide, solve_unit_lower
from .._numerics.random import Stream, seed_from
from .._running.setup import model_and_times
from ._simulated import sampling


def information(
    model: Model,
    ts: Any,
    *,
    key: PRNGKeyArray | None = None,
    paths: int = 4096,
    inputs: Any = None,
) -> Float[Array, "T n n"]:
    """A floor (T, n, n) under any filter's error covariance, after each reading.

    For a linear model it is the Kalman covariance for Gaussian noise of variance 1/I,
    with I the Fisher information (Chigansky, Liptser and Bobrovsky, 2001). Otherwise it
    is the recursion of Tichavský, Muravchik and Nehorai (1998), by simulation:

        P ← F̄ (P⁻¹ + E[ΔFᵀ Q⁻¹ ΔF])⁻¹ F̄ᵀ + Q,    P⁻¹ ← P⁻¹ + E[Hᵀ I H]

    where F̄ and ΔF are the mean and the scatter of the step's Jacobian. Q may be
    singular. A nonlinearity that no noise covers leaves the floor valid but low.

    Args:
        model: Any model whose process noise does not depend on the state. Its functions
            must be continuous: the bound does not hold across a jump.
        ts: The times, (T,).
        key: For the simulation. By default a fixed one.
        paths: How many paths the expectations average. A linear model needs none.
        inputs: Known inputs, (T, ...).
    """
    model, times = model_and_times(model, ts, inputs)
    key, paths = sampling(key, paths)
    size = 64 * paths * model._size**2
    check_fits(size, f"The Jacobians of {paths:,} paths", "Use fewer paths.")
    floor = _recursion(model, times, key, paths)
    if _may_jump(model, times):
        warn(
            "The model applies sign, floor or round to the state. If that makes it jump, "
            "this is no bound: use Grid or Particle as the reference."
        )
    message = (
        "The information bound is not finite. Check that the model and its derivatives "
        "are finite along its paths, and that the sensor has noise."
    )
    return require(floor, jnp.isfinite(floor), message)


@compiled
def _may_jump(model: Model, times: Times) -> bool:
    t, u = times.ts[0], times.input(0)
    functions = (model.signal._function, model.sensor.function)
    return applies(
        lambda x: [apply(f, t, x, u) for f in functions], model.prior.mean, JUMPS
    )


@compiled
def _recursion(model: Model, times: Times, key: PRNGKeyArray, paths: int) -> Array:
    model, seed = prepare(model, times), seed_from(key)
    u, x = times.input(0), model.prior.mean
    if depends_on(lambda x: model.signal._noise(times.ts[0], x, u), x):
        raise ValueError(
            "bounds.information needs process noise that does not depend on the state. "
            "Use Grid or Particle as the reference instead."
        )
    linear = model._is_linear(u)
    ids = jnp.arange(1 if linear else paths)
    seen = jnp.ones(model._readings(u), bool)

    def move(motion: AbstractMotion, carry: tuple, step: Step, j: Array | int) -> tuple:
        xs, floor = carry

        def sample(x: Array, path: Array) -> Array:
            noise = draw(motion.noise(x, step), Stream(seed, path, step.index), j)
            return motion.mean(x, step) + noise

        return xs if linear else jax.vmap(sample)(xs, ids), _predict(
            motion, xs, floor, step
        )

    def row(carry: tuple[Array, Factor], index: Array) -> tuple[tuple, Array]:
        step, motion = times.step(index, seen), model._motion
        if isinstance(motion, Flow) and not linear:
            # The recursion needs additive noise, so it takes Euler steps, and finer ones.
            def piece(carry: tuple, j: Array, count: Array) -> tuple:
                h = step.dt / count.astype(x.dtype)
                start = step.t_before + j.astype(x.dtype) * h
                part = dataclasses.replace(step, t_before=start, dt=h)
                return move(Euler(motion.signal), carry, part, j)

            moved = motion.through_pieces(piece, carry, step, finer=8)
        else:
            moved = move(motion, carry, step, 0)
        moves = step.dt != 0
        xs, floor = select(moves, moved, carry)
        if isinstance(model.sensor, Continuous):
            safe = dataclasses.replace(step, dt=jnp.where(moves, step.dt, times.period))
            floor = select(moves, _update(model, xs, floor, safe), floor)
        else:
            floor = _update(model, xs, floor, step)
        return (xs, floor), floor.matrix

    xs = jax.vmap(lambda i: model.prior._draw(Stream(seed, i, jnp.zeros_like(i))))(ids)
    return jax.lax.scan(row, (xs, Factor.of(model.prior.cov)), jnp.arange(len(times)))[1]


def _informed(floor: Factor, rows: Float[Array, "k n"], noise: Factor) -> Factor:
    """The floor after readings `rows` x with this noise."""
    return condition(floor, rows @ floor.columns, noise, exact=False).factor


def _with_information(floor: Factor, matrix: Float[Array, "n n"]) -> Factor:
    """(P⁻¹ + matrix)⁻¹, where either may be singular."""
    root = Factor.nearest(matrix)
    present = root.weights > 0
    rows = jnp.where(present[:, None], root.columns.T, 0)
    return _informed(floor, rows, Factor.of(divide(1.0, root.weights)))


def _predict(motion: AbstractMotion, xs: Array, floor: Factor, step: Step) -> Factor:
    slopes, noises = jax.vmap(lambda x: motion.linearised(x, step))(xs)
    noise = jax.tree.map(lambda x: x[0], noises).triangular()
    # Measured from one path, the scatter of a constant entry is exactly zero.
    offsets = slopes - slopes[:1]
    mean = slopes[0] + offsets.mean(axis=0)
    if len(xs) > 1:
        scatter = offsets - offsets.mean(axis=0)[None]
        scatter = jax.vmap(lambda x: solve_unit_lower(noise.columns, x))(scatter)
        # Where there is no noise, the limit is taken at rounding level.
        least = (
            float(jnp.finfo(xs.dtype).eps)
            * Factor(mean @ floor.columns, floor.weights).variances
        )
        precisions = divide(1.0, jnp.maximum(noise.weights, least))
        gram = jnp.einsum("pki,k,pkj->ij", scatter, precisions, scatter) / len(xs)
        floor = _with_information(floor, gram)
    return Factor(mean @ floor.columns, floor.weights).triangular(noise)


def _update(model: Model, xs: Array, floor: Factor, step: Step) -> Factor:
    noise, ones = model.sensor.noise, jnp.ones(step.seen.shape, xs.dtype)
    equivalent = noise._factor(ones / noise._marginal().fisher_information)
    equivalent = equivalent.scaled(model.sensor._spread(step) * ones).triangular()
    slopes = jax.vmap(jax.jacfwd(lambda x: model.read(x, step)))(xs)
    if len(xs) == 1:
        return _informed(floor, slopes[0], equivalent)
    whitened = jax.vmap(lambda h: solve_unit_lower(equivalent.columns, h))(slopes)
    gram = jnp.einsum("pki,k,pkj->ij", whitened, 1 / equivalent.weights, whitened)
    return _with_information(floor, gram / len(xs))
