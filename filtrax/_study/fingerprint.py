"""The few draws by which a bracket from an older file knows its model. See `content`."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks.host import numpy_if_known
from .._driver.paths import Simulator
from .._engine import each_path
from .._model.discretisation import prepare
from .._model.model import Model
from .._model.times import Times
from .._numerics.random import seed_from

_ROWS = 8
_DRAWS = 6
_TOLERANCE = 1e-3  # Relative to the draws' spread.
_ROUNDING = 1e-5  # Relative to their size.


def fingerprint(model: Model, times: Times, last: int) -> Float[Array, "rows draws k"]:
    """States and readings one step on from the prior, at rows up to `last`.

    Single steps keep a chaotic model from magnifying rounding.
    """
    rows = np.linspace(min(1, last), last, _ROWS).round().astype(np.int32)
    return _by_row(each_path(_draws, (model, times, rows), _DRAWS))


def _draws(shared: tuple[Model, Times, Array], path: Array) -> Float[Array, "rows k"]:
    model, times, rows = shared
    simulator = Simulator(prepare(model, times), seed_from(jax.random.key(0)))
    seen = jnp.ones(model.count_readings(times.input(0)), bool)

    def draw(row: Array) -> Array:
        step = times.step(row, seen)
        first = simulator.first(path)
        x = simulator.move(first.x, first.mode, path, step).x
        return jnp.concatenate([x, simulator.read(x, path, step)])

    return jax.lax.map(draw, rows)


@numpy_if_known
def _by_row(xp: ModuleType, draws: Float[Array, "draws rows k"]) -> Array:
    return xp.swapaxes(draws, 0, 1)


def are_alike(a: np.ndarray, b: np.ndarray) -> bool:
    if a.shape != b.shape:
        return False
    a, b = (np.where(np.isfinite(x), x, 0) for x in (a, b))
    allowed = _TOLERANCE * a.std(axis=1, keepdims=True) + _ROUNDING * np.abs(a)
    return bool((np.abs(a - b) <= allowed + np.finfo(np.float32).tiny).all())
