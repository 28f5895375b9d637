"""The worlds that `monte_carlo` and `tune` score filters in: models, or recorded runs."""

import dataclasses
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._checks.errors import warn
from .._checks.host import numpy_if_known, to_device
from .._checks.precision import cast
from .._checks.tracing import concrete
from .._data.arrays import NumbersLike
from .._data.times import TimesLike
from .._driver.feedback import Entrant, Feedback, as_seen_by, filter_of
from .._driver.setup import check_reads, count_readings, model_and_times
from .._driver.sources import Recorded
from .._model.model import Model
from .._model.sensors.additive import AbstractAdditive
from .._model.times import Times
from .._model.worlds import Worlds, checked_example, example_of
from .._verbs.simulate import Trajectory
from ..metrics._difference import Difference, ErrorFunction
from ..noise import Learned, Mixture
from .recordings import as_recorded, is_recorded

WorldLike = (
    Model | Worlds | Sequence[Model | Worlds] | Trajectory | Sequence[Trajectory] | None
)
World = Model | Worlds | Recorded | None  # `None` is each filter's own model.
_FEW_DRAWS = 5  # Of a mixture's component. So few may well be none,
_MUCH = 0.1  # which matters if it makes this share of the variance.


class Setting(NamedTuple):
    worlds: tuple[World, ...]  # Several models, or else one world of any kind.
    times: Times
    counted: Float[Array, " T"] | None  # 0 during a burn-in, and then 1.


def as_setting(
    world: WorldLike,
    entrants: Sequence[Entrant],
    ts: TimesLike,
    inputs: NumbersLike,
    burn_in: float,
    has_cost: bool,
    must_know: bool = False,
) -> Setting:
    """`must_know` refuses a recorded run that knows none of its truth."""
    if is_recorded(world):
        times, runs = as_recorded(entrants, world, ts, inputs, has_cost, must_know)
        if runs.own is None:
            return Setting((runs,), times, _counted(times.dts, burn_in))
        # Each run has its own start, which is left out by forgetting its truth.
        if (counted := _counted(runs.own["dts"], burn_in)) is not None:
            xs = jnp.where(counted[..., None] > 0, runs.xs, jnp.nan)
            runs = dataclasses.replace(runs, xs=xs)
        return Setting((runs,), times, None)
    models: tuple = tuple(world) if isinstance(world, list | tuple) else (world,)
    if not models:
        raise ValueError("The list of models is empty.")
    if inputs is not None and all(isinstance(x, Feedback) for x in entrants):
        raise ValueError("The policy of a Feedback makes the inputs. Drop inputs=.")
    first = entrants[0]
    examples = [first.model if x is None else checked_example(x) for x in models]
    times, *_ = (
        model_and_times(x, ts, inputs, entrant=first, others=(examples, entrants))[1]
        for x in examples
    )
    return Setting(cast(models, times.ts.dtype), times, _counted(times.dts, burn_in))


def is_worst(combine: str) -> bool:
    if combine not in ("mean", "worst"):
        raise ValueError(f'combine must be "mean" or "worst"; got {combine!r}.')
    return combine == "worst"


def _counted(dts: Float[Array, "*B T"], burn_in: float) -> Float[Array, "*B T"] | None:
    if burn_in == 0:
        return None
    if (known := concrete(dts)) is None:
        return (jnp.cumsum(dts, axis=-1) >= burn_in * (1 - 1e-6)).astype(dts.dtype)
    elapsed = np.cumsum(known.astype(float), axis=-1)
    if not 0 <= burn_in <= (shortest := elapsed[..., -1].min()):
        raise ValueError(
            f"burn_in is a length of time, between 0 and {shortest:g}; got {burn_in}."
        )
    return to_device(elapsed >= burn_in * (1 - 1e-6), dts.dtype)


def model_of(world: World, entrant: Entrant) -> Model:
    """One that makes the truth, or for recorded runs the entrant's own."""
    return example_of(world) if isinstance(world, Model | Worlds) else entrant.model


def truth_size(world: World, entrant: Entrant) -> int:
    if isinstance(world, Recorded):
        return world.xs.shape[-1]
    return model_of(world, entrant).size


def admit(
    world: World, entrant: Entrant, error: ErrorFunction | None, times: Times, name: str
) -> Difference:
    """How the entrant's error is measured. One that cannot read this world is refused."""
    filter = filter_of(entrant)
    times = as_seen_by(entrant, times)
    model = model_of(world, entrant)
    recorded = None
    if isinstance(world, Recorded):
        recorded = _ever_known(world.xs)
        if (m := count_readings(filter.model, times)) != world.ys.shape[-1]:
            raise ValueError(
                f"The runs have {world.ys.shape[-1]} readings in a row, but {name} was "
                f"designed for {m}. Give every filter a sensor of that size."
            )
    else:
        check_reads(model, filter, times, name)
    filter.validate_run(times)
    difference = Difference(
        (model if error is None else filter.model).space, error, recorded
    )
    if error is None:
        return difference
    difference.check_function(truth_size(world, entrant), filter.model, name)
    return difference.checked_for_nees(truth_size(world, entrant), filter.model)


@numpy_if_known
def _ever_known(xp: ModuleType, xs: Float[Array, "B T n"]) -> Bool[Array, " n"]:
    return ~xp.isnan(xs).all(axis=(0, 1))


def warn_of_wild_noise(world: World, entrant: Entrant, name: str, draws: float) -> None:
    """A linear filter passes every outlier on, also those that so many `draws` won't hold."""
    sensor = model_of(world, entrant).sensor
    if (
        isinstance(world, Recorded)
        or not filter_of(entrant).is_linear_in_readings
        or not isinstance(sensor, AbstractAdditive)
    ):
        return
    noise = sensor.noise
    variance = concrete(noise.variance)
    if variance is not None and np.isinf(variance).any():
        warn(
            f"{name} is linear in readings whose noise has no finite variance. Its true "
            "MSE is infinite, whatever the paths show. Use AssumedDensity, or a limiter."
        )
    elif draws > 100 and may_miss_outliers(model_of(world, entrant), draws):
        warn(
            f"Outliers make much of the error of {name}, yet are so rare that these paths "
            "may hold none. Its MSE and intervals may be too small. Draw more paths."
        )


def may_miss_outliers(model: Model, draws: float) -> bool:
    """Whether so many readings may hold none of a part that makes much of their variance."""
    noise = model.sensor.noise if isinstance(model.sensor, AbstractAdditive) else None
    if not isinstance(noise, Mixture | Learned):
        return False
    weights = concrete(noise.weights)
    scales = concrete(noise.scales)
    if weights is None or scales is None:
        return False
    shares = weights * scales**2
    unseen = (weights * draws < _FEW_DRAWS) * shares
    return bool((unseen.sum(axis=-1) > _MUCH * shares.sum(axis=-1)).any())
