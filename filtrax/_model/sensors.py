"""How the state is read."""

import abc
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._checks.arguments import as_indices, check_type
from ..noise import AbstractNoise
from .maps import Function, Map, as_map
from .times import Step


def _as_function(given: ArrayLike | Function) -> Map:
    function = as_map(given, "The sensor's function")
    return function if callable(function) or function.ndim != 1 else function[None]


def _as_angles(angles: int | Sequence[int]) -> tuple[int, ...]:
    return as_indices(angles, "angles")


class AbstractSensor(eqx.Module):
    """Inside the library every reading is a sample h(x) + s ξ, with ξ from `noise`."""

    function: Map = eqx.field(converter=_as_function)
    noise: AbstractNoise
    angles: tuple[int, ...] = eqx.field(
        static=True, converter=_as_angles, default=(), kw_only=True
    )
    scale: Callable[[Array, Any], Any] | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        example = "a noise such as fx.noise.Normal(0.1)"
        check_type(self.noise, AbstractNoise, "noise", example)
        if self.scale is not None:
            check_type(self.scale, Callable, "scale", "a function of (t, u)")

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

    Attributes:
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
    nothing. The arguments are those of `Sampled`, but for `angles`.
    """

    def __check_init__(self) -> None:
        if self.angles:
            raise ValueError(
                "An increment of white noise is not an angle, and wrapping it would lose "
                "the signal. Use a Sampled sensor, or read the angle's sine and cosine."
            )

    def _exposure(self, step: Step) -> Array:
        return step.dt
