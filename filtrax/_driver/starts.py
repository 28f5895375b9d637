"""What a path of a batch has to itself at its first row."""

from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, UInt32

from .._model.maps import with_fields
from .._model.model import Model
from .._model.names import places_of
from .._model.priors import AbstractPrior, Gaussian

_T = TypeVar("_T")


class Start(NamedTuple):
    number: UInt32[Array | np.ndarray, "*B"]  # It picks the random numbers, in any batch.
    prior: AbstractPrior | None  # In place of the model's.


def with_prior(filter: _T, whole: Model, prior: AbstractPrior) -> _T:
    """The filter of the model `whole`, with this prior. A bank's members take their shares."""

    def replaced(node: object) -> object:
        if not isinstance(node, Model):
            return node
        if node.size == whole.size and (node.names == whole.names or not node.names):
            return with_fields(node, prior=prior)
        whole.check_flat("A track's prior for members of other states", "the same states")
        places = np.array(places_of(node.names or (), whole.names or (), "A member"))
        share = Gaussian(prior.mean[places], prior.cov[np.ix_(places, places)])
        return with_fields(node, prior=share)

    return jax.tree.map(replaced, filter, is_leaf=lambda node: isinstance(node, Model))
