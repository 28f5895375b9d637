"""The networks of a `LearnedEnsemble`. Each is the same for every state and every member."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, DTypeLike, Float, PRNGKeyArray

from ..._checks.constraints import STANDARD

# Of what each state shows all the members: its mean, spread, correction and coverage.
FIELDS = 4
_TAPER_WIDTH = 16
# Weights are kept in this unit. The rates that `tune` tries suit a handful of parameters,
# and thousands of weights that all moved so far at once would undo what they had learned.
_UNIT = 0.06


class MemberNetwork(eqx.Module):
    """Two hidden layers, and two outputs that start at zero."""

    own: Float[Array, "p h"] = eqx.field(metadata=STANDARD)
    common: Float[Array, "q h"] = eqx.field(metadata=STANDARD)
    hidden: Float[Array, "h h"] = eqx.field(metadata=STANDARD)
    last: Float[Array, "h 2"] = eqx.field(metadata=STANDARD)
    biases: Float[Array, "2 h"] = eqx.field(metadata=STANDARD)
    last_bias: Float[Array, " 2"] = eqx.field(metadata=STANDARD)

    def __init__(
        self, own: int, common: int, width: int, dtype: DTypeLike, key: PRNGKeyArray
    ):
        draws = jax.random.normal(key, (own + common + width, width), dtype) / _UNIT
        self.own = draws[:own] / math.sqrt(2 * own)
        self.common = draws[own : own + common] / math.sqrt(2 * common)
        self.hidden = draws[own + common :] * math.sqrt(2 / width)
        self.last = jnp.zeros((width, 2), dtype)
        self.biases = jnp.zeros((2, width), dtype)
        self.last_bias = jnp.zeros(2, dtype)

    def __call__(
        self, own: Float[Array, "n N p"], common: Float[Array, "n q"]
    ) -> tuple[Float[Array, "n N"], Float[Array, "n N"]]:
        """What the N items of a state have in common is multiplied only once."""
        shared = common @ self.common + self.biases[:1]
        x = _bent(_UNIT * (own @ self.own + shared[:, None]))
        x = _bent(_UNIT * (x @ self.hidden + self.biases[None, 1:]))
        x = _UNIT * (x @ self.last + self.last_bias[None, None])
        # Within ±3, so that no ensemble is thrown far by a situation that it never met.
        x = 3 * jnp.tanh(x / 3)
        return x[..., 0], x[..., 1]


def _bent(x: Array) -> Array:
    """A smooth rectifier, which needs no exponential (Barron, 2021)."""
    return (x + jnp.sqrt(x**2 + 1) - 1) / 2


class Network(eqx.Module):
    """All that a `LearnedEnsemble` learns. It does not depend on the number of members.

    Attributes:
        taper: From where a reading lies, how much a state should make of it.
        before: Reshapes the anomalies from which the gain is formed.
        after: Reshapes the anomalies that go on to the next row.
    """

    taper: MemberNetwork
    before: MemberNetwork
    after: MemberNetwork

    def __init__(self, neighbours: int, width: int, dtype: DTypeLike, key: PRNGKeyArray):
        keys = jax.random.split(key, 3)
        common = FIELDS * neighbours
        self.taper = MemberNetwork(neighbours + 1, 1, _TAPER_WIDTH, dtype, keys[0])
        self.before = MemberNetwork(neighbours, common, width, dtype, keys[1])
        self.after = MemberNetwork(2 * neighbours, common, width, dtype, keys[2])
