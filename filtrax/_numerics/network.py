"""The small network behind every learned correction."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks.arguments import as_count, as_key


class Perceptron(eqx.Module):
    """A network with one hidden layer, whose output starts at exactly zero."""

    hidden: eqx.nn.Linear
    weight: Float[Array, "*shape width"]
    bias: Float[Array, "*shape"]

    def __init__(
        self, features: int, shape: tuple[int, ...], width: int, key: PRNGKeyArray
    ):
        width = as_count(width, "width")
        self.hidden = eqx.nn.Linear(features, width, key=as_key(key))
        self.weight = jnp.zeros((*shape, width))
        self.bias = jnp.zeros(shape)

    def __call__(self, *features: Array) -> Float[Array, "*shape"]:
        # arcsinh keeps a state far out in the tails from saturating every unit.
        inputs = jnp.arcsinh(jnp.concatenate([jnp.ravel(x) for x in features]))
        units = jnp.tanh(self.hidden(inputs))
        # Over √width, so that one learning rate suits a network of any width.
        return self.weight @ units * (4 / math.sqrt(len(units))) + self.bias
