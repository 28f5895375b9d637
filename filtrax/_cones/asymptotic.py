"""Systems that become linear as time passes (Saydy and Blankenship, 1987, section 3)."""

# A cone holds methods, which pickle with their annotations. On JAX 0.10.0, `Array` cannot.
from __future__ import annotations

from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._checks.arguments import as_array, as_positive, check_type
from .._model.maps import Map
from .._model.model import Model
from .._model.priors import Gaussian
from .._model.sensors.additive import Continuous
from .._model.signals.gaussian import SDE
from ..noise import Normal
from .cone import Cone, Limit, Limits, as_limits, limits_at


class Term(eqx.Module):
    """One fading nonlinearity λ(t) f(x).

    Args:
        weight: λ, a function of t that returns shape () and tends to zero.
        function: f, a function of x, applied entry by entry.
        slopes: (low, high), the limits of f', each a number or a function of t.
    """

    weight: Callable[[Array], Array]
    function: Callable[[Array], Array]
    slopes: tuple[Limit, Limit]

    def __init__(self, weight: Callable, function: Callable, slopes: Limits):
        check_type(weight, Callable, "A term's weight", "a function of t")
        check_type(function, Callable, "A term's function", "a function of x")
        self.weight = weight
        self.function = function
        self.slopes = as_limits(slopes, "A term's slopes")


class _Sum(eqx.Module):
    """slope x + Σ λ(t) f(x)."""

    slope: Array
    terms: tuple[Term, ...]

    def __call__(self, t: Array, x: Array, u: Array | None) -> Array:
        return self.slope * x + sum(f.weight(t) * f.function(x) for f in self.terms)

    def _limit(self, t: Array, pick: Callable) -> Array:
        # A weight may be negative, which swaps the ends of its term's range.
        ends = (f.weight(t) * jnp.stack(limits_at(f.slopes, t)) for f in self.terms)
        return self.slope + sum(map(pick, ends))

    def low(self, t: Array) -> Array:
        return self._limit(t, jnp.min)

    def high(self, t: Array) -> Array:
        return self._limit(t, jnp.max)


class AsymptoticallyLinear(eqx.Module):
    """dx = (a x + Σ λᵢ(t) fᵢ(x)) dt + σ dw and dy = (c x + Σ νⱼ(t) kⱼ(x)) dt + ρ dv.

    The state and the reading have shape (1,). `Kalman(system.limit)` is the paper's
    limiting filter, and `steady=True` its steady form.

    Args:
        a: The drift's limiting slope.
        c: The sensor's limiting slope.
        diffusion: σ.
        noise: ρ.
        prior: The state at the first time.
        drift_terms: The terms λᵢ fᵢ.
        sensor_terms: The terms νⱼ kⱼ.
    """

    a: Array
    c: Array
    diffusion: Array
    noise: Array
    prior: Gaussian
    drift_terms: tuple[Term, ...]
    sensor_terms: tuple[Term, ...]

    def __init__(
        self,
        a: ArrayLike,
        c: ArrayLike,
        diffusion: ArrayLike,
        noise: ArrayLike,
        prior: Gaussian,
        drift_terms: Sequence[Term] = (),
        sensor_terms: Sequence[Term] = (),
    ):
        self.a = as_array(a, "a", 0)
        self.c = as_array(c, "c", 0)
        self.diffusion = as_array(diffusion, "diffusion", 0)
        self.noise = as_positive(noise, "noise", 0)
        self.prior = prior
        self.drift_terms = tuple(drift_terms)
        self.sensor_terms = tuple(sensor_terms)
        for term in self.drift_terms + self.sensor_terms:
            check_type(term, Term, "Each term", "an fx.Term")

    @property
    def _sums(self) -> tuple[_Sum, _Sum]:
        return _Sum(self.a, self.drift_terms), _Sum(self.c, self.sensor_terms)

    def _model(self, drift: Map, sensor: Map) -> Model:
        signal = SDE(drift, self.diffusion)
        return Model(signal, Continuous(sensor, Normal(self.noise)), self.prior)

    @property
    def model(self) -> Model:
        """The nonlinear model."""
        return self._model(*self._sums)

    @property
    def limit(self) -> Model:
        """The linear model that remains once the terms have faded."""
        return self._model(self.a, self.c)

    @property
    def cone(self) -> Cone:
        """The cone that follows from the terms' own: equations (49) to (53)."""
        drift, sensor = self._sums
        return Cone((drift.low, drift.high), (sensor.low, sensor.high))

    @property
    def steady_mse(self) -> Array:
        """r∞ = (ρ²/c²) (a + sqrt(a² + σ² c²/ρ²)), of shape ()."""
        precision = (self.c / self.noise) ** 2
        return (self.a + jnp.sqrt(self.a**2 + self.diffusion**2 * precision)) / precision
