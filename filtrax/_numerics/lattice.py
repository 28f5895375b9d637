"""Move a density on a regular grid through a Gaussian transition.

Every operation only adds non-negative numbers. A fast Fourier transform would leave a
floor of rounding noise in the tails, which one outlying reading then amplifies.
"""

import functools
import itertools
import math
import operator

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._engine import bounded_while, select
from .factor import Factor
from .linalg import divide, safe_sqrt
from .loops import anywhere

_REACH = 6.0  # Of a comb, in deviations.
_MOST_TEETH = 255  # On each side of a comb.
_TAPS = 16  # On each side of a blur's centre.
# Variances in taps. A blur smooths enough for the next with 1.6, and takes all that is
# left up to 4.4, where its tails still reach 7.6 deviations.
_SMOOTHING = 1.6
_WIDEST = 4.4


def deposit(
    mass: Float[Array, " p"],
    cells: Float[Array, "p n"],
    variance: Float[Array, " n"],
    shape: tuple[int, ...],
    periodic: tuple[int, ...],
) -> tuple[Float[Array, "*shape"], Float[Array, " n"]]:
    """Share each mass among the three nearest points per axis, keeping its mean.

    Positions and `variance`, which is at most 1/4, are in cells. Between grid points
    some variance is unavoidable. Its excess over what was asked is returned too.
    """
    nearest = jnp.round(cells)
    offset = cells - nearest
    least = jnp.abs(offset) * (1 - jnp.abs(offset))
    second = jnp.maximum(variance[None], least) + offset**2
    shares = {-1: (second - offset) / 2, 0: 1 - second, 1: (second + offset) / 2}

    def index(axis: int, side: int) -> Array:
        at = nearest[:, axis] + side
        size = shape[axis]
        at = at % size if axis in periodic else jnp.clip(at, 0, size - 1)
        return at.astype(jnp.int32) * math.prod(shape[axis + 1 :])

    flat = jnp.zeros(math.prod(shape), mass.dtype)
    for sides in itertools.product(shares, repeat=len(shape)):
        where = sum(index(axis, side) for axis, side in enumerate(sides))
        share = math.prod(shares[side][:, axis] for axis, side in enumerate(sides))
        flat = flat.at[where].add(mass * jnp.maximum(share, 0))
    return flat.reshape(shape), mass @ jnp.maximum(least - variance[None], 0)


def blur(
    density: Float[Array, "*shape"],
    variance: Float[Array, ""],
    axis: int,
    periodic: bool,
) -> Float[Array, "*shape"]:
    """Convolve one axis with a Gaussian of this variance, in cells, in O(N log N).

    A wide Gaussian is a cascade of short ones whose taps lie 1, 2, 4, ... cells apart.
    Each smooths the density enough for the next to skip cells.
    """
    levels = max(math.ceil(math.log2(density.shape[axis])) - 1, 1)
    strides = [2**level for level in range(levels)]
    for stride in strides:
        left = variance / stride**2
        share = jnp.where((left <= _WIDEST) | (stride == strides[-1]), left, _SMOOTHING)
        variance = variance - share * stride**2
        convolve = functools.partial(_convolve, stride=stride, axis=axis, wrap=periodic)
        density = jax.lax.cond(
            anywhere(share > 0), convolve, lambda x, _: x, density, share
        )
    return density


def _convolve(
    density: Array, variance: Array, stride: int, axis: int, wrap: bool
) -> Array:
    taps = jnp.arange(-_TAPS, _TAPS + 1, dtype=density.dtype)
    sampled = jax.nn.softmax(-(taps**2) / (2 * jnp.maximum(variance, 0.7)))
    # Sampling a Gaussian this narrow would lose variance; three taps keep it.
    narrow = jnp.where(taps == 0, 1 - variance, jnp.where(taps**2 == 1, variance / 2, 0))
    kernel = jnp.where(variance < 0.7, narrow, sampled)
    size = density.shape[axis]
    reach = _TAPS if wrap else min(_TAPS, size // stride)
    padding = [
        (reach * stride,) * 2 if i == axis else (0, 0) for i in range(density.ndim)
    ]
    padded = jnp.pad(density, padding, mode="wrap" if wrap else "constant")
    shifted = (
        kernel[_TAPS - reach + i]
        * jax.lax.slice_in_dim(padded, i * stride, i * stride + size, axis=axis)
        for i in range(2 * reach + 1)
    )
    return functools.reduce(operator.add, shifted)


def spread_out(
    mass: Float[Array, " p"],
    cells: Float[Array, "p n"],
    covs: Float[Array, "#p n n"],
    shape: tuple[int, ...],
    periodic: tuple[int, ...],
) -> tuple[Float[Array, "*shape"], Float[Array, " n"]]:
    """Spread each mass from its place by a Gaussian of its own. All units are cells.

    The variance that all share along the axes is a blur. The rest is a comb, whose teeth
    lie closer than that blur or a cell is wide. Also returns the variance added in excess.
    """
    variances = jax.vmap(jnp.diag)(covs)
    correlation = jnp.zeros_like(variances[:, 0])
    if len(shape) == 2:
        correlation = divide(
            jnp.abs(covs[:, 0, 1]), safe_sqrt(jnp.prod(variances, axis=1))
        )
    shared = jnp.min(variances * jnp.maximum(1 - correlation, 0)[:, None], axis=0)
    rest = jax.vmap(Factor.nearest)(covs - jnp.diag(shared)[None])
    roots = rest.columns * safe_sqrt(rest.weights)[:, None]
    spacing = jnp.maximum(1.3 * jnp.sqrt(jax.lax.stop_gradient(shared)), 1)
    reach = jnp.max(
        jnp.abs(jax.lax.stop_gradient(roots)) / spacing[None, :, None], axis=(0, 1)
    )
    sides = jnp.where(
        reach < 0.3, reach > 1e-3, jnp.clip(jnp.ceil(_REACH * reach), 6, _MOST_TEETH)
    ).astype(jnp.int32)
    first = jnp.minimum(shared, 0.25)

    def add_tooth(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, moved, smear = carry
        counts = 2 * sides + 1
        index = jnp.stack([k % counts[0], k // counts[0]])[: len(shape)] - sides
        nodes, weights = jax.vmap(_tooth)(
            index.astype(mass.dtype), sides.astype(mass.dtype)
        )
        more, excess = deposit(
            mass * jnp.prod(weights), cells + roots @ nodes, first, shape, periodic
        )
        return k + 1, moved + more, smear + excess

    start = (
        jnp.zeros((), jnp.int32),
        jnp.zeros(shape, mass.dtype),
        jnp.zeros_like(shared),
    )
    teeth = jnp.prod(2 * sides + 1)
    _, moved, smear = bounded_while(
        lambda c: c[0] < teeth, add_tooth, start, (2 * _MOST_TEETH + 1) ** len(shape)
    )
    return blur_axes(moved, shared - first, periodic), smear


def _tooth(index: Array, side: Array) -> tuple[Array, Array]:
    """A node and a weight of a rule for N(0, 1) with 2 `side` + 1 nodes."""
    step = _REACH / jnp.maximum(side, 1)
    even = (
        index * step,
        step * jnp.exp(-((index * step) ** 2) / 2) / math.sqrt(math.tau),
    )
    few = (
        index * math.sqrt(3),
        jnp.where(side == 0, 1, jnp.where(index == 0, 2 / 3, 1 / 6 + 0 * index)),
    )
    return select(side > 1, even, few)


def blur_axes(density: Array, variances: Array, periodic: tuple[int, ...]) -> Array:
    for axis, variance in enumerate(variances):
        density = blur(density, variance, axis, axis in periodic)
    return density
