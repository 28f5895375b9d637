"""A random path of an SDE over one gap, as a chain of Gaussian moves."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._numerics import ode
from ..._numerics.factor import AbstractFactor, Diagonal, Factor
from ..._numerics.linalg import divide, safe_sqrt
from .field import Field
from .motion import Vector, dropped_from

_LARGE = 512  # From this many states on, nothing of size d by d is formed.
_FEW_PROBES = 8


def piece(
    field: Field, x: Vector, j: Array, count: Array
) -> tuple[Vector, AbstractFactor, Vector | None]:
    """The Gaussian transition over piece j, and what rounding dropped from its mean.

    It is of weak order two for additive noise. The correction terms are those of Platen's
    derivative-free scheme. A large state with diagonal noise goes without them, which
    leaves the noise of order one.
    """
    step = field.step
    space = field.space
    h = step.dt / count.astype(x.dtype)
    t = step.t_before + j.astype(x.dtype) * h
    change = ode.runge_kutta_change(field, t, x, h)
    mean = x + change
    middle = (x + mean) / 2
    root = safe_sqrt(h)
    middle = middle if space.angles is not None else space.canonical(middle)
    density = field.density(t + h / 2, middle)
    if isinstance(density, Diagonal) and len(x) >= _LARGE:
        noise = Diagonal(density.scales, density.weights * h)
        return mean, noise, dropped_from(x, mean, change)
    along = jax.vmap(lambda g: field.apart(t + h / 2, middle, root * g), 1, 1)
    ahead = along(density.columns)
    behind = along(-density.columns)
    columns = density.columns + root / 4 * (ahead - behind)
    shift = space.lift(mean, h / 4 * (ahead + behind).sum(1))
    end = mean + shift
    return end, Factor(columns, density.weights * h), dropped_from(x, end, change + shift)


def count_pieces(field: Field) -> Array:
    """How many equal pieces a path needs. It is the same on every path.

    Three things are probed on points spread like the prior: the steps that the
    adaptive solver takes, the drift's fastest rate where they end, and how fast
    the diffusion changes along its own noise. So is how it changes with time.
    """
    step = field.step
    space = field.space
    spread = field.typical_spread()
    t = step.t_before
    centre = field.prior.mean
    d = len(spread)
    waves = np.cos(np.arange(1, _FEW_PROBES + 1)[:, None] * np.arange(d) ** 2)
    offsets = 2 * (
        jnp.diag(spread) if d < _LARGE else waves.astype(spread.dtype) * spread[None]
    )
    shifted = jnp.add if space.angles is not None else space.plus
    probes = jax.vmap(shifted, (None, 0))(centre, jnp.concatenate([offsets, -offsets]))
    size = space.in_entries(centre, spread)
    end = _solve(
        field, jax.vmap(field, (None, 0)), probes, lambda y: size[None] + abs(y - probes)
    )

    def rate(x: Vector) -> Array:
        direction = spread  # Four rounds of the power method, in units of the spread.
        for _ in range(4):
            direction = (
                step.dt
                * jax.jvp(lambda v: field.apart(t, x, v), (0 * spread,), (direction,))[1]
            )
        return jnp.max(divide(jnp.abs(direction), spread)) ** 0.25

    def change(x: Vector) -> tuple[Array, Array]:
        variances = field.density(t, x).variances
        later = field.density(t, shifted(x, safe_sqrt(variances * step.dt))).variances
        return (safe_sqrt(later) - safe_sqrt(variances)) ** 2, variances

    needs = 20 * jax.vmap(rate)(end.y)
    if callable(field.signal.diffusion):
        moved, variances = (jnp.mean(x, axis=0) for x in jax.vmap(change)(probes))
        needs = jnp.concatenate(
            [needs, 200 * divide(moved, variances), _over_time(field)[None]]
        )
    # Rounding must not tip a whole number one way in float32 and the other in float64.
    needed = jnp.ceil(jnp.nanmax(needs, initial=1) * (1 - 1e-4))
    needed = jnp.minimum(needed, 2 * ode.MAX_SUBSTEPS).astype(jnp.int32)
    return jnp.maximum(3 * end.steps - 2, needed)


def _solve(field: Field, rate: Callable, y: Any, scales: Callable) -> ode.Crossing:
    """With the tolerance of float32 in both precisions, so that both draw one path."""
    step = field.step
    tolerance = field.signal.tolerance or 1e-5
    eps = float(np.finfo(np.float32).eps)
    return ode.adaptive_steps(rate, step.t_before, y, step.dt, scales, tolerance, eps)


def _over_time(field: Field) -> Array:
    """Enough pieces for the midpoint rule to get the noise's variance to about 0.1%."""
    step = field.step

    def variances(t: Array, _: Any = None) -> Array:
        return field.density(t, field.prior.mean).variances

    midpoint = step.dt * variances(step.t_before + step.dt / 2)
    end = _solve(field, variances, jnp.zeros_like(midpoint), lambda y: y)
    error = jnp.max(divide(jnp.abs(midpoint - end.y), end.y))
    return jnp.maximum(jnp.sqrt(1e3 * error), 3 * end.steps.astype(error.dtype) - 2)
