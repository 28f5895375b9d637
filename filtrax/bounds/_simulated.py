"""Bounds for scalar models whose coefficients are expectations over the signal."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks.arguments import as_count, as_key, check_type
from .._checks.errors import require
from .._checks.precision import cast
from .._cones.asymptotic import AsymptoticallyLinear
from .._cones.scalar import densities, jumps_in, slope
from .._data.arrays import NumbersLike
from .._data.times import TimesLike
from .._driver.paths import Simulator
from .._engine import compiled
from .._model.discretisation import prepare
from .._model.model import Model
from .._model.times import Times
from .._numerics.jumps import JUMP
from .._numerics.linalg import divide
from .._numerics.random import seed_from
from ._equations import checked, scalar_problem, solve


def _expectations(
    function: Callable[[Array, Array, Any], Array],
    model: Model,
    times: Times,
    key: PRNGKeyArray,
    paths: int,
) -> Float[Array, "T k"]:
    """function(t, the paths' states, u) at each time."""
    simulator = Simulator(prepare(model, times), seed_from(key))
    ids = jnp.arange(paths, dtype=jnp.uint32)

    def row(xs: Array, index: Array) -> tuple[Array, Array]:
        step = times.step(index, jnp.ones(1, bool))
        xs = jax.vmap(lambda x, path: simulator.move(x, None, path, step).x)(xs, ids)
        return xs, function(step.t, xs[:, 0], step.u)

    return jax.lax.scan(row, jax.vmap(simulator.first)(ids).x, jnp.arange(len(times)))[1]


def bobrovsky_zakai(
    model: Model,
    ts: TimesLike,
    *,
    key: PRNGKeyArray | None = None,
    paths: int = 16_384,
    inputs: NumbersLike = None,
) -> Float[Array, " T"]:
    """Bobrovsky and Zakai's lower bound on the MSE, (T,), tighter than the cone's:

        L' = σ² + 2 E[f_x] L - (E[h_x²] / ρ² + var(f_x) / σ²) L²

    Args:
        model: A scalar SDE with a `Continuous` sensor and Normal noise.
        ts: The times, (T,), fine enough to follow the expectations.
        key: For the simulation. By default a fixed one.
        paths: How many paths the expectations average.
        inputs: Known inputs, (T, ...).
    """
    model, times = scalar_problem(model, ts, inputs, "bounds.bobrovsky_zakai")
    bound, jumps = _bobrovsky_zakai(model, times, *sampling(key, paths))
    return checked(require(bound, ~jumps, JUMP, ValueError))


def sampling(key: PRNGKeyArray | None, paths: int) -> tuple[PRNGKeyArray, int]:
    return jax.random.key(0) if key is None else as_key(key), as_count(paths, "paths", 2)


@compiled
def _bobrovsky_zakai(
    model: Model, times: Times, key: PRNGKeyArray, paths: int
) -> tuple[Array, Array]:
    def moments(t: Array, xs: Array, u: Array | None) -> Array:
        f_x, h_x = (
            jax.vmap(lambda x, f=f: slope(f, t, x, u))(xs)
            for f in (model.signal.function, model.sensor.function)
        )
        return jnp.stack(
            [f_x.mean(), jnp.var(f_x - f_x[0]), jnp.mean(h_x**2), xs.min(), xs.max()]
        )

    table = _expectations(moments, model, times, key, paths)

    def rate(t: Array, p: Array, sigma2: Array, rho2: Array, row: Array) -> Array:
        mean, variance, sensitivity = row
        spread = divide(variance, sigma2)
        return sigma2 + 2 * mean * p - (sensitivity / rho2 + spread) * p**2

    # A slope that varies where there is no noise leaves nothing of the bound.
    noiseless = jax.vmap(lambda k: densities(model, times.ts[k], times.input(k))[0] == 0)(
        jnp.arange(len(times))
    )
    void = jnp.cumsum(noiseless & (table[:, 1] > 0) & (times.dts > 0)) > 0
    return jnp.where(void, 0, solve(rate, model, times, table=table[:, :3])), jumps_in(
        model, times, table[:, 3].min(), table[:, 4].max()
    )


def limiting_kalman(
    system: AsymptoticallyLinear,
    ts: TimesLike,
    *,
    steady: bool = False,
    key: PRNGKeyArray | None = None,
    paths: int = 16_384,
) -> Float[Array, " T"]:
    """An upper bound q, (T,), on the MSE of `Kalman(system.limit)` on the real system.

    It is equation (66) of Saydy and Blankenship (1987), with that filter's gain K:

        q' = σ² + ρ² K² + 2 (a - c K) q + Σ |λ| (q + E f²) + |K| Σ |ν| (q + E k²)

    Args:
        system: The system.
        ts: The times, (T,).
        steady: Bound the steady filter, whose gain is constant.
        key: For the simulation. By default a fixed one.
        paths: How many paths the expectations average.
    """
    check_type(system, AsymptoticallyLinear, "system", "an fx.AsymptoticallyLinear")
    _, times = scalar_problem(system.model, ts, None, "bounds.limiting_kalman")
    system = cast(system, times.ts.dtype)
    return checked(_limiting_kalman(system, times, steady, *sampling(key, paths)))


@compiled
def _limiting_kalman(
    system: AsymptoticallyLinear, times: Times, steady: bool, key: Array, paths: int
) -> Array:
    terms = system.drift_terms + system.sensor_terms

    def squares(t: Array, xs: Array, u: None) -> Array:
        return jnp.asarray([jnp.mean(term.function(xs) ** 2) for term in terms], t.dtype)

    table = _expectations(squares, system.model, times, key, paths)

    def rate(t: Array, p: Array, sigma2: Array, rho2: Array, row: Array) -> Array:
        (q, r) = p
        a = system.a
        c = system.c
        gain = c * (system.steady_mse if steady else r) / rho2
        leaks = [abs(f.weight(t)) * (q + e) for f, e in zip(terms, row, strict=True)]
        split = len(system.drift_terms)
        leak = sum(leaks[:split]) + abs(gain) * sum(leaks[split:])
        bound = sigma2 + rho2 * gain**2 + 2 * (a - c * gain) * q + leak
        return jnp.stack([bound, sigma2 + 2 * a * r - (c * r) ** 2 / rho2])

    return solve(rate, system.model, times, (2,), table)[:, 0]
