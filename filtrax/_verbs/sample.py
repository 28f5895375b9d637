"""`log_likelihood` and `sample`."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks.arguments import as_count, as_key
from .._checks.capabilities import Feature, filters_for
from .._checks.errors import NumericalError, require
from .._checks.host import numpy_if_known
from .._checks.tracing import is_tracing
from .._data.arrays import NumbersLike
from .._data.times import TimesLike, dtype_for
from .._data.tracks import Tracks, opened
from .._data.whole import as_log
from .._driver.estimates import added_up, draws_by_id
from .._driver.forecasts import Interleaving, cut
from .._driver.forward import RunJob, one_path, tables
from .._driver.reporting import warn_of
from .._driver.setup import Data, as_data, check_filter, check_inputs_are_used
from .._engine import closure_converted, one_call, sum_over_paths, varying_axes
from .._filters.base import AbstractFilter, AbstractSmoother, cannot_draw
from .run import drive
from .tracks import counted, drive_tracks, pooled


@one_call
def log_likelihood(
    filter: AbstractFilter,
    ts: TimesLike,
    ys: NumbersLike = None,
    inputs: NumbersLike = None,
    key: PRNGKeyArray | None = None,
) -> Float[Array, ""]:
    """The log-likelihood of the readings, (), for a sampler or an optimiser.

    It is what `run` gives, summed over a batch or over `Tracks`. Where `run` would fail it
    is -inf, with a gradient of zero, so that a sampler simply rejects those parameters.
    Nothing is stored but what the gradient needs. The arguments are those of `run`.
    """
    check_filter(filter)
    key = None if key is None else as_key(key)

    def total() -> Array:
        batches = pooled(filter, ts, ys, inputs)
        check_inputs_are_used(filter, batches[0].times)
        filter.validate_run(batches[0].times)
        values, cautions = zip(*(summed_likelihood(x, key) for x in batches), strict=True)
        warn_of(type(filter).__name__, counted(cautions), sum(len(x.ys) for x in batches))
        return values[0] if len(values) == 1 else added_up(list(values))

    if is_tracing():
        # The model's functions may close over what is being differentiated.
        is_shared_out = bool(jax.sharding.get_abstract_mesh().manual_axes)
        flat = _flat_on_devices if is_shared_out else _flat_where_failed
        return flat(closure_converted(total))
    try:
        return total()
    except NumericalError:
        return jnp.asarray(-jnp.inf, dtype_for(filter.model, ts))


def summed_likelihood(
    data: Data, key: PRNGKeyArray | None
) -> tuple[Array, dict[str, Array]]:
    """Over a batch, with each caution's count. It is -inf if any path fails."""
    shared, own = data.apart()
    return sum_over_paths(
        path_likelihood,
        RunJob(shared, key),
        data.paths,
        own,
        by_row=tables,
        losses=_first,
    )


def path_likelihood(
    job: RunJob, path: Array, own: tuple
) -> tuple[Array, dict[str, Array]]:
    """It is -inf if the path fails. Each caution comes as a count, to be added up."""
    estimate, cautions = one_path(job, path, own)
    if (value := estimate.log_likelihood) is None:
        raise TypeError(
            f"A {type(job.data.filter).__name__} gives no likelihood. Use "
            f"{filters_for(Feature.FIT)}."
        )
    is_sound = (estimate.result == 0) & jnp.isfinite(value)
    counts = {message: flag.astype(jnp.int32) for message, flag in cautions.items()}
    return jnp.where(is_sound, value, -jnp.inf), counts


def _first(outcome: tuple) -> Any:
    return outcome[0]


def _flat_on_devices(total: Callable[[], Array]) -> Array:
    """Inside a `shard_map`, where the rule below would be wrong.

    A gradient taken there in a shared parameter is summed over the devices, and would be
    summed again. So a first run finds the failures, and they cut the inputs' gradients.
    """
    failed = ~(jax.lax.stop_gradient(total)() > -jnp.inf)

    def cut(x: Array) -> Array:
        shared = tuple(varying_axes(failed) - varying_axes(x))
        anywhere = jax.lax.psum(failed.astype(jnp.int32), shared) > 0
        return jnp.where(anywhere, jax.lax.stop_gradient(x), x)

    return jnp.where(failed, -jnp.inf, jax.tree.map(cut, total)())


@eqx.filter_custom_jvp
def _flat_where_failed(total: Callable[[], Array]) -> Array:
    return total()


@_flat_where_failed.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The gradient is masked after it is taken, since 0 times NaN would be NaN."""
    (total,) = primals
    (change,) = tangents
    moves = jax.tree.map(lambda x: x is not None, change, is_leaf=lambda x: x is None)
    moving, fixed = eqx.partition(total, moves, is_leaf=lambda x: x is None)
    value, slopes = jax.value_and_grad(lambda moving: eqx.combine(moving, fixed)())(
        moving
    )
    pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(change), strict=True)
    terms = (jnp.sum(jnp.where(value > -jnp.inf, slope, 0) * x) for slope, x in pairs)
    return value, sum((x.astype(value.dtype) for x in terms), jnp.zeros_like(value))


@one_call
def sample(
    filter: AbstractFilter,
    ts: TimesLike,
    ys: NumbersLike = None,
    *,
    key: PRNGKeyArray,
    draws: int = 1,
    inputs: NumbersLike = None,
) -> Float[Array, "*B draws T n"]:
    """Draw whole paths of the state, given all the readings.

    The last state is drawn from the filter, and then each earlier one given the next
    (Carter and Kohn, 1994). That is exact for a linear model with normal noise, even one
    with no noise in some directions. `Particle` picks its paths among its particles.

    Args:
        filter: `Kalman` or one of its kin, `AssumedDensity`, `IteratedKalman` or `Particle`.
        ts: The times, (T,).
        ys: The readings, (T, m), or (B, T, m) for a batch.
        key: Fixes the draws.
        draws: How many paths.
        inputs: Known inputs, (T, ...).

    Returns:
        The paths, (draws, T, n), or (B, draws, T, n) for a batch. For `Tracks`, a
        dictionary of them by id.
    """
    check_filter(filter)
    if not isinstance(filter, AbstractSmoother):
        raise cannot_draw(filter)
    options = {"smooth": True, "draws": as_count(draws, "draws")}
    if isinstance(ts, Tracks):
        table, priors = opened(ts, ys, inputs)
        found = draws_by_id(
            drive_tracks(filter, table, priors, as_key(key), True, **options)
        )
        return {id: _if_finite(paths) for id, paths in found.items()}  # type: ignore[return-value]
    log = as_log(ts, ys, inputs)
    data = as_data(filter, log)
    if log.forecasts is not None:
        data = cut(data, Interleaving.of(log, data))
    return _if_finite(drive(data, as_key(key), True, **options).extras["draws"])


def _if_finite(paths: Array) -> Array:
    message = (
        "A drawn path is not finite. If the prior has an infinite variance, the readings "
        "must determine that part of the state."
    )
    return require(paths, _are_finite(paths), message)


@numpy_if_known
def _are_finite(xp: ModuleType, paths: Array) -> Array:
    return xp.isfinite(paths)
