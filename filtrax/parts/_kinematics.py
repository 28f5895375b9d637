"""Chains of integrators (Bar-Shalom, Li and Kirubarajan, 2001, chapters 6 and 8).

Each of k axes has a position and some of its derivatives. Noise drives the last of those,
which may decay. All are linear, so their steps are exact at any times.
"""

from types import ModuleType

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._checks.constraints import SCALE
from .._model.signals.formed import AbstractFormedSDE
from .._numerics.blocks import on_host
from ._arguments import Names, as_axes, derived, per_axis, settings


@on_host
def _on_last(xp: ModuleType, value: Array, k: int, n: int) -> Float[Array, " n"]:
    return xp.concatenate([xp.zeros(n - k, value.dtype), xp.broadcast_to(value, (k,))])


@on_host
def _decaying(xp: ModuleType, tau: Array, k: int, n: int) -> Float[Array, "n n"]:
    rates = xp.concatenate([xp.zeros(n - k, tau.dtype), xp.broadcast_to(1 / tau, (k,))])
    return xp.where(np.eye(n, dtype=bool), -rates[None], np.eye(n, k=k, dtype=tau.dtype))


@on_host
def _sustaining(xp: ModuleType, sigma: Array, tau: Array) -> Array:
    """The diffusion that holds a decaying state at the deviation sigma."""
    return xp.asarray(sigma * xp.sqrt(2 / tau))


class AbstractChain(AbstractFormedSDE):
    _axes: int = eqx.field(static=True)

    def __init__(self, names: Names, *prefixes: str):
        axes = as_axes(names, self)
        self._axes = len(axes)
        self.names, self.substeps, self.tolerance = settings(derived(axes, *prefixes))

    @property
    def _size(self) -> int:
        return len(self.names or ())


class AbstractFree(AbstractChain):
    noise: Float[Array, "*k"] = eqx.field(metadata=SCALE)

    def __init__(self, names: Names, noise: ArrayLike, *prefixes: str):
        super().__init__(names, *prefixes)
        self.noise = per_axis(noise, f"{type(self).__name__}'s noise", self._axes)

    @property
    def drift(self) -> Float[Array, "n n"]:  # type: ignore[override]
        return np.eye(self._size, k=self._axes, dtype=self.noise.dtype)  # type: ignore[return-value]

    @property
    def diffusion(self) -> Float[Array, " n"]:  # type: ignore[override]
        return _on_last(self.noise, self._axes, self._size)


class AbstractDecaying(AbstractChain):
    sigma: Float[Array, "*k"] = eqx.field(metadata=SCALE)
    tau: Float[Array, "*k"] = eqx.field(metadata=SCALE)

    def __init__(self, names: Names, sigma: ArrayLike, tau: ArrayLike, *prefixes: str):
        super().__init__(names, *prefixes)
        kind = type(self).__name__
        self.sigma = per_axis(sigma, f"{kind}'s sigma", self._axes)
        self.tau = per_axis(tau, f"{kind}'s tau", self._axes, zero=False)

    @property
    def drift(self) -> Float[Array, "n n"]:  # type: ignore[override]
        return _decaying(self.tau, self._axes, self._size)

    @property
    def diffusion(self) -> Float[Array, " n"]:  # type: ignore[override]
        return _on_last(_sustaining(self.sigma, self.tau), self._axes, self._size)


class RandomWalk(AbstractFree):
    """dx = noise dW, for k states.

    Args:
        names: Of the states: one, or a list.
        noise: The deviation that one unit of time adds, () or (k,). With 0, x is constant.
    """

    def __init__(self, names: Names, noise: ArrayLike):
        super().__init__(names, noise)


class ConstantVelocity(AbstractFree):
    """dx = v dt, dv = noise dW, on k axes. `["x", "y"]` gives the states x, y, vx, vy.

    Args:
        names: Of the positions.
        noise: The diffusion of each speed, () or (k,).
    """

    def __init__(self, names: Names, noise: ArrayLike):
        super().__init__(names, noise, "v")


class ConstantAcceleration(AbstractFree):
    """dx = v dt, dv = a dt, da = noise dW. `["x", "y"]` gives x, y, vx, vy, ax, ay.

    Args:
        names: Of the k positions.
        noise: The diffusion of each acceleration, () or (k,).
    """

    def __init__(self, names: Names, noise: ArrayLike):
        super().__init__(names, noise, "v", "a")


class GaussMarkov(AbstractDecaying):
    """dx = -x / tau dt + sigma sqrt(2 / tau) dW, for k states: a bias that wanders.

    Args:
        names: Of the states: one, or a list.
        sigma: The steady standard deviation, () or (k,).
        tau: The time over which the correlation falls to 1 / e, () or (k,).
    """

    def __init__(self, names: Names, sigma: ArrayLike, tau: ArrayLike):
        super().__init__(names, sigma, tau)


class Singer(AbstractDecaying):
    """A target whose acceleration is a `GaussMarkov` process (Singer, 1970).

    `["x", "y"]` gives the states x, y, vx, vy, ax, ay.

    Args:
        names: Of the k positions.
        sigma: The steady standard deviation of each acceleration, () or (k,).
        tau: How long a manoeuvre lasts, () or (k,).
    """

    def __init__(self, names: Names, sigma: ArrayLike, tau: ArrayLike):
        super().__init__(names, sigma, tau, "v", "a")
