"""A signal that switches between modes by a Markov chain."""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..._checks.arguments import as_chances, as_rates, check_type
from ..._checks.capabilities import Feature
from ..._checks.constraints import PROBABILITIES, SCALE
from ..maps import Map
from ..names import common_names
from .base import AbstractSignal
from .several import among


class Switching(AbstractSignal):
    """K signals for one state (n,), of which a hidden Markov chain picks one.

    From one row to the next the mode changes, and then the new mode's signal moves the
    state. `simulate` returns the modes as `Trajectory.modes`.

    Args:
        signals: One for each mode. If all have names, their states are matched by those,
            as in `InteractingModels`.
        chances: (K, K). Row i holds the chance of each mode following mode i, at each
            row. It sums to one.
        rates: Instead of `chances`, (K, K): how often mode i turns into mode j, per unit
            of time. The diagonal is zero, or minus the rest of its row.
        start: The chances of the modes at the first time, (K,). By default they are equal.
    """

    signals: tuple[AbstractSignal, ...]
    chances: Float[Array, "K K"] | None = eqx.field(metadata=PROBABILITIES)
    rates: Float[Array, "K K"] | None = eqx.field(metadata=SCALE)
    start: Float[Array, " K"] = eqx.field(metadata=PROBABILITIES)
    names: tuple[str, ...] | None = eqx.field(static=True, metadata={"is_label": True})
    _feature: ClassVar[Feature] = Feature.MODES

    def __init__(
        self,
        signals: Sequence[AbstractSignal],
        chances: ArrayLike | None = None,
        *,
        rates: ArrayLike | None = None,
        start: ArrayLike | None = None,
    ):
        check_type(signals, Sequence, "signals", "a list of signals, one for each mode")
        for signal in signals:
            check_type(signal, AbstractSignal, "Each signal", "such as an fx.SDE")
        if not signals or any(isinstance(signal, Switching) for signal in signals):
            raise ValueError(
                "Switching needs one or more signals that do not switch themselves. List "
                "every mode in one Switching."
            )
        if (chances is None) == (rates is None):
            raise ValueError(
                "Switching takes either chances=, for each row, or rates=, per unit of time."
            )
        count = len(signals)
        square = (count, count)
        self.names = common_names([getattr(signal, "names", None) for signal in signals])
        self.signals = tuple(
            x if self.names is None or x.names == self.names else among([x], self.names)  # type: ignore
            for x in signals
        )
        self.chances = None if chances is None else as_chances(chances, "chances", square)
        self.rates = None if rates is None else as_rates(rates, count)
        start = np.full(count, 1 / count) if start is None else start
        self.start = as_chances(start, "start", (count,))

    def sample(
        self, t: Array, x: Array, u: Array | None, dt: Array, key: PRNGKeyArray
    ) -> Array:
        """Refused, since the state (n,) does not hold the mode."""
        self.refuse("A draw from the state alone")

    @property
    def parts(self) -> dict[str, Map]:
        return {
            f"{name} of mode {mode}": part
            for mode, signal in enumerate(self.signals)
            for name, part in signal.parts.items()
        }

    def check(self, x: Array, u: Array | None, d: int) -> None:
        for signal in self.signals:
            signal.check(x, u, d)
