"""How the state is read."""

import abc
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._runtime.checks import as_indices, check_type
from ..noise import AbstractNoise
from .maps import Function, Map, as_map
from .times import Step


class AbstractSensor(eqx.Module):
    """Inside the library every reading is a sample h(x) + s ξ, with ξ from `noise`."""

    function: Map
    noise: AbstractNoise
    angles: tuple[int, ...] = eqx.field(static=True)
    scale: Callable[[Array, Any], Any] | None

    def __init__(
        self,
        function: ArrayLike | Function,
        noise: AbstractNoise,
        *,
        angles: int | Sequence[int] = (),
        scale: Callable[[Array, Any], Any] | None = None,
    ):
        check_type(noise, AbstractNoise, "noise", "a noise such as fx.noise.Normal(0.1)")
        if scale is not None:
            check_type(scale, Callable, "scale", "a function of (t, u)")
        function = as_map(function, "The sensor's function")
        is_row = not callable(function) and function.ndim == 1
        self.function = jnp.atleast_2d(function) if is_row else function  # type: ignore
        self.noise = noise
        self.angles = as_indices(angles, "angles")
        self.scale = scale

    def _scale_at(self, t: Array, u: Any) -> Array:
        return jnp.asarray(1 if self.scale is None else self.scale(t, u), t.dtype)

    @abc.abstractmethod
    def _exposure(self, step: Step) -> Array:
        """What a sample is multiplied by to give the row that the user sees."""

    def _spread(self, step: Step) -> Array:
        """s, the factor on the noise in a sample."""
        return self._scale_at(step.t, step.u) * jax.lax.rsqrt(self._exposure(step))


class Sampled(AbstractSensor):
    """Readings yₖ = h(tₖ, xₖ, uₖ) + noise, of shape (m,). The noise is per sample.

    Args:
        function: h, returning (m,); or a number, a row (n,) or a matrix (m, n).
        noise: The noise on each reading.
        angles: The components of the reading that are angles, in radians.
        scale: A function of (t, u), returning () or (m,), that multiplies the noise:
            for a sensor whose accuracy varies or comes with the data.
    """

    def _exposure(self, step: Step) -> Array:
        return jnp.ones_like(step.dt)


class Continuous(AbstractSensor):
    """Increments h(tₖ, xₖ, uₖ) dt + noise sqrt(dt), of shape (m,), ending at tₖ.

    With Normal noise that is dy = h dt + dv, so the noise is a density. Row 0 carries
    nothing. The arguments are those of `Sampled`.
    """

    def _exposure(self, step: Step) -> Array:
        return step.dt
