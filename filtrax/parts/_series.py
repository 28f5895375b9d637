"""The components of a time series (Durbin and Koopman, 2012, chapter 3).

Each adds to the series through its first state, so that a sensor such as
`Sampled([1, 1], noise, reads=["level", "season"])` reads their sum.
"""

import math
from collections.abc import Sequence
from types import ModuleType

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._checks.arguments import as_array, as_count, as_positive
from .._checks.constraints import SCALE, STANDARD
from .._checks.tracing import concrete
from .._model.names import as_names
from .._model.signals.formed import AbstractFormedDiscrete
from .._model.times import Duration, as_period
from .._numerics.blocks import from_pieces, on_host
from ._arguments import as_axes


@on_host
def _times_square(xp: ModuleType, sigma: Array, shape: np.ndarray) -> Array:
    return xp.where(shape == 0, 0, sigma**2 * shape.astype(sigma.dtype))


class AbstractComponent(AbstractFormedDiscrete):
    sigma: Float[Array, ""] = eqx.field(metadata=SCALE)

    def __init__(self, names: Sequence[str], sigma: ArrayLike, period: Duration | None):
        self.names = as_names(names)
        self.sigma = as_positive(sigma, f"{type(self).__name__}'s sigma", 0, zero=True)
        self.period = None if period is None else as_period(period)

    def _numbered(self, name: str, count: int) -> list[str]:
        (first,) = as_axes(name, self, 1)
        return [first, *(f"{first}_{i}" for i in range(1, count))]


class Trend(AbstractComponent):
    """level ← level + slope + N(0, sigma²),  slope ← slope + N(0, slope_sigma²).

    Args:
        sigma: The deviation of each step of the level.
        slope_sigma: That of the slope. Without it there is no slope, only a local level.
        names: Of the two states, or of the one. By default `level` and `slope`.
        period: How long one step takes, as in `Discrete`. By default there is one a row.
    """

    slope_sigma: Float[Array, ""] | None = eqx.field(metadata=SCALE)

    def __init__(
        self,
        sigma: ArrayLike,
        slope_sigma: ArrayLike | None = None,
        *,
        names: str | Sequence[str] | None = None,
        period: Duration | None = None,
    ):
        usual = ["level"] if slope_sigma is None else ["level", "slope"]
        super().__init__(as_axes(names or usual, self, len(usual)), sigma, period)
        self.slope_sigma = None
        if slope_sigma is not None:
            self.slope_sigma = as_positive(slope_sigma, "slope_sigma", 0, zero=True)

    @property
    def transition(self) -> Float[Array, "n n"]:  # type: ignore[override]
        return np.tri(len(self.names or ()), dtype=self.sigma.dtype).T  # type: ignore[return-value]

    @property
    def cov(self) -> Float[Array, " n"]:  # type: ignore[override]
        sigmas = [x for x in (self.sigma, self.slope_sigma) if x is not None]
        n = len(sigmas)
        return _times_square(from_pieces(sigmas, [(i,) for i in range(n)], n), np.ones(n))


class Season(AbstractComponent):
    """A pattern that repeats, and changes slowly. Its present value is the state `season`.

    By default, the last `length` values add up to N(0, sigma²). The other states,
    `season_1` and on, are the earlier values. With `harmonics`, it is a sum of waves
    instead, and the cosine and the sine of each take a step of N(0, sigma²).

    Args:
        length: How many steps the pattern lasts. With `harmonics` it need not be whole.
        sigma: The deviation of the noise in each step.
        harmonics: How many waves, up to length / 2. Each takes two states.
        name: Of the first state.
        period: How long one step takes, as in `Discrete`. By default there is one a row.
    """

    length: float = eqx.field(static=True)
    harmonics: int | None = eqx.field(static=True)

    def __init__(
        self,
        length: float,
        sigma: ArrayLike,
        *,
        harmonics: int | None = None,
        name: str = "season",
        period: Duration | None = None,
    ):
        if harmonics is None:
            count = as_count(length, "Without harmonics=, Season's length", 2) - 1
        else:
            as_positive(length, "Season's length", 0)
            harmonics = as_count(harmonics, "harmonics")
            if 2 * harmonics > length:
                raise ValueError(
                    f"A season of {length} steps has at most {int(length // 2)} harmonics; "
                    f"got {harmonics}."
                )
            # The sine of a wave that lasts two steps is zero at every step.
            count = 2 * harmonics - (2 * harmonics == length)
        super().__init__(self._numbered(name, count), sigma, period)
        self.length = float(length)
        self.harmonics = harmonics

    @property
    def _summing(self) -> np.ndarray:
        """From the waves to the state, whose first entry is the sum of the cosines."""
        matrix = np.eye(len(self.names or ()))
        matrix[0, ::2] = 1
        return matrix

    @property
    def transition(self) -> Float[Array, "n n"]:  # type: ignore[override]
        n = len(self.names or ())
        if self.harmonics is None:
            matrix = np.eye(n, k=-1)
            matrix[0] = -1
            return matrix.astype(self.sigma.dtype)  # type: ignore[return-value]
        waves = np.zeros((2 * self.harmonics, 2 * self.harmonics))
        for j in range(self.harmonics):
            angle = math.tau * (j + 1) / self.length
            turn = np.array([[0, 1], [-1, 0]]) * math.sin(angle)
            waves[2 * j : 2 * j + 2, 2 * j : 2 * j + 2] = turn + np.eye(2) * math.cos(
                angle
            )
        undoing = 2 * np.eye(n) - self._summing
        return (self._summing @ waves[:n, :n] @ undoing).astype(self.sigma.dtype)  # type: ignore[return-value]

    @property
    def cov(self) -> Float[Array, "n *n"]:  # type: ignore[override]
        if self.harmonics is None:
            return _times_square(self.sigma, np.eye(len(self.names or ()))[0])
        return _times_square(self.sigma, self._summing @ self._summing.T)


@on_host
def _companion(xp: ModuleType, ar: Array, n: int) -> Float[Array, "n n"]:
    first = xp.concatenate([ar, xp.zeros(n - len(ar), ar.dtype)])
    return xp.concatenate([first[:, None], np.eye(n, n - 1, dtype=ar.dtype)], axis=1)


@on_host
def _of_one_shock(xp: ModuleType, sigma: Array, ma: Array, n: int) -> Float[Array, "n n"]:
    rest = xp.zeros(n - 1 - len(ma), ma.dtype)
    shock = sigma * xp.concatenate([xp.ones(1, ma.dtype), ma, rest])
    return xp.outer(shock, shock)


@on_host
def _stationary(xp: ModuleType, transition: Array, cov: Array) -> Float[Array, "n n"]:
    """Σ Fᵏ Q Fᵏᵀ, with twice as many terms after each round."""
    for _ in range(40):
        cov = cov + transition @ cov @ transition.T
        transition = transition @ transition
    return (cov + cov.T) / 2


class ARMA(AbstractComponent):
    """zₖ = Σ arᵢ zₖ₋ᵢ + eₖ + Σ maⱼ eₖ₋ⱼ, with e from N(0, sigma²), in Harvey's form.

    It has n = max(p, q + 1) states. The first, `arma`, is z.

    Args:
        ar: The p coefficients of its own past. It may be empty.
        ma: The q coefficients of the earlier shocks. It may be empty.
        sigma: The deviation of each shock.
        name: Of the first state.
        period: How long one step takes, as in `Discrete`. By default there is one a row.
    """

    ar: Float[Array, " p"] = eqx.field(metadata=STANDARD)
    ma: Float[Array, " q"] = eqx.field(metadata=STANDARD)

    def __init__(
        self,
        ar: ArrayLike,
        ma: ArrayLike,
        sigma: ArrayLike,
        *,
        name: str = "arma",
        period: Duration | None = None,
    ):
        self.ar = _as_coefficients(ar, "ARMA's ar")
        self.ma = _as_coefficients(ma, "ARMA's ma")
        count = max(len(self.ar), len(self.ma) + 1)
        super().__init__(self._numbered(name, count), sigma, period)

    @property
    def transition(self) -> Float[Array, "n n"]:  # type: ignore[override]
        return _companion(self.ar, len(self.names or ()))

    @property
    def cov(self) -> Float[Array, "n n"]:  # type: ignore[override]
        return _of_one_shock(self.sigma, self.ma, len(self.names or ()))

    @property
    def steady_cov(self) -> Float[Array, "n n"]:
        """The covariance (n, n) that the state settles to, which is the usual prior."""
        known = concrete(self.transition)
        if known is not None and np.abs(np.linalg.eigvals(known)).max() > 1 - 1e-10:
            raise ValueError(
                f"With ar={self.ar}, the series is not stationary and has no steady "
                "covariance. Give the prior an infinite variance."
            )
        return _stationary(self.transition, self.cov)


def _as_coefficients(value: ArrayLike, name: str) -> Float[Array, " k"]:
    array = as_array(value, name, 1)
    return array if array.ndim else as_array([value], name, 1)
