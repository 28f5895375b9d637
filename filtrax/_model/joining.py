"""One map from several, each of which gives some of its rows."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.blocks import Places, from_blocks, from_pieces
from .maps import AbstractComposite, Linear, Map, apply, is_matrix, matrices_of


class JoinedFunctions(AbstractComposite):
    members: tuple[Map, ...]
    rows: tuple[Places, ...] = eqx.field(static=True)
    size: int = eqx.field(static=True)

    def __call__(self, t: Array, x: Array, u: Array | None) -> Array:
        values = [apply(member, t, x, u) for member in self.members]
        if [len(value) for value in values] != [len(own) for own in self.rows]:
            # On a curved space a drift may be a velocity, which has fewer entries.
            return jnp.concatenate(values)
        return from_pieces(values, self.rows, self.size)


def joined(maps: Sequence[Map], rows: Sequence[Places], size: int) -> Map:
    """Of maps on one state. It is a matrix, or `Linear`, if all of them are."""
    if not all(map(is_matrix, maps)):
        return JoinedFunctions(tuple(maps), tuple(rows), size)
    matrices, controls = zip(*map(matrices_of, maps), strict=True)
    matrix = _one_above_another(matrices, rows, size)
    if all(control is None for control in controls):
        return matrix
    driven = [own for own, x in zip(rows, controls, strict=True) if x is not None]
    controls = [control for control in controls if control is not None]
    return Linear(matrix, _one_above_another(controls, driven, size))


def _one_above_another(
    blocks: Sequence[Array], rows: Sequence[Places], size: int
) -> Array:
    widths = {block.shape[-1] for block in blocks if block.ndim >= 2}
    if len(widths) > 1:
        raise ValueError(
            f"Matrices that stand side by side have {sorted(widths)} columns. Each acts "
            "on the whole of its state, and each fx.Linear on the whole input."
        )
    # A sensor that is a number reads each state once.
    width = widths.pop() if widths else len(rows[0])
    return from_blocks(blocks, rows, [range(width)] * len(blocks), (size, width))
