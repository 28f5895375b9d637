"""Counts of events."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._checks.arguments import as_array, as_positive, reshaped, takes
from .._checks.constraints import SCALE
from .._model.maps import Function, Map, apply
from .._model.sensors.likelihood import Likelihood
from .._model.shapes import output_size
from ._arguments import Names, as_axes


class Counts(Likelihood):
    """Poisson counts (m,), of mean rate · exp(function(x)), for k states x.

    Args:
        names: Of the k states.
        rate: The mean count in a row where the function is zero, () or (m,). For an
            exposure that varies, a function of (t, u).
        function: A row (k,), a matrix (m, k), or a function of (t, x, u) that returns
            (m,). By default each state is the logarithm of one count's own factor.
        detection: The chance that a row is read, as in `Sampled`.
    """

    rate: Array | Callable = eqx.field(metadata=SCALE)
    function: Map
    # These are methods here, so that each number stands in the tree only once.
    log_prob: ClassVar[Callable]  # type: ignore[misc]
    sample: ClassVar[Callable]  # type: ignore[misc]

    def __init__(
        self,
        names: Names,
        rate: ArrayLike | Callable[[Array, Array | None], ArrayLike] = 1.0,
        function: ArrayLike | Function | None = None,
        *,
        detection: ArrayLike | Function | None = None,
    ):
        if callable(rate) and not takes(rate, 2):
            raise TypeError(
                "Counts' rate must be a number or a function of (t, u). What depends on "
                "the state goes in function=, as a logarithm."
            )
        self.reads = as_axes(names, self)
        self.rate = rate if callable(rate) else as_positive(rate, "Counts' rate")
        self.detection = detection  # type: ignore[assignment]
        if function is None or callable(function):
            self.function = function or _itself
        else:
            matrix = as_array(function, "Counts' function")
            self.function = reshaped(matrix, (1, -1)) if matrix.ndim == 1 else matrix

    def _log_mean(self, t: Array, x: Array, u: Array | None) -> Float[Array, " m"]:
        rate = self.rate(t, u) if callable(self.rate) else self.rate
        return jnp.log(jnp.asarray(rate, x.dtype)) + apply(self.function, t, x, u)

    def log_prob(self, t: Array, x: Array, u: Array | None, y: Array) -> Array:  # type: ignore[no-redef]
        """Each count's log probability, (m,)."""
        log_mean = self._log_mean(t, x, u)
        events = y * jnp.where(y == 0, 0, log_mean)  # An exposure may be zero.
        return events - jnp.exp(log_mean) - jax.lax.lgamma(y + 1)

    def sample(self, t: Array, x: Array, u: Array | None, key: PRNGKeyArray) -> Array:  # type: ignore[no-redef]
        """The counts, (m,)."""
        return jax.random.poisson(key, jnp.exp(self._log_mean(t, x, u))).astype(x.dtype)

    def count_readings(self, x: Array, u: Array | None) -> int:
        m = output_size(self.function, "function of Counts", x, u)
        if not callable(self.rate) and m > 1 and self.rate.shape not in ((), (m,)):
            raise ValueError(
                f"Counts gives {m} readings, but its rate has shape {self.rate.shape}. "
                f"Give one rate for all of them, or {m}."
            )
        return super().count_readings(x, u)


def _itself(t: Array, x: Array, u: Array | None) -> Array:
    return x
