"""Signals that work out their matrices from other numbers.

A ready part holds a time constant or a noise, and `Signals` holds its members. Only those
are fields, so `fit` and `tune` move them and leave the structure alone. To every filter
such a signal is still an ordinary `SDE` or `Discrete`. Declaring an inherited field a
`ClassVar` takes it out of the tree, so that a subclass can give it as a property.
"""

from typing import ClassVar

import equinox as eqx

from ...noise import AbstractNoise
from ...spaces import AbstractSpace
from ..maps import Map
from .gaussian import SDE, Discrete, Jumps


class AbstractFormed(eqx.Module):
    @property
    def space(self) -> AbstractSpace | None:
        """That of its state (n,), if it is no plain vector. The model takes it up."""
        return None


class AbstractFormedSDE(AbstractFormed, SDE):
    """Subclasses give `drift` and `diffusion` as properties."""

    drift: ClassVar[Map]  # type: ignore[misc]
    diffusion: ClassVar[Map]  # type: ignore[misc]
    jumps: ClassVar[Jumps | None] = None  # type: ignore[misc]


class AbstractFormedDiscrete(AbstractFormed, Discrete):
    """Subclasses give `transition` and `cov` as properties."""

    transition: ClassVar[Map]  # type: ignore[misc]
    cov: ClassVar[Map]  # type: ignore[misc]
    noise: ClassVar[AbstractNoise | None] = None  # type: ignore[misc]


def space_of(signal: object) -> AbstractSpace | None:
    return signal.space if isinstance(signal, AbstractFormed) else None
