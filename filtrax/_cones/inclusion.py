"""Riccati equations that bound a vector filter's error, given only limits on the Jacobians.

Let ∂f/∂x lie within A ± D and ∂h/∂x within C ± E. By the mean value theorem, the error e
of dx̂ = f dt + K (dy - h dt) obeys a linear equation whose matrices wander within those
limits: a linear differential inclusion. Each uncertain entry adds a cross term to the
rate of E[e eᵀ], which 2 x y ≤ w x² + y² / w bounds for any weight w > 0. With s the
square roots of P's diagonal, and weights a (n,) and b (m,), E[e eᵀ] ≤ P, where

    P' = F P + P Fᵀ + (aᵀ D s + bᵀ E s) P + Q + diag(D s / a) + K R̃ Kᵀ,
    F = A - K C,    R̃ = R + diag(E s / b).

The gain K = P Cᵀ R̃⁻¹ makes P least. The weights aᵢ² = (P⁻¹)ᵢᵢ / n and bₖ² = Kₖᵀ P⁻¹ Kₖ / n
make det P grow least. For one state this is Saydy and Blankenship's (1987) upper bound.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._model.model import Model
from .._numerics.discretise import discretise
from .._numerics.factor import Factor
from .._numerics.linalg import (
    as_matrix,
    divide,
    matmul,
    matvec,
    safe_sqrt,
    solve_unit_lower,
    symmetrise,
)
from .cone import Cone, Limit, arrays_at, fitted

Square = Float[Array, "n n"]
Gain = Float[Array, "n m"]
_ROUNDS = 8  # Of the search for the weights of correlated readings.


class Inclusion(eqx.Module):
    """A model and its cone at one time."""

    drift: Square  # A
    drift_radius: Square  # D
    sensor: Float[Array, "m n"]  # C
    sensor_radius: Float[Array, "m n"]  # E
    process: Square  # Q
    noise: Float[Array, "m m"]  # R
    state_factors: Float[Array, " n"]
    reading_factors: Float[Array, " m"]
    is_independent: bool = eqx.field(static=True)  # Whether R is diagonal.

    def __init__(
        self,
        model: Model,
        cone: Cone,
        t: Array,
        process: Square,
        noise: Float[Array, "m m"],
    ):
        n = len(process)
        m = len(noise)
        low, high = matrices_at(cone, t, n, m)
        self.drift, self.sensor = jnp.vsplit((low + high) / 2, np.array([n]))
        self.drift_radius, self.sensor_radius = jnp.vsplit(
            (high - low) / 2, np.array([n])
        )
        self.process = process
        self.noise = noise
        self.state_factors, self.reading_factors = _factors_at(cone.factors, t, n, m)
        self.is_independent = model.sensor.noise.is_independent

    def best_gain(
        self, p: Square, dt: Array | float = 0, seen: Bool[Array, " m"] | bool = True
    ) -> tuple[Gain, Float[Array, " m"]]:
        """K and the weights b, for readings that are averaged over dt."""
        cross = matmul(self.sensor, p)
        signal = matmul(cross, self.sensor.T)
        noise = self.noise + signal * dt
        variances = jnp.diag(noise)
        doubt = matvec(self.sensor_radius, _deviations(p))

        def precision(b: Array, is_trusted: Array | bool = False) -> Array:
            # R̃⁻¹, written so that b = 0 leaves a reading out without dividing by it.
            share = divide(b * variances, b * variances + doubt)
            share = jnp.where((doubt == 0) | is_trusted, 1, share)
            share = jnp.where(seen, share, 0)
            kept = jnp.outer(safe_sqrt(share), safe_sqrt(share))
            inner = jnp.where(jnp.eye(len(b), dtype=bool), noise, kept * noise)
            return kept * inverse(inner)

        def weights(own: Array) -> Array:
            """Each reading's b, from its row of R̃⁻¹ as that is without its own doubt."""
            squares = jnp.sum(matmul(own, signal) * own, axis=1)
            alone = self.reading_factors * safe_sqrt(squares / len(p))
            return jnp.maximum(alone - doubt * jnp.diag(own), 0)

        def refined(count: Array, b: Array) -> Array:
            is_next = jnp.arange(len(b)) == count % len(b)
            return jnp.where(is_next, weights(precision(b, is_next)), b)

        # K and b depend on each other. That has a closed form for one reading while the
        # others are held, so correlated readings take turns.
        b = weights(as_matrix(1 / variances, len(noise)))
        if not self.is_independent:
            b = jax.lax.fori_loop(0, _ROUNDS * len(b), refined, b)
        return matmul(cross.T, precision(b)), jnp.where(seen, b, 0)

    def best_rate(self, p: Square) -> Square:
        """P' under the best gain."""
        return self._rate(p, *self.best_gain(p), self.drift_radius)

    def rate(self, p: Square, gain: Gain, radius: Gain) -> Square:
        """P' under any gain within `gain` ± `radius`, which may follow the path."""
        n = len(p)
        precision = _regular_inverse(p)
        lengths = safe_sqrt(jnp.sum(gain * matmul(precision, gain), axis=0) / n)
        # What is unknown of the gain acts on the error as an uncertain drift would.
        steepest = jnp.abs(self.sensor) + self.sensor_radius
        drift_radius = self.drift_radius + matmul(radius, steepest)
        rate = self._rate(p, gain, self.reading_factors * lengths, drift_radius)
        # It also lets in noise, which is split from the known part's in the same way.
        known = matmul(matmul(gain, self.noise), gain.T)
        size = safe_sqrt(jnp.sum(precision * known) / n)
        a = self._state_weights(p)
        unknown = matvec(radius, _deviations(self.noise))
        total = jnp.sum(a * unknown)
        return rate + divide(total, size) * known + (total + size) * jnp.diag(unknown / a)

    def _rate(self, p: Square, gain: Gain, b: Array, drift_radius: Square) -> Square:
        s = _deviations(p)
        a = self._state_weights(p)
        wander = matvec(drift_radius, s)
        doubt = matvec(self.sensor_radius, s)
        growth = jnp.sum(a * wander) + jnp.sum(b * doubt)
        noise = self.noise + jnp.diag(divide(doubt, b))
        closed = self.drift - matmul(gain, self.sensor)
        moved = 2 * matmul(closed, p) + matmul(matmul(gain, noise), gain.T)
        return symmetrise(moved + growth * p + self.process) + jnp.diag(wander / a)

    def _state_weights(self, p: Square) -> Float[Array, " n"]:
        return self.state_factors * jnp.sqrt(jnp.diag(_regular_inverse(p)) / len(p))

    def predicted(self, p: Square, dt: Array) -> Square:
        """P after a step without readings, by the same inequality over a whole step."""
        transition, _, noise = discretise(self.drift, self.process, dt)
        moved = matmul(matmul(transition, p), transition.T)
        ahead = moved + noise.matrix
        a = self._state_weights(ahead)
        wander = dt * matvec(self.drift_radius, _deviations(ahead))
        widened = moved + as_matrix(wander / a, len(p))
        return symmetrise((1 + jnp.sum(a * wander)) * widened + noise.matrix)

    def updated(
        self, p: Square, dt: Array, seen: Bool[Array, " m"]
    ) -> tuple[Gain, Square]:
        """The gain for a step's readings, and P after them."""
        gain, b = self.best_gain(p, dt, seen)
        doubt = matvec(self.sensor_radius, _deviations(p))
        growth = 1 + dt * jnp.sum(b * doubt)
        noise = self.noise + growth * as_matrix(divide(doubt, b), len(b))
        return gain, joseph(growth * p, gain, self.sensor, noise, dt)

    def lower_rate(self, p: Square) -> Square:
        """The rate of a matrix that no filter's E[e eᵀ] is below, if `has_lower_bound`.

        By Van Trees' inequality, the error is at least the inverse of the information in
        the whole path. Along a shift δ that is ∫ |δ' - F δ|² / Q + |H δ|² / R, averaged
        over the true Jacobians F and H. Splitting each square into its known and unknown
        parts bounds it by the information of a linear model, whose Riccati equation this is.
        """
        s = _deviations(p)

        def unknown(radius: Array, precision: Array, size: Array) -> tuple[Array, Array]:
            """The factor on the known part's information, and what the rest may add."""
            slopes = matvec(radius.T, _deviations(precision))
            total = jnp.sum(slopes * s)
            return 1 + divide(total, size), (total + size) * divide(slopes, s)

        precision = inverse(self.noise)
        known = matmul(matmul(self.sensor.T, precision), self.sensor)
        size = safe_sqrt(jnp.sum(known * p))
        sharper, of_sensor = unknown(self.sensor_radius, precision, size)
        radius = jnp.where(self.has_lower_bound, self.drift_radius, 0)
        size = safe_sqrt(jnp.sum(_regular_inverse(p) * self.process))
        calmer, of_drift = unknown(radius, _regular_inverse(self.process), size)
        information = sharper * known + jnp.diag(of_sensor + of_drift)
        moved = 2 * matmul(self.drift, p) - matmul(matmul(p, information), p)
        return symmetrise(moved + self.process / calmer)

    @property
    def has_lower_bound(self) -> Bool[Array, ""]:
        """Whether each state whose drift is uncertain has some noise of its own."""
        variances = jnp.diag(self.process)
        shared = variances * jnp.diag(_regular_inverse(self.process))
        is_noisy = (variances > 0) & (shared * _ridge(shared) < 1e-3)
        return jnp.all(is_noisy | jnp.all(self.drift_radius == 0, axis=1))


def matrices_at(cone: Cone, t: Array, n: int, m: int) -> Float[Array, "2 n+m n"]:
    """The low and the high limits, with the drift's rows above the sensor's."""
    drift = [fitted(x, (n, n), "The cone's drift") for x in arrays_at(cone.drift, t)]
    sensor = [fitted(x, (m, n), "The cone's sensor") for x in arrays_at(cone.sensor, t)]
    return jnp.concatenate([jnp.stack(drift), jnp.stack(sensor)], axis=1)


def _factors_at(
    factors: tuple[Limit, Limit] | None, t: Array, n: int, m: int
) -> list[Array]:
    given = jnp.ones(2, t.dtype) if factors is None else arrays_at(factors, t)
    found = []
    for value, size in zip(given, (n, m), strict=True):
        value = value if value.ndim == 0 else fitted(value, (size,), "A cone's factor")
        # A weight that is not positive would make the bound false, so it must fail.
        found.append(jnp.where(value > 0, value, jnp.full(size, jnp.nan, t.dtype)))
    return found


def reading_density(model: Model, scale: Float[Array, " m"]) -> Float[Array, "m m"]:
    """R, given the value of the sensor's `scale`."""
    noise = model.sensor.noise
    return noise.cov_factor(noise.variance * jnp.ones_like(scale)).scaled(scale).matrix


def inclusion_at(model: Model, cone: Cone, t: Array, u: Array | None) -> Inclusion:
    x = model.prior.mean
    scale = model.sensor.scale_at(t, x, u) * jnp.ones(model.count_readings(u), x.dtype)
    process = model.signal.noise_factor(t, x, u).matrix
    return Inclusion(model, cone, t, process, reading_density(model, scale))


def joseph(p: Square, gain: Gain, sensor: Array, noise: Array, dt: Array) -> Square:
    """P after the gain has acted for dt, in a form that cannot lose definiteness."""
    left = jnp.eye(len(p), dtype=p.dtype) - dt * matmul(gain, sensor)
    let_in = dt * matmul(matmul(gain, noise), gain.T)
    return symmetrise(matmul(matmul(left, p), left.T) + let_in)


def inverse(cov: Square) -> Square:
    """Of a positive definite matrix."""
    factor = Factor.of(cov)
    root = solve_unit_lower(factor.columns, jnp.eye(len(cov), dtype=cov.dtype))
    return matmul(root.T, root / factor.weights[:, None])


def _regular_inverse(p: Square) -> Square:
    """Of a matrix that may be singular. It only sets weights, so it need not be exact."""
    variances = jnp.diag(p)
    ridge = jnp.where(variances > 0, _ridge(p) * variances, 1)
    return inverse(p + as_matrix(ridge, len(p)))


def _ridge(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps) ** 0.75


def _deviations(cov: Square) -> Float[Array, " n"]:
    return safe_sqrt(jnp.diag(cov))
