"""Residuals in the filter's own standard deviations, which is what `diagnose` tests."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._model.sensors.additive import AbstractAdditive
from .._numerics.blocks import from_pieces
from .._numerics.quaternions import ENTRIES


class SlotMoments(NamedTuple):
    """For a sensor in clutter, in the columns of its first slot. All else is zero.

    With the chance βⱼ that slot j is the target, and that slot's residual zⱼ, a right filter
    has E Σ βⱼ zⱼ = 0, E Σ βⱼ zⱼ² = E Σ βⱼ, and E Σ βⱼ = the chance of detection.
    """

    squares: Float[Array, " m"]  # Σ βⱼ zⱼ².
    found: Float[Array, " m"]  # Σ βⱼ.
    chance: Float[Array, " m"]  # Of detection, if the sensor was asked.


class Standardised(NamedTuple):
    """Of one row. A quaternion's are its three turns, and then the error in its length."""

    # NaN where the filter cannot tell, and 0 if nothing was known. In clutter, Σ βⱼ zⱼ.
    residuals: Float[Array, " m"]
    in_nis: Bool[Array, " m"]  # Whether each adds a degree of freedom to the NIS.
    association: SlotMoments | None = None


def standardised(
    sensor: AbstractAdditive,
    innovation: Float[Array, " m"],
    expected: Float[Array, " m"],
    variances: Float[Array, " m"],
    in_nis: Bool[Array, " m"],
) -> Standardised:
    """From the readings that were `expected`, and the `variances` of their innovations."""
    innovation, expected, variances = jax.lax.stop_gradient(
        (innovation, expected, variances)
    )
    for start in sensor.quaternions:
        own = slice(start, start + ENTRIES)
        innovation = innovation.at[own].set(_turned(expected[own], innovation[own]))
        variances = variances.at[own].set(jnp.mean(variances[own]))
    scaled = innovation * jax.lax.rsqrt(jnp.where(variances == 0, 1, variances))
    return Standardised(jnp.where(variances == 0, 0, scaled), in_nis)


def _turned(q: Float[Array, " 4"], e: Float[Array, " 4"]) -> Float[Array, " 4"]:
    """The entries of a unit reading are biased, by -|e|² q / 2. Its turn from q is not."""
    turn = q[0] * e[1:] - e[0] * q[1:] - jnp.cross(q[1:], e[1:])
    return jnp.append(turn, jnp.linalg.norm(q + e) - 1)


def associated(
    slots: Standardised, weights: Float[Array, " K"], chance: Float[Array, " k"]
) -> Standardised:
    """From the residuals (K, k) of each slot, and the chance that each is the target."""
    weights, chance = jax.lax.stop_gradient((weights[:, None], chance))
    z = jnp.where(weights > 0, slots.residuals, 0)

    def in_row(first: Array) -> Array:
        return jnp.pad(first, (0, z.size - len(first)))

    found = jnp.sum(weights) * (chance > 0)
    parts = (jnp.sum(weights * z**2, axis=0), found, chance)
    return Standardised(
        in_row(jnp.sum(weights * z, axis=0)),
        jnp.zeros(z.size, bool),
        SlotMoments(*map(in_row, parts)),
    )


def mixed(
    members: Sequence[Standardised | None],
    chances: Float[Array, " K"],
    known: Float[Array, " m"] | None,
) -> Standardised | None:
    """Of a bank: the residuals that it has `known`, and in their gaps its members' mean."""
    if len({jax.tree.structure(own) for own in members}) > 1 or members[0] is None:
        return None

    def mean(*parts: Array) -> Array:
        stacked = jnp.stack(parts)
        if stacked.dtype == bool:
            return jnp.any(stacked, axis=0)
        weights = chances[:, None]
        return jnp.sum(jnp.where(weights > 0, weights * stacked, 0), axis=0)

    found = jax.tree.map(mean, *members)
    if known is not None:
        found = found._replace(
            residuals=jnp.where(jnp.isnan(known), found.residuals, known)
        )
    return jax.lax.stop_gradient(found)


def side_by_side(
    parts: Sequence[tuple[Standardised | None, Sequence[int]]], m: int
) -> Standardised | None:
    """Of a row, from those of the sensors in these columns. A silent one's are all zero."""
    known = [(own, columns) for own, columns in parts if own is not None]
    if not known:
        return None

    def added(pieces: list[tuple[Array, Sequence[int]]]) -> Array:
        return sum(jnp.asarray(from_pieces([x], [at], m)) for x, at in pieces)  # type: ignore[return-value]

    cluttered = [(own.association, at) for own, at in known if own.association]
    fields = zip(*([(x, at) for x in own] for own, at in cluttered), strict=True)
    return Standardised(
        added([(own.residuals, at) for own, at in known]),
        added([(own.in_nis.astype(own.residuals.dtype), at) for own, at in known]) > 0,
        SlotMoments(*map(added, map(list, fields))) if cluttered else None,
    )
