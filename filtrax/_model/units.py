"""A model's natural units, so that a network sees numbers near one."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks.arguments import as_positive
from .model import Model


class Units(eqx.Module):
    origin: Float[Array, " n"]
    state: Float[Array, " n"]
    time: Float[Array, ""]

    def __init__(self, model: Model, horizon: float):
        variances = jnp.diag(model.prior.cov)
        self.origin = model.prior.mean
        self.state = jnp.sqrt(jnp.where(variances > 0, variances, 1))
        self.time = as_positive(horizon, "horizon", max_ndim=0)

    def features(self, t: Array, x: Float[Array, " n"]) -> tuple[Array, Array]:
        return 2 * t / self.time - 1, (x - self.origin) / self.state
