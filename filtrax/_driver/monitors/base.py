"""What a monitor is: it watches each row of any filter, and may warn."""

import abc
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, PyTree

from ..._checks.errors import Cautions
from ..._filters.base import AbstractFilter, Notes, State
from ..._model.times import Step


class Stepped(NamedTuple):
    """What happened to one filter in one row.

    Attributes:
        filter: The filter, made ready for these times, so its methods can be called.
        step: The `Step` that its methods were given.
        y: The reading (m,) that `update` was given.
        before: The `State` that entered the row.
        predicted: The state after `predict`.
        updated: The state after `update`.
        notes: The `Notes` of both.
    """

    filter: AbstractFilter
    step: Step
    y: Float[Array, " m"]
    before: State
    predicted: State
    updated: State
    notes: Notes


class AbstractMonitor(eqx.Module):
    """It never changes an estimate, and no filter knows of it."""

    def init(self, filter: AbstractFilter, state: State) -> PyTree:
        """The arrays to remember from row to row, given the filter's first state."""
        return None

    @abc.abstractmethod
    def check(self, memory: PyTree, row: Stepped) -> tuple[PyTree, Cautions]:
        """The memory after this row, and a flag () for each caution that it can give."""
