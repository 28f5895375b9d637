"""The unstable manifold of the filter's Hamiltonian, on which λ = ∂S/∂x.

Characteristics shot outwards from the origin bunch up along the fastest mode. So the
one that ends at a wanted x is found instead, by Newton's method on many short shots.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._filters.sdre.filter import StateDependentRiccati, precision_times
from .._model.maps import apply
from .._numerics.ode import fixed_steps

_SHOTS = 96
_NEWTON_STEPS = 3


class ManifoldPoint(NamedTuple):
    value: Array  # S
    gradient: Float[Array, " n"]  # λ
    rate: Array  # dS/dt along the unforced filter
    smooth: Array  # Whether Newton's method converged and met no fold.


class Manifold(eqx.Module):
    filter: StateDependentRiccati
    v: Float[Array, "n n"]  # V(0)
    durations: Float[Array, " shots"]

    def __init__(self, filter: StateDependentRiccati):
        self.filter = filter
        zero = jnp.zeros_like(filter.model.prior.mean)
        self.v = filter.solution(zero)
        linear = jax.jacfwd(lambda z: self._flow(z)[:-1])(jnp.concatenate([zero, zero]))
        rates = jnp.linalg.eigvals(linear)
        # Long enough for the slowest mode to shrink 3,000-fold; shortest near the end.
        horizon = 8 / jnp.min(jnp.abs(rates.real))
        shares = jnp.linspace(2, 0.25, _SHOTS, dtype=zero.dtype)
        self.durations = horizon * shares / shares.sum()

    def _parts(self, x: Array) -> tuple[Array, Array, Array]:
        """f, G Gᵀ and hᵀ R⁻¹ h."""
        model = self.filter.model
        t = jnp.zeros((), x.dtype)
        h = apply(model.sensor.function, t, x, None)
        cost = h @ precision_times(model, t, None, h[:, None])[:, 0]
        drift = apply(model.signal.function, t, x, None)
        return drift, model.signal.noise_factor(t, x, None).matrix, cost

    def _flow(self, z: Array) -> Array:
        """The rates of (x, λ, S) under λᵀ f + ½ λᵀ G Gᵀ λ - ½ hᵀ R⁻¹ h."""

        def hamiltonian(x: Array, costate: Array) -> Array:
            drift, density, cost = self._parts(x)
            return costate @ (drift + density @ costate / 2) - cost / 2

        x, costate = jnp.split(z, 2)
        by_x, by_costate = jax.grad(hamiltonian, (0, 1))(x, costate)
        return jnp.concatenate([by_costate, -by_x, (costate @ by_costate)[None]])

    def _shoot(self, z: Array, duration: Array) -> Array:
        start = jnp.append(z, jnp.zeros_like(duration))
        return fixed_steps(
            lambda _, y: self._flow(y[:-1]), 0 * duration, start, duration, 2
        )

    def _newton(self, zs: Array, target: Array) -> tuple[Array, Array]:
        """Better starts (shots + 1, 2n), by a Riccati sweep; and whether there is no fold."""
        n = len(target)
        ends = jax.vmap(self._shoot)(zs[:-1], self.durations)[:, :-1]
        slopes = jax.vmap(jax.jacfwd(self._shoot))(zs[:-1], self.durations)[:, :-1]
        offsets = ends - jnp.einsum("kij,kj->ki", slopes, zs[:-1])

        def outwards(plane: tuple[Array, Array], shot: tuple[Array, Array]) -> tuple:
            # On the plane λ = M x + p, the shot ends at a x + b.
            m, p = plane
            slope, offset = shot
            a = slope[:, :n] + slope[:, n:] @ m
            b = slope[:, n:] @ p + offset
            inverse = jnp.linalg.inv(a[:n])
            following = a[n:] @ inverse
            record = (m, p, inverse, b[:n], jnp.linalg.det(a[:n]))
            return (following, b[n:] - following @ b[:n]), record

        def inwards(x: Array, record: tuple[Array, ...]) -> tuple[Array, Array]:
            m, p, inverse, shift = record
            x = inverse @ (x - shift)
            return x, jnp.concatenate([x, m @ x + p])

        tangent = (jnp.linalg.inv(self.v), jnp.zeros_like(target))
        (m, p), (*records, volumes) = jax.lax.scan(outwards, tangent, (slopes, offsets))
        starts = jax.lax.scan(inwards, target, tuple(records), reverse=True)[1]
        last = jnp.concatenate([target, m @ target + p])
        return jnp.concatenate([starts, last[None]]), jnp.all(volumes > 0)

    def along(self, end: Float[Array, " n"], stops: int) -> ManifoldPoint:
        """The manifold above `stops` evenly spaced points, from the origin out to `end`."""
        n = len(end)
        model = self.filter.model
        t = jnp.zeros((), end.dtype)

        def stop(
            carry: tuple[Array, Array, Array], share: Array
        ) -> tuple[tuple, ManifoldPoint]:
            before, last, v = carry
            x = share * end

            def improve(zs: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
                better, unfolded = self._newton(zs, x)
                moved = jnp.max(jnp.abs(better - zs)[:, n:])
                change = moved / jnp.max(jnp.abs(better)[:, n:])
                return better, (change, unfolded)

            # The first guess continues the line through the last two stops.
            zs, (changes, unfolded) = jax.lax.scan(
                improve, 2 * last - before, length=_NEWTON_STEPS
            )
            # S is quadratic where the first shot starts, and each shot adds to it.
            gains = jax.vmap(self._shoot)(zs[:-1], self.durations)[:, -1]
            value = zs[0, :n] @ zs[0, n:] / 2 + jnp.sum(gains)
            gain, v = self.filter.gain_rule.solve(model, t, x, None, v)
            velocity = self._parts(x)[0] - gain @ apply(model.sensor.function, t, x, None)
            costate = zs[-1, n:]
            rate = costate @ velocity
            is_smooth = unfolded[-1] & (changes[-1] < 1e-2)
            return (last, zs, v), ManifoldPoint(value, costate, rate, is_smooth)

        rest = jnp.zeros((_SHOTS + 1, 2 * n), end.dtype)
        shares = jnp.arange(1, stops + 1, dtype=end.dtype) / stops
        return jax.lax.scan(stop, (rest, rest, self.v), shares)[1]
