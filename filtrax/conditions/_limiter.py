"""Theorem 3.1 of Chigansky, Liptser and Bobrovsky (2001)."""

import jax
import jax.numpy as jnp
import numpy as np

from .._checks.arguments import check_type
from .._model.maps import apply
from .._model.model import Model, check_no_history
from .._model.signals.gaussian import SDE
from ..limiters import AbstractLimiter, Score
from ..noise import AbstractNoise
from ..noise._measured import Measured
from ._report import Condition, Report, all_of


def limiter(model: Model, limiter: AbstractLimiter | None = None) -> Report:
    """Whether the filter with this limiter keeps the signal over an infinite horizon.

    The theorem needs a stable signal, a controllable pair (a, b), and a limiter that is
    bounded with its first two derivatives. It gives optimality for the score alone.

    Args:
        model: A linear SDE with a state (n,) and no inputs. It is examined at t = 0.
        limiter: By default the noise's score.
    """
    check_type(model, Model, "model", "an fx.Model")
    check_no_history(model, "The limiter theorem", "monte_carlo to compare limiters")
    model.count_readings(None)
    model.check_gaussian("The limiter theorem")
    if not isinstance(model.signal, SDE) or not model.is_linear(None):
        raise ValueError(
            "The limiter theorem is about a linear SDE with a linear sensor."
        )
    limiter = Score() if limiter is None else limiter
    x = model.prior.mean
    t = jnp.zeros((), model.prior.mean.dtype)
    a = np.asarray(jax.jacfwd(lambda x: apply(model.signal.function, t, x, None))(x))
    b = np.asarray(model.signal.noise_factor(t, x, None).columns)
    growth = float(np.real(np.linalg.eigvals(a)).max())
    # Kalman's test of rank, with A scaled so that its powers cannot overflow.
    unit = a / (np.abs(a).max() or 1)
    reach = np.hstack([np.linalg.matrix_power(unit, k) @ b for k in range(len(a))])
    rank = int(np.linalg.matrix_rank(reach))
    noise = Measured(model.sensor.noise)
    conditions = {
        "stable signal": Condition(growth < 0, growth, f"largest real part {growth:.3g}"),
        "controllable": Condition(rank == len(a), rank, f"rank {rank} of {len(a)}"),
        "bounded limiter": _bounded(limiter, noise),
        "smooth limiter": _smooth(limiter, noise),
    }
    keeps = all_of(c.holds for c in conditions.values())
    information = limiter.calibrate(noise).information
    share = float(jnp.min(information / noise.fisher_information))
    detail = f"extracts {share:.1%} of the Fisher information"
    conditions["is the score"] = Condition(share > 0.9999, share, detail)
    optimal = all_of([keeps, conditions["is the score"].holds])
    return Report(
        conditions, {"keeps the signal": keeps, "optimal as steps shrink": optimal}
    )


def _values(
    limiter: AbstractLimiter, noise: AbstractNoise, widths: np.ndarray
) -> np.ndarray:
    z = jnp.asarray(widths)[:, None] * jnp.atleast_1d(noise.width)[None]
    return np.asarray(limiter(z, noise), float)


def _bounded(limiter: AbstractLimiter, noise: AbstractNoise) -> Condition:
    widths = np.sinh(np.linspace(-14, 14, 2801))
    sizes = np.abs(_values(limiter, noise, widths))
    ratio = float(np.max(sizes.max(0) / sizes[np.abs(widths) < 1e3].max(0)))
    detail = f"its peak grows {ratio:.3g}-fold beyond 1,000 widths"
    return Condition(ratio < 1.1, ratio, detail)


def _smooth(limiter: AbstractLimiter, noise: AbstractNoise) -> Condition:
    """At a kink or a jump, second differences grow as the spacing shrinks."""

    def curvature(h: float) -> np.ndarray:
        values = _values(limiter, noise, np.arange(-40, 40, h))
        rounding = 8 * jnp.finfo(noise.width.dtype).eps * np.abs(values).max(0)
        return np.maximum(np.abs(np.diff(values, 2, axis=0)).max(0) - rounding, 0) / h**2

    coarse = curvature(2**-5)
    fine = curvature(2**-8)
    ratio = float(np.max(fine / np.where(coarse > 0, coarse, np.inf)))
    detail = f"its curvature changes {ratio:.2g}-fold on a grid 8 times finer"
    return Condition(ratio < 2, ratio, detail)
