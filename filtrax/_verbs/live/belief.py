"""A belief that the user hands to a live filter, in place of its prior."""

from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._checks.arguments import as_array, as_covariance
from ..._checks.precision import cast
from ..._driver.feedback import Entrant
from ..._model.model import Model
from ..._model.priors import Gaussian

_F = TypeVar("_F", bound=Entrant)


def as_belief(
    model: Model, mean: ArrayLike | None, cov: ArrayLike | None
) -> tuple[Float[Array, " n"], Float[Array, "d d"]]:
    """In the model's precision. What is not given is the prior's."""
    prior = model.prior
    n = model.size
    d = model.dimension
    mean = prior.mean if mean is None else as_array(mean, "mean", 1)
    if mean.shape != (n,) and not mean.size == n == 1:
        raise ValueError(f"mean must have shape ({n},); got {mean.shape}.")
    if cov is not None:
        cov = as_covariance(cov, "cov")
        if cov.shape not in ((), (d,), (d, d)):
            raise ValueError(
                f"cov must be a number, a diagonal ({d},) or a matrix ({d}, {d}); got "
                f"shape {cov.shape}."
            )
        cov = Gaussian(np.zeros(d), cov).cov
    both = Gaussian(mean, np.zeros(n)).mean, prior.cov if cov is None else cov
    return cast(both, prior.mean.dtype)


def starting_from(filter: _F, mean: Float[Array, " n"], cov: Float[Array, "d d"]) -> _F:
    """The filter with this prior in each of its models. A bank's may hold only some states."""
    whole = filter.model

    def one(node: object) -> object:
        if not isinstance(node, Model):
            return node
        own = (mean, cov)
        if node.names != whole.names and set(node.names or [""]) <= set(
            whole.names or ()
        ):
            assert node.names is not None and whole.names is not None
            places = np.array([whole.names.index(name) for name in node.names])
            own = (mean[places], cov[np.ix_(places, places)])
        elif node.size != whole.size:
            return node
        # An infinite variance is carried in arrays of its own, which the state must keep.
        is_diffuse = node.prior.diffuse is not None
        like = node.prior if is_diffuse else Gaussian(*map(jnp.zeros_like, own))
        prior = eqx.tree_at(lambda prior: (prior.mean, prior.cov), like, own)
        return eqx.tree_at(lambda model: model.prior, node, prior)

    return jax.tree.map(one, filter, is_leaf=lambda node: isinstance(node, Model))
