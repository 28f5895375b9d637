"""Differential Riccati equations, by diffrax."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.linalg import safe_sqrt


def integrate(
    rate: Callable[[Array, Array], Array],
    start: Float[Array, "*shape"],
    ts: Float[Array, " T"],
) -> Float[Array, "T *shape"]:
    """Solve P' = rate(t, P) at the given times. The result is NaN if that fails.

    A start of two or more axes is taken for covariances (..., n, n).
    """
    import diffrax

    if len(ts) == 1:
        return start[None]
    tolerance = 1e-10 if start.dtype == jnp.float64 else 1e-6
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, p, _: rate(jnp.asarray(t, ts.dtype), p)),
        diffrax.Tsit5(),
        ts[0],
        ts[-1],
        None,
        start,
        saveat=diffrax.SaveAt(ts=ts),
        # Stepping to every time sees whatever varies as fast as the user's own grid.
        stepsize_controller=diffrax.ClipStepSizeController(
            diffrax.PIDController(rtol=tolerance, atol=1e-24, norm=_size), step_ts=ts
        ),
        max_steps=2**16 + 16 * len(ts),
        throw=False,
    )
    assert solution.ys is not None
    succeeded = solution.result == diffrax.RESULTS.successful
    return jnp.where(succeeded, solution.ys, jnp.nan)


def _size(errors: Array) -> Array:
    """Of relative errors. A covariance that stays near zero has no digits to keep."""
    if errors.ndim >= 2:
        errors = jnp.diagonal(errors, axis1=-2, axis2=-1)
    return safe_sqrt(jnp.mean(errors**2))
