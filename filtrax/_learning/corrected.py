"""Learn what one of a model's functions lacks."""

import math
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._checks.arguments import as_count, as_key, check_type
from .._checks.constraints import FROZEN, STANDARD
from .._checks.precision import full_precision
from .._data.arrays import NumbersLike, as_numbers
from .._data.times import TimesLike
from .._model.maps import Function, Map, apply, as_map
from .._model.model import Model
from .._model.signals.gaussian import SDE, AbstractAdditiveSignal
from .._verbs.simulate import simulate
from ..spaces import AbstractSpace

_ROWS = 400
_PATHS = 16


class _Scales(eqx.Module):
    origin: Float[Array, " features"]
    whitening: Float[Array, "features features"]
    output: Float[Array, " k"]


class Corrected(eqx.Module):
    """f(t, x, u) + A z + b + W tanh(V z + c), of shape (k,), where z is the state in
    standard units. It starts equal to f, and serves as a function in any model.

    Train it with `where=lambda f: f.model.signal.transition`, or the like: by `tune`
    where the truth is known, and by `fit` from readings alone. It never reads the clock.

    Args:
        function: f, or a matrix. Its own arrays are not trained.
        model: The model that f is for. It gives the sizes and the noise, and where the
            state goes, by a simulation.
        key: Draws the hidden layer and that simulation.
        part: Whether f is the "signal", a drift or a transition, or the "sensor".
        states: States (..., n) that cover where it goes, in place of the simulation.
        ts: The times (T,) of the simulation. By default, 400 steps.
        inputs: The inputs (T, ...), if the model takes any. The correction then sees u too.
        width: The number of hidden units. With 0 it is linear.
    """

    function: Map = eqx.field(metadata=FROZEN)
    linear: Float[Array, "k features"] = eqx.field(metadata=STANDARD)
    offset: Float[Array, " k"] = eqx.field(metadata=STANDARD)
    inner: Float[Array, "width features"] = eqx.field(metadata=STANDARD)
    thresholds: Float[Array, " width"] = eqx.field(metadata=STANDARD)
    outer: Float[Array, "k width"] = eqx.field(metadata=STANDARD)
    _scales: _Scales = eqx.field(metadata=FROZEN)
    _angles: tuple[int, ...] = eqx.field(static=True)
    _sees_inputs: bool = eqx.field(static=True)
    _lands: AbstractSpace | None  # The curved space that its value lies in, if any.

    def __init__(
        self,
        function: ArrayLike | Function,
        model: Model,
        *,
        key: PRNGKeyArray,
        part: Literal["signal", "sensor"] = "signal",
        states: NumbersLike = None,
        ts: TimesLike = None,
        inputs: NumbersLike = None,
        width: int = 16,
    ):
        check_type(model, Model, "model", "an fx.Model")
        if part not in ("signal", "sensor"):
            raise ValueError(f'part must be "signal" or "sensor"; got {part!r}.')
        if part == "signal" and not isinstance(model.signal, AbstractAdditiveSignal):
            raise ValueError(
                f"Corrected needs the one SDE or Discrete signal that f is for, and this "
                f"model has {model.signal.words}. Pass a model with that signal alone."
            )
        function = as_map(function, "function")
        width = as_count(width, "width", 0)
        is_row = part == "sensor" and not callable(function) and function.ndim == 1
        self.function = function[None] if is_row else function  # type: ignore[index]
        lands = (
            part == "signal"
            and not isinstance(model.signal, SDE)
            and model.space.angles is None
        )
        self._lands = model.space if lands else None
        self._angles = model.angles
        self._sees_inputs = inputs is not None
        drawn, hidden, shifted = jax.random.split(as_key(key), 3)
        dtype = model.prior.mean.dtype
        inputs = None if inputs is None else np.asarray(as_numbers(inputs, "inputs"))
        xs = _visited(model, states, ts, inputs, drawn).astype(dtype)
        us = None if inputs is None else inputs[np.arange(len(xs)) % len(inputs)]
        features = np.asarray(jax.vmap(self._features)(xs, us), float)
        features = features[np.isfinite(features).all(axis=1)]
        origin = features.mean(axis=0)
        output = self._output_units(model, part, xs, us)
        scales = (origin, _whitening(features - origin), output)
        self._scales = _Scales(*(jnp.asarray(x, dtype) for x in scales))
        k = len(output)
        count = len(origin)
        self.linear = jnp.zeros((k, count), dtype)
        self.offset = jnp.zeros(k, dtype)
        # The hidden units start where tanh bends, but is not yet flat.
        spread = 0.6 / math.sqrt(count)
        self.inner = spread * jax.random.normal(hidden, (width, count), dtype)
        self.thresholds = 0.6 * jax.random.normal(shifted, (width,), dtype)
        self.outer = jnp.zeros((k, width), dtype)

    def _features(self, x: Array | np.ndarray, u: Array | None) -> Array:
        parts = [x]
        if self._angles:
            # An angle enters by its sine and cosine, so that the correction is periodic.
            places = np.array(self._angles)
            parts = [jnp.delete(x, places), jnp.sin(x[places]), jnp.cos(x[places])]
        if self._sees_inputs:
            parts.append(jnp.asarray(u, x.dtype).ravel())
        return jnp.concatenate(parts)

    def _output_units(
        self, model: Model, part: str, xs: np.ndarray, us: np.ndarray | None
    ) -> np.ndarray:
        """Between the noise, which an error must reach to matter, and the function's range."""
        t = jnp.zeros((), xs.dtype)
        given = model._first_input  # noqa: SLF001
        u = given(None if us is None else jnp.asarray(us[0]))
        values = jax.vmap(lambda x, u: apply(self.function, t, x, given(u)))(xs, us)
        if self._lands is not None:
            values = jax.vmap(self._lands.minus, (0, None))(values, values[0])
        spread = np.nanstd(np.asarray(values, float), axis=0)
        if part == "sensor":
            noise = np.asarray(model.additive("Corrected").noise.finest(), float)
        else:
            factor = model.signal.noise_factor(t, model.prior.mean, u, model.dimension)
            noise = np.sqrt(factor.variances)
            if isinstance(model.signal, SDE):
                noise = noise * math.sqrt(_rate(model, u))
        if noise.size not in (1, len(spread)) or not np.isfinite(noise).all():
            noise = np.zeros_like(spread)
        between = np.sqrt(noise * np.maximum(0.01 * spread, noise))
        units = np.maximum(between, 1e-3 * spread)
        return np.where(units > 0, units, units.max() or 1)

    @full_precision
    def correction(
        self, x: Float[Array, " n"], u: Array | None = None
    ) -> Float[Array, " k"]:
        """What is added to f at the state x (n,), of shape (k,)."""
        scales = self._scales
        z = scales.whitening @ (self._features(jnp.asarray(x), u) - scales.origin)
        hidden = self.outer @ jnp.tanh(self.inner @ z + self.thresholds)
        return scales.output * (self.linear @ z + self.offset + hidden)

    def __call__(
        self, t: Array, x: Float[Array, " n"], u: Array | None
    ) -> Float[Array, " k"]:
        value = apply(self.function, t, x, u)
        # Beside inputs, the p of a model's `Past` comes as the second of a pair.
        is_pair = self._sees_inputs and isinstance(u, tuple)
        change = self.correction(x, u[0] if is_pair else u)  # type: ignore[index]
        return value + change if self._lands is None else self._lands.plus(value, change)


def _rate(model: Model, u: Array | None) -> float:
    """How fast an SDE moves near its start, or 1 if its drift does not tell."""
    x = model.prior.mean
    slope = jax.jacfwd(lambda x: apply(model.signal.function, 0 * x[0], x, u))(x)
    slope = np.asarray(slope)
    square = slope.shape[0] == slope.shape[1] and np.isfinite(slope).all()
    return (float(np.abs(np.linalg.eigvals(slope)).max()) if square else 0) or 1.0


def _visited(
    model: Model,
    states: NumbersLike,
    ts: TimesLike,
    inputs: np.ndarray | None,
    key: Array,
) -> np.ndarray:
    if states is None:
        if ts is None:
            step = 1.0
            if isinstance(model.signal, SDE):
                u = model._first_input(None if inputs is None else inputs[0])  # noqa: SLF001
                step = 0.3 / _rate(model, u)
            ts = step * np.arange(_ROWS if inputs is None else len(inputs))
        states = simulate(model, ts, key=key, paths=_PATHS, inputs=inputs, throw=False).xs
    xs = np.asarray(as_numbers(states, "states"), float)
    xs = xs[..., None] if model.size == 1 and xs.shape[-1:] != (1,) else xs
    if xs.shape[-1:] != (model.size,):
        raise ValueError(f"states must have shape (..., {model.size}); got {xs.shape}.")
    xs = xs.reshape(-1, model.size)
    finite = np.isfinite(xs).all(axis=1)
    if finite.sum() < max(2, len(xs) / 20):
        raise ValueError(
            "Too few of the states are finite to take units from. Pass states=, or shorter ts=."
        )
    return xs[finite][:: max(finite.sum() // 20_000, 1)]


def _whitening(offsets: np.ndarray) -> np.ndarray:
    """Decorrelated features train far faster. One that barely varies is not blown up."""
    spread = offsets.std(axis=0)
    spread = np.where(spread > 0, spread, 1)
    standard = offsets / spread
    values, vectors = np.linalg.eigh(standard.T @ standard / len(offsets))
    return vectors / np.sqrt(np.maximum(values, 0.05)) @ vectors.T / spread
