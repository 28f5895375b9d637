"""A noise as a Gaussian given a hidden draw: a mixture's part, or a heavy tail's scale.

Student's and Cauchy's noises are Gaussian given a variance that is inverse gamma, and
Laplace's given one that is exponential (Andrews and Mallows, 1974).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._numerics.linalg import safe_log
from .._numerics.random import HIDDEN_FOLD, Stream, to_normal
from ._base import AbstractNoise
from ._families import Cauchy, Laplace, StudentT
from ._joined import Joined
from ._mixtures import AbstractMixture
from ._normal import Normal, normal_log_density

_LEAST_CHI_SQUARE = 1e-20  # With few degrees of freedom, a draw may underflow.


class Hypotheses(NamedTuple):
    """For each of m entries, K Gaussians. On average, their weighted sum is its density."""

    log_weights: Float[Array, "m K"]
    centres: Float[Array, "m K"]
    variances: Float[Array, "m K"]

    def chosen(
        self, log_fits: Float[Array, "m K"] | float, uniforms: Float[Array, " m"]
    ) -> "Hypothesis":
        """One for each entry, by its weight times its fit, and numbers in (0, 1)."""
        count = self.log_weights.shape[1]
        if count == 1:
            return Hypothesis(*(x[:, 0] for x in self))
        logs = jax.nn.log_softmax(jax.lax.stop_gradient(self.log_weights + log_fits), 1)
        edges = jnp.cumsum(jnp.exp(logs), axis=1)
        is_past = uniforms[:, None] * edges[:, -1:] > edges[:, :-1]
        index: Int[Array, " m"] = jnp.sum(is_past, axis=1, dtype=jnp.int32)
        is_chosen = jnp.arange(count, dtype=jnp.int32)[None] == index[:, None]

        def pick(x: Array) -> Array:
            return jnp.sum(jnp.where(is_chosen, x, 0), axis=1)

        log_weights, centres, variances = map(pick, self)
        return Hypothesis(log_weights - pick(logs), centres, variances)


class Hypothesis(NamedTuple):
    """The weights make up for how it was chosen, in value and in derivative."""

    log_weights: Float[Array, " m"]
    centres: Float[Array, " m"]
    variances: Float[Array, " m"]


def is_hidden_gaussian(noise: AbstractNoise) -> bool:
    """If not, the only hidden draw that makes it Gaussian is its own value."""
    if isinstance(noise, Joined):
        return all(map(is_hidden_gaussian, noise.members))
    return type(noise) in (Normal, StudentT, Cauchy, Laplace) or isinstance(
        noise, AbstractMixture
    )


def hypotheses(
    noise: AbstractNoise, like: Float[Array, " m"], stream: Stream, near: bool = False
) -> Hypotheses:
    """With `near`, they also cover a value of the noise near `like`, however far out."""
    if isinstance(noise, Joined):
        return _side_by_side(noise, like, stream, near)
    zero = jnp.zeros_like(like)[:, None]
    if isinstance(noise, AbstractMixture):
        weights, centres, scales = (jnp.atleast_2d(x) + zero for x in noise.components())
        return Hypotheses(safe_log(weights), centres, scales**2)
    if type(noise) is Normal:
        return Hypotheses(zero, zero, (noise.variance + zero[:, 0])[:, None])
    m = len(like)
    uniforms = stream.uniform(max(3, noise.uniforms) * m, like.dtype, fold=HIDDEN_FOLD)
    uniforms = uniforms.reshape(-1, m)
    if not is_hidden_gaussian(noise):
        return Hypotheses(
            zero, noise.from_uniform(uniforms[: noise.uniforms])[:, None], zero
        )

    # An outlier needs a scale that is almost never drawn. So one is also drawn given that
    # the noise took that value, and the two are weighed by the balance heuristic (Veach
    # and Guibas, 1995). Any value will do for that, and this one keeps clear of zero.
    scale = noise.width + zero[:, 0]
    value = jnp.sqrt((like / scale) ** 2 + 0.01)
    square = to_normal(uniforms[1]) ** 2
    if isinstance(noise, Laplace):
        free = -2 * jnp.log((uniforms[0] + 1) / 2)
        # The inverse Gaussian's two roots, with their chances (Michael et al., 1976).
        root = value + square / 2 + jnp.sqrt(square * (value + square / 4))
        given = [root, value**2 / root]
        shares = [root / (root + value), value / (root + value)]
    else:
        if isinstance(noise, StudentT):
            df = noise.df + zero[:, 0]
            key = stream.apart(HIDDEN_FOLD).key()
            chi_square = 2 * jax.random.gamma(key, df / 2, dtype=like.dtype)
            chi_square = jnp.maximum(chi_square, _LEAST_CHI_SQUARE)
        else:
            df = 1
            chi_square = to_normal(uniforms[0]) ** 2
        free = df / chi_square
        given = [(df + value**2) / (chi_square + square)]
        shares = [jnp.ones_like(like)]
    if not near:
        return Hypotheses(zero, zero, (scale**2 * free)[:, None])
    variances = jnp.stack([free, *given], axis=1)
    log_density = noise.log_prob(scale * value) + jnp.log(scale)
    odds = log_density[:, None] - normal_log_density(value[:, None], variances)
    log_shares = jnp.log(jnp.stack([jnp.ones_like(like), *shares], axis=1))
    return Hypotheses(
        log_shares + jax.nn.log_sigmoid(odds),
        jnp.zeros_like(variances),
        scale[:, None] ** 2 * variances,
    )


def _side_by_side(noise: Joined, like: Array, stream: Stream, near: bool) -> Hypotheses:
    each = []
    first = 0
    for k, (member, size) in enumerate(zip(noise.members, noise.sizes, strict=True)):
        own = stream.apart(HIDDEN_FOLD, k + 1)
        each.append(hypotheses(member, like[first : first + size], own, near))
        first += size
    most = max(x.log_weights.shape[1] for x in each)

    def padded(own: Hypotheses) -> Hypotheses:
        room = ((0, 0), (0, most - own.log_weights.shape[1]))
        fills = (-jnp.inf, 0, 1)
        pairs = zip(own, fills, strict=True)
        return Hypotheses(*(jnp.pad(x, room, constant_values=c) for x, c in pairs))

    return jax.tree.map(lambda *xs: jnp.concatenate(xs), *map(padded, each))
