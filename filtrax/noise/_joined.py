"""The noises of several sensors, as one noise on the whole row."""

from collections.abc import Callable, Sequence
from types import ModuleType

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._numerics.blocks import from_blocks, from_pieces, in_turn, on_host
from .._numerics.factor import AbstractFactor, Factor
from ._base import AbstractNoise
from ._normal import Normal


def side_by_side(noises: Sequence[AbstractNoise], sizes: Sequence[int]) -> AbstractNoise:
    """It is `Normal` if all of them are."""
    normals = [noise for noise in noises if type(noise) is Normal]
    if len(normals) < len(noises):
        return Joined(tuple(noises), tuple(sizes))
    places = in_turn(sizes)
    m = sum(sizes)
    if all(x.cov is None for x in normals):
        return Normal(from_pieces([x.scale for x in normals], places, m))  # type: ignore[arg-type]
    covs = [_squared(x.scale) if x.cov is None else x.cov for x in normals]  # type: ignore[arg-type]
    if all(x.is_independent for x in normals):
        return Normal(cov=from_pieces(covs, places, m))
    return Normal(cov=from_blocks(covs, places, places, (m, m)))


@on_host
def _squared(xp: ModuleType, scale: Array) -> Array:
    return xp.asarray(scale**2)


class Joined(AbstractNoise):
    """Independent noises, each on its own entries of a reading (m,)."""

    members: tuple[AbstractNoise, ...]
    sizes: tuple[int, ...] = eqx.field(static=True)

    def _each(self, read: Callable[[AbstractNoise], Array]) -> Array:
        pieces = [read(member) for member in self.members]
        return jnp.asarray(from_pieces(pieces, in_turn(self.sizes), sum(self.sizes)))

    def _by_entries(self, read: Callable[[AbstractNoise, slice], Array]) -> Array:
        pairs = zip(self.members, in_turn(self.sizes), strict=True)
        return jnp.concatenate([read(x, slice(at.start, at.stop)) for x, at in pairs], -1)

    def _whole(self, z: ArrayLike) -> Array:
        return jnp.broadcast_to(z, jnp.broadcast_shapes(jnp.shape(z), self.shape))

    @property
    def uniforms(self) -> int:  # type: ignore[override]
        return max(member.uniforms for member in self.members)

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum(self.sizes),)

    @property
    def width(self) -> Array:
        return self._each(lambda x: x.width)

    @property
    def variance(self) -> Array:
        return self._each(lambda x: x.variance)

    @property
    def mean(self) -> Array | None:
        if all(member.mean is None for member in self.members):
            return None
        return self._each(lambda x: 0 * x.width if x.mean is None else x.mean)

    @property
    def fisher_information(self) -> Array:
        if self.is_independent:
            return self._each(lambda x: x.fisher_information)
        places = in_turn(self.sizes)
        blocks = [member.fisher_information for member in self.members]
        return jnp.asarray(from_blocks(blocks, places, places, 2 * self.shape))

    @property
    def is_independent(self) -> bool:
        return all(member.is_independent for member in self.members)

    def finest(self) -> Array:
        return self._each(lambda x: x.finest())

    def log_prob(self, z: ArrayLike) -> Array:
        return self._by_entries(lambda x, at: x.log_prob(self._whole(z)[..., at]))

    def score(self, z: ArrayLike) -> Array:
        return self._by_entries(lambda x, at: x.score(self._whole(z)[..., at]))

    def log_terms(self, z: Array, seen: Array) -> Array:
        return self._by_entries(lambda x, at: x.log_terms(z[at], seen[at]))

    def from_uniform(self, u: Array) -> Array:
        return self._by_entries(lambda x, at: x.from_uniform(u[: x.uniforms, ..., at]))

    def prepared(self) -> AbstractNoise:
        return Joined(tuple(member.prepared() for member in self.members), self.sizes)

    def marginal(self) -> AbstractNoise:
        return Joined(tuple(member.marginal() for member in self.members), self.sizes)

    def cov_factor(self, variances: Array) -> AbstractFactor:
        if self.is_independent:
            return super().cov_factor(variances)
        places = in_turn(self.sizes)
        pairs = zip(self.members, places, strict=True)
        factors = [x.cov_factor(variances[at.start : at.stop]) for x, at in pairs]
        columns = from_blocks(
            [x.columns for x in factors], places, places, 2 * self.shape
        )
        return Factor(jnp.asarray(columns), jnp.concatenate([x.weights for x in factors]))
