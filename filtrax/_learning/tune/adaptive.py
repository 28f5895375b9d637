"""The default descent: Adam, which finds its own rate and window, and knows when to stop.

Validation paths are the same at every check, so even a small change in their loss is
real. The rate rises while that loss falls briskly, and halves when it stalls. After a
clear rise the run goes back to its best point. At the start, now and then, and before
it stops, a search looks for a better point that small steps would not reach.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..._checks.errors import warn
from ..minimise import Point
from ..parameters import Coordinates
from ..search import Margin, Search, flat
from .checkpoint import Checkpoint, Progress, Scaling
from .descent import CHECK_EVERY, AbstractDescent
from .objective import WHOLE, Objective
from .splits import AbstractSplits

if TYPE_CHECKING:
    import optax

# Rates, in units per step.
_RATES = 0.1 * 3.0 ** -np.arange(7)  # Those tried at the start.
_LOWEST_FIRST_RATE = 1e-3  # Any lower, and the steps allowed would lead nowhere.
_BLIND_RATE = 0.01  # Where no trial helped: the middle of those tried.
_HIGHEST_RATE = 0.3  # Ten steps between checks then change a scale twentyfold at most.
_SPEED_UP = 1.5  # Less than a halving undoes.
_LAST_SHARE = 0.3  # Of the steps, over which the rate falls,
_LAST_RATE = 0.02  # to this share of itself, so that the last steps still count.

# Gradients.
_WINDOWS = (64, 16, 4, 1)
_DRAWS = 3  # Gradients compared, to see whether they agree.
_AGREEMENT = 0.9  # Their directions are then within about 25 degrees of their mean.
_FAIR_SHARE = 0.5  # Of the best window's gain. A longer one is less biased, so it wins.
_UNFELT = 1e-5  # Beside the largest, a smaller gradient may be only rounding.
_CLIP = 2.0  # Times the typical size. A longer gradient comes from one wild path.
_FORGETTING = 0.2  # The typical size is that of about the last five gradients.
_PROBE_DRAW = 2**20  # Numbers of draws that no training step reaches.
_SEARCH_DRAW = 2**21

# Changes in the validation loss, as shares of it.
_BRISK = 0.01  # A gain in one check that calls for a higher rate.
_WORTHWHILE = 2e-3  # Well inside the 1% of the best at which a run should end.
_NEGLIGIBLE = 2e-5  # Not far above the rounding of a float32 sum.
_HARMFUL = 0.05  # A rise beyond the jitter of noisy steps,
_GIVEN_BACK = 0.5  # unless it is under this share of all that was gained.
_UNSETTLED = 0.01  # A late gain which shows that as much may be left.

# Stopping and leaping.
_PATIENCE = 2  # Checks that may gain little before the next one halves the rate.
_HALVINGS = 5  # Without a gain worth having, before the run stops.
_HALVINGS_IF_TOLD = 2  # With a set number of steps, it must keep moving.
_SEARCHES = (30, 100, 300, 600)  # Steps. They thin out, as each costs many gradients.
_LEAP = 0.02  # A smaller gain is left to Adam, until it stalls.


class _RateTrial(NamedTuple):
    window: float
    rate: float
    gain: float
    agreement: float  # The length of the mean of the gradients' directions.
    reach: int = 0  # How many of the arrays have a gradient.


class _Pace(NamedTuple):
    adam: Any  # The state of `_adam`.
    rate: float = 0.0  # None has been found yet.
    window: float = 0.0
    typical: float = 0.0  # Size of a gradient.
    stalls: float = 0.0  # Checks in a row that gained little.
    halvings: float = 0.0
    warming_up: float = 1.0  # Whether the rate is still on its way up.


def _adam() -> "optax.GradientTransformation":
    import optax

    return optax.scale_by_adam(b2=0.99)  # A short memory, as gradients shrink quickly.


@jax.jit
def _direction(grad: Coordinates, adam: Any) -> tuple[Any, Any]:
    return _adam().update(grad, adam)


def _scaling(now: Progress) -> Scaling:
    assert now.scaling is not None
    return now.scaling


def _moved(
    now: Progress, direction: Sequence[Array | np.ndarray], rate: float
) -> Coordinates:
    return tuple(
        np.asarray(np.asarray(x) - rate * np.asarray(unit) * np.asarray(d), x.dtype)
        for x, d, unit in zip(now.at, direction, _scaling(now).units, strict=True)
    )  # type: ignore


def _in_units(now: Progress, grad: Coordinates) -> np.ndarray:
    return flat(grad) * flat(_scaling(now).units)


class AdaptiveDescent(AbstractDescent):
    def __init__(
        self,
        objective: Objective,
        splits: AbstractSplits,
        steps: int,
        stops: bool,
        window: int | None,
    ):
        super().__init__(objective, splits, steps)
        self.stops = stops
        self.window = window

    def first_state(self, at: Coordinates) -> _Pace:
        return _Pace(_adam().init(at))

    def first_scaling(self, at: Coordinates) -> Scaling:
        return Scaling(tuple(np.ones(x.shape, x.dtype) for x in at))  # type: ignore

    def _gradient(
        self, at: Coordinates, step: int, window: float
    ) -> tuple[float, Coordinates]:
        value, grad = self.objective.value_and_grad(
            at, self.splits.draw("train", step), int(window)
        )
        return float(value), grad

    def _probe(self, now: Progress, window: float) -> _RateTrial:
        """What one step of each size gains, along the signs of this window's gradient."""
        grads = [
            self._gradient(now.at, _PROBE_DRAW + k, window)[1] for k in range(_DRAWS)
        ]
        with np.errstate(all="ignore"):
            rows = np.array([_in_units(now, grad) for grad in grads])
            directions = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        agreement = float(np.linalg.norm(directions.mean(axis=0)))
        if not np.isfinite(agreement):
            return _RateTrial(window, _BLIND_RATE, -np.inf, 0.0)
        signs = tuple(np.sign(np.mean(x, axis=0)) for x in zip(*grads, strict=True))
        losses = np.array([self.validate(_moved(now, signs, rate)) for rate in _RATES])
        # Half the best single step, since many follow it.
        rate = max(float(_RATES[np.argmin(losses)]) / 2, _LOWEST_FIRST_RATE)
        gain = now.least - float(losses.min())
        sizes = np.array([np.abs(x).max(initial=0) for x in grads[0]])
        reach = int(np.sum(sizes > _UNFELT * sizes.max()))
        return _RateTrial(window, rate, gain, agreement, reach)

    def _begun(self, now: Progress) -> _Pace:
        """The longest window whose gradient comes out alike on other paths, and helps."""
        tried = []
        for window in [self.window] if self.window else [WHOLE, *self._shorter(WHOLE)]:
            probe = self._probe(now, window)
            if window == 1 and tried and 0 < probe.reach < tried[-1].reach:
                continue  # Some array acts only on later rows.
            tried.append(probe)
            if probe.agreement > _AGREEMENT and probe.gain > 0:
                break
        else:
            best = max(x.gain for x in tried)
            nothing = _RateTrial(tried[0].window, _BLIND_RATE, 0.0, 0.0)
            probe = next((x for x in tried if x.gain >= _FAIR_SHARE * best > 0), nothing)
        return now.optimizer_state._replace(rate=probe.rate, window=float(probe.window))

    def _renewed(self, now: Progress) -> Progress:
        """A run may stall because its gradients have turned wild. Shorter ones may not have."""
        back = now._replace(at=now.best)
        for window in self._shorter(now.optimizer_state.window)[-2:]:
            probe = self._probe(back, window)
            if probe.gain > _WORTHWHILE * abs(now.least):
                pace = _Pace(_adam().init(now.best), probe.rate, window)
                return back._replace(optimizer_state=pace)
        return now

    def _searched(self, now: Progress, thorough: bool) -> Progress:
        """Begin afresh, in new units, if a search finds a point that validates better."""
        window = now.optimizer_state.window or self.window or WHOLE
        draw = _SEARCH_DRAW + int(now.counts[0])
        split = self.objective.parameters.split

        def loss_at(point: Point) -> tuple[float, Point]:
            with np.errstate(over="ignore"):
                value, grad = self._gradient(split(point), draw, window)
            return value, flat(grad)

        search = Search(self.objective.parameters, loss_at, Margin(_HARMFUL))
        here = flat(now.best)
        least = now.least
        worth = _WORTHWHILE if thorough else _LEAP
        point = search.leap(here, Margin(worth), thorough)
        if point is here and not thorough:
            return now
        found = [point, search.slide(point, search.units(point))] if thorough else [point]
        loss, point = min(
            ((self.validate(split(x)), x) for x in found), key=lambda x: x[0]
        )
        if not (np.isfinite(loss) and least - loss > worth * abs(loss)):
            return now
        at = split(point)
        if now.counts[0]:  # This check's point is now the new one. The start stays.
            now.validation[np.searchsorted(self.checks, now.counts[0])] = loss
        scaling = Scaling(split(search.units(point)), loss)
        return now._replace(
            at=at, best=at, optimizer_state=self.first_state(at), scaling=scaling
        )

    def _shorter(self, window: float) -> list[float]:
        limit = 0 if self.window else min(window, len(self.objective.times))
        return [float(w) for w in _WINDOWS if w < limit]

    def step(self, now: Progress, unit: float) -> tuple[Progress, float, bool]:
        step = int(now.counts[0])
        now = now if step else self._searched(now, thorough=False)
        pace = now.optimizer_state if now.optimizer_state.rate else self._begun(now)
        unit = abs(_scaling(now).loss) or unit
        value, grad = self._gradient(now.at, step, pace.window)
        if not np.isfinite(value) and np.isfinite(now.least):
            now, pace = self._back(now, pace)
            value, grad = self._gradient(now.at, step, pace.window)
        while not np.isfinite(flat(grad)).all() and np.isfinite(value):
            if not (windows := self._shorter(pace.window)):
                break
            pace = pace._replace(window=windows[0])
            value, grad = self._gradient(now.at, step, pace.window)
        size = math.hypot(*_in_units(now, grad))  # Its square might overflow.
        if not np.isfinite([value, size]).all():
            return now._replace(optimizer_state=pace), value, False
        # One wild path must not throw Adam's sense of scale for a hundred steps.
        kept = min(size, _CLIP * pace.typical or size)
        scale = kept / (size or 1) / unit
        pairs = zip(grad, _scaling(now).units, strict=True)
        direction, adam = _direction(
            tuple(np.asarray(x) * x.dtype.type(scale) * np.asarray(u) for x, u in pairs),
            pace.adam,
        )
        left = (1 - step / self.checks[-1]) / _LAST_SHARE
        rate = pace.rate * min(1, max(left, _LAST_RATE))
        typical = (1 - _FORGETTING) * (pace.typical or kept) + _FORGETTING * kept
        pace = pace._replace(adam=adam, typical=float(typical))
        return (
            now._replace(at=_moved(now, direction, rate), optimizer_state=pace),
            value,
            True,
        )

    def _back(self, now: Progress, pace: _Pace) -> tuple[Progress, _Pace]:
        calm = pace.adam._replace(mu=jax.tree.map(np.zeros_like, pace.adam.mu))
        slower = pace._replace(
            adam=calm,
            rate=pace.rate / 2,
            halvings=pace.halvings + 1,
            stalls=0.0,
            warming_up=0.0,
        )
        return now._replace(at=now.best), slower

    def review(self, now: Progress, scores: np.ndarray) -> Progress:
        earlier = now.optimizer_state.halvings
        now = self._paced(now, scores)
        if now.optimizer_state.halvings >= _HALVINGS > earlier:
            now = self._renewed(now)
        stalled = now.optimizer_state.halvings >= _HALVINGS
        if self.stops and (stalled or now.counts[0] in _SEARCHES):
            return self._searched(now, thorough=stalled)
        return now

    def _paced(self, now: Progress, scores: np.ndarray) -> Progress:
        pace = now.optimizer_state
        best = min(scores[:-1].min(), _scaling(now).loss or np.inf)
        if not np.isfinite(best):
            return now
        with np.errstate(over="ignore"):
            gain, won = np.array([best - scores[-1], scores[0] - best]) / (abs(best) or 1)
        # Where little has been won in all, smaller gains count.
        stake = min(won, 1)
        if gain < -max(_HARMFUL, min(_GIVEN_BACK * won, 1)):
            now, pace = self._back(now, pace)
        elif gain > max(_WORTHWHILE * stake, _NEGLIGIBLE):
            brisk = pace.warming_up and gain > _BRISK * stake
            rate = min(pace.rate * _SPEED_UP, _HIGHEST_RATE) if brisk else pace.rate
            pace = pace._replace(
                rate=rate, stalls=0.0, halvings=max(pace.halvings - 1, 0.0)
            )
        elif pace.stalls >= _PATIENCE:
            halves = self.stops or pace.halvings < _HALVINGS_IF_TOLD
            pace = pace._replace(
                rate=pace.rate / 2 if halves else pace.rate,
                stalls=0.0,
                halvings=pace.halvings + 1,
                warming_up=0.0,
            )
        else:
            pace = pace._replace(
                stalls=pace.stalls + 1, warming_up=pace.warming_up * float(gain > 0)
            )
        return now._replace(optimizer_state=pace)

    def is_done(self, now: Progress) -> bool:
        steps, skipped = now.counts
        hopeless = steps == skipped >= CHECK_EVERY and not np.isfinite(now.least)
        return self.stops and (now.optimizer_state.halvings >= _HALVINGS or hopeless)

    def run(self, file: Checkpoint | None) -> Progress:
        end = super().run(file)
        if not self.stops or self.is_done(end):
            return end
        # Out of steps. The falling rate would hide that, so it is put to the test.
        late = end.validation[self.checks <= (1 - _LAST_SHARE) * self.checks[-1]].min()
        end = self._searched(end, thorough=True)
        if not late - end.least <= _UNSETTLED * abs(end.least):
            warn(
                f"tune did not converge in {self.checks[-1]:,} steps: late in the run the "
                f"validation loss still fell, from {late:.4g} to {end.least:.4g}. Tune "
                "the result again, or ask for more with steps=."
            )
        return end
