"""The two-step nonlinear filter (Halawani, 1983)."""

from ..._model.model import Model
from ...laws import AbstractLaw, Local
from ...limiters import AbstractLimiter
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
    """

    law: AbstractLaw

    def __init__(
        self,
        model: Model,
        law: AbstractLaw | None = None,
        *,
        limiter: AbstractLimiter | None = None,
    ):
        self.model = model
        self.limiter = limiter
        self.law = Local() if law is None else law
