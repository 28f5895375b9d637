"""The default descent for the networks of a `LearnedEnsemble`: Adam, on a fixed schedule.

`AdaptiveDescent` trusts small changes in the validation loss. A few paths of a chaotic
signal do not deserve that: it takes their jitter for a stall, and gives up its rate long
before the networks have learned. Its first trials also favour too short a window, in
which an ensemble is never made to pay for having too little spread.
"""

import equinox as eqx
import jax

from ..._filters.ensemble.network import Network
from ..parameters import Parameters
from .given import GivenDescent
from .objective import Objective
from .splits import AbstractSplits

_PEAK_RATE = 0.1
_WARM_UP = 0.05  # The share of the steps over which the rate rises.
_WINDOW = 10


def trains_an_ensemble(parameters: Parameters) -> bool:
    """Whether any weight of a `LearnedEnsemble` is free."""

    def is_network(node: object) -> bool:
        return isinstance(node, Network)

    networks = eqx.filter(parameters.start, is_network, is_leaf=is_network)
    weights = jax.tree.leaves(networks)
    return any(x is w for x in parameters.picked(parameters.start) for w in weights)


def annealed_descent(
    objective: Objective, splits: AbstractSplits, steps: int, window: int | None
) -> GivenDescent:
    import optax

    rising = int(_WARM_UP * steps)
    rate = optax.warmup_cosine_decay_schedule(0, _PEAK_RATE, rising, steps)
    # A path that loses the track has a huge gradient, which must count no more than others.
    optimizer = optax.chain(optax.normalize_by_update_norm(), optax.adam(rate, b2=0.99))
    return GivenDescent(objective, splits, steps, optimizer, window or _WINDOW)
