"""The two-step nonlinear filter (Halawani, 1983)."""

from ..._model.model import Model
from ...laws import AbstractLaw, Local
from ...limiters import AbstractLimiter
from .gate import as_gate
from .kalman import AbstractKalman


class TwoStep(AbstractKalman):
    """A law makes the model linear; the exact filter of that linear model follows.

    `run(..., extras=True)` reads the linear model back. With the state (n,) and the
    readings (m,), f(x) became `signal_slope` (T, n, n) x + `signal_offset` (T, n) on
    the way to each row, and h(x) became `sensor_slope` (T, m, n) x + `sensor_offset`.

    Args:
        model: Any model. The default law takes no derivative of it.
        law: From `fx.laws`. By default `Local()`.
        limiter: Bends the innovation, as in `Kalman`.
        gate: A chance such as 0.999, to leave out far readings as `Kalman` does.
    """

    law: AbstractLaw

    def __init__(
        self,
        model: Model,
        law: AbstractLaw | None = None,
        *,
        limiter: AbstractLimiter | None = None,
        gate: float | None = None,
    ):
        self.model = model
        self.limiter = limiter
        self.gate = as_gate(gate)
        self.law = Local() if law is None else law
