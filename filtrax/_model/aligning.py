"""Put the models of a bank, or the modes of a signal, on one state by their names.

A model that lacks a state holds it: the state neither moves nor is read, and so keeps its
estimate and its correlations until a model that has it takes over. Setting it to zero
instead would pull a turn's rate toward zero whenever the straight model had any weight.
"""

import abc
from collections.abc import Sequence
from types import ModuleType
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Array

from .._numerics.blocks import from_blocks, from_pieces, on_host
from .maps import with_fields
from .model import Model
from .names import common_names, places_of
from .priors import Gaussian
from .sensors.base import AbstractSensor
from .sensors.binding import reading_from, with_each
from .sensors.likelihood import AbstractMissing
from .signals.several import among


class AbstractBank(eqx.Module):
    """It keeps its models as the user gave them, and a run works on `_aligned` ones."""

    @abc.abstractmethod
    def _aligned(self) -> Self: ...

    @abc.abstractmethod
    def _models(self) -> list[Model]: ...


def aligned(models: Sequence[Model]) -> list[Model]:
    """Those that need no change stay as they are."""
    names = common_names([model.names for model in models])
    if names is None:
        return list(models)
    return [x if x.names == names else _widened(x, names, models) for x in models]


def _widened(model: Model, names: tuple[str, ...], others: Sequence[Model]) -> Model:
    own = model.names or ()
    for each in others:
        each.check_flat("A bank that matches states by name", "the same states in all")

    def reading(sensor: AbstractSensor, label: str) -> AbstractSensor:
        if not isinstance(sensor, AbstractMissing):
            raise ValueError(
                f"A {type(sensor).__name__} reads the states {list(own)} by position, and "
                f"the bank has {list(names)}. Write {label} as an fx.Likelihood."
            )
        return sensor if sensor.reads else with_fields(sensor, reads=own)

    angles = {(x.names or ())[i] for x in others for i in x.angles}
    cross_cov = model.cross_cov
    if cross_cov is not None:
        m = cross_cov.shape[1]
        rows = places_of(own, names, "A model")
        cross_cov = from_blocks([cross_cov], [rows], [range(m)], (len(names), m))
    return with_fields(
        model,
        signal=among([with_fields(model.signal, names=own)], names),  # type: ignore[list-item]
        sensor=reading_from(with_each(model.sensor, reading), names),
        prior=_prior([model, *others], names),
        angles=tuple(i for i, name in enumerate(names) if name in angles),
        names=names,
        cross_cov=cross_cov,
    )


def _prior(donors: Sequence[Model], names: tuple[str, ...]) -> Gaussian:
    """Each state takes its prior from the first model that has it."""
    left = set(names)
    blocks = []
    places = []
    for donor in donors:
        if new := [name for name in donor.names or () if name in left]:
            left.difference_update(new)
            own = list(places_of(new, donor.names, "A model"))
            blocks.append(_marginal(donor.prior.mean, donor.prior.cov, own))
            places.append(places_of(new, names, "A model"))
    means, covs = zip(*blocks, strict=True)
    n = len(names)
    return Gaussian(
        from_pieces(means, places, n), from_blocks(covs, places, places, (n, n))
    )


@on_host
def _marginal(
    xp: ModuleType, mean: Array, cov: Array, own: list[int]
) -> tuple[Array, Array]:
    return mean[np.array(own)], cov[np.ix_(*[own] * cov.ndim)]
