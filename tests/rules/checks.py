"""The nine rules that every filter obeys, each as one or more checks of a `Case`.

A check uses the public interface alone. `compiles` names the program that it needs besides
the plain run, which is what it costs, and `when` says to which cases it applies.
"""

import contextlib
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from filtrax._checks.capabilities import Feature
from tests.export.test_c import replay
from tests.helpers import KEY
from tests.rules.cases import LONGEST, PATHS, ROWS, Answer, Case, recorded_warnings
from tests.rules.kinds import STEP, converted


class Check(NamedTuple):
    function: Callable
    compiles: str
    when: Callable


CHECKS = {}


def check(compiles="run", when=lambda case: True):
    def register(function):
        CHECKS[function.__name__] = Check(function, compiles, when)
        return function

    return register


def _input(data, row):
    return None if data.inputs is None else data.inputs[row]


def _run(filter, data, **options):
    return fx.run(filter, data.ts, data.ys, inputs=data.inputs, key=KEY, **options)


def _stacked(states):
    means = np.array([x.mean for x in states])
    covs = None if states[0].cov is None else np.array([x.cov for x in states])
    return Answer(means, covs, states[-1].log_likelihood)


def _of_path(answer, path):
    return Answer(*(None if x is None else x[path] for x in answer))


def _live(case, data, path):
    """An `Online` filter after each row of one path."""
    live = fx.Online(case.filter(), key=jax.random.fold_in(KEY, path), period=STEP)
    states = []
    for row, t in enumerate(data.ts):
        live = live.step(t, data.ys[path, row], _input(data, row))
        states.append(live)
    return states


# 1. One answer by every route.


@check("live")
def online_is_run(case):
    data = case.data()
    case.assert_same(_stacked(_live(case, data, 1)), _of_path(case.run(data), 1))
    data.ys[1, 6, 0] = np.inf
    with pytest.raises(ValueError, match="row 6: a reading is infinite"):
        _live(case, data, 1)


@check("live")
def online_warns_as_run_does(case):
    """Readings too sharp for the precision, the points or the quadrature."""
    sharp = case.setting.but(noise=1e-7)
    data = case.data(setting=sharp)
    filter = case.filter(sharp)
    ys = np.full_like(data.ys, np.nan) if case.recipe.draws else data.ys[[0] * PATHS]
    ys[0] = data.ys[0]

    def live():
        online = fx.Online(filter, key=jax.random.fold_in(KEY, 0), period=STEP)
        for row, t in enumerate(data.ts):
            online = online.step(t, ys[0, row], _input(data, row))

    def outcome(route):
        try:
            with recorded_warnings() as said:
                route()
        except fx.NumericalError:
            return "failed"
        return {str(x.message).split(": ", 1)[1] for x in said}

    assert outcome(live) == outcome(lambda: _run(filter, data._replace(ys=ys)))


@check("stepper")
def stepper_is_run(case):
    data = case.data()
    key = jax.random.fold_in(KEY, 1)
    stepper = fx.Stepper(case.filter(), _input(data, 0), key=key, period=STEP)
    states = [stepper.init()]
    for row, dt in enumerate(np.diff(data.ts, prepend=0)):
        states.append(stepper.step(states[-1], dt, data.ys[1, row], _input(data, row)))
    case.assert_same(_stacked(states[1:]), _of_path(case.run(data), 1))
    failed = stepper.step(
        states[-1], STEP, np.inf + np.zeros_like(data.ys[1, 0]), _input(data, 0)
    )
    assert failed.result == fx.Result.INFINITE_READING
    assert np.isnan(failed.mean).all()


@check("C", when=lambda case: case.can(Feature.EXPORT))
def c_is_run(case):
    data = case.data()
    expected = case.run(data).at(1, slice(-1))
    data.ys[1, -1, 0] = np.inf
    key = jax.random.fold_in(KEY, 1)
    with tempfile.TemporaryDirectory() as folder:
        results, means, covs = replay(
            case.filter(), Path(folder), data.ts, data.ys[1], data.inputs, (), key=key
        )
    assert results.ravel().tolist() == [0] * (ROWS - 1) + [fx.Result.INFINITE_READING]
    covs = None if expected.cov is None else covs[:-1].reshape(expected.cov.shape)
    case.assert_same(Answer(means[:-1], covs), expected)


def _errors(model, xs, means):
    if model.space.angles == ():
        return xs - means
    return np.asarray(jax.jit(jax.vmap(jax.vmap(model.space.minus)))(xs, means))


@check("study", when=lambda case: not case.has(Feature.DIFFUSE))
def a_study_is_run(case):
    filter = case.filter()
    data = case.data()
    options = {"key": KEY, "paths": PATHS, "inputs": data.inputs}
    drawn = fx.simulate(filter.model, data.ts, **options)
    answer = case.run(data._replace(ys=np.asarray(drawn.ys)))
    with recorded_warnings():  # So few paths leave the study's intervals in doubt.
        score = fx.monte_carlo(filter.model, {"f": filter}, data.ts, **options)["f"]
    errors = _errors(filter.model, np.asarray(drawn.xs), answer.mean)
    case.assert_same(Answer(score.mse, None), Answer(np.mean(errors**2, axis=0), None))


@check("XLA")
def xla_is_run(case):
    data = case.data()
    expected = case.run(data)
    data.ys[-1, 7, 0] = np.inf
    estimates = [_run(case.filter(), data, throw=False)]
    with fx.engine("xla"):
        estimates.append(_run(case.filter(), data, throw=False))
    for estimate in estimates:
        assert estimate.result.tolist() == [0] * (PATHS - 1) + [
            fx.Result.INFINITE_READING
        ]
        assert estimate.failed_at.tolist() == [-1] * (PATHS - 1) + [7]
        others = slice(-1)
        case.assert_same(
            _of_path(Answer.of(estimate), others), _of_path(expected, others)
        )


@check("CUDA", when=lambda case: case.is_wide)
def the_gradient_lowers_for_a_gpu(case):
    data = case.data()
    numbers, rest = eqx.partition(case.filter(), eqx.is_inexact_array)

    def loss(leaves):
        filter = eqx.combine(jax.tree.structure(numbers).unflatten(leaves), rest)
        return jnp.sum(_run(filter, data, throw=False).mean ** 2)

    lowering = jax.export.export(jax.jit(jax.grad(loss)), platforms=["cuda"])
    text = lowering(jax.tree.leaves(numbers)).mlir_module()
    assert "callback" not in text and "lapack" not in text
    assert all("HIGHEST" in x for x in re.findall(r"stablehlo\.dot_general.*", text))


# 2. Asking changes nothing.


@check()
def later_rows_change_nothing(case):
    whole = case.run(case.data(2 * ROWS)).at(slice(None), slice(ROWS))
    case.assert_same(whole, case.run(case.data()))


def _misses_tell(case):
    return case.kind_name in ("misses", "clutter")


@check("forecast")
def a_forecast_changes_nothing(case):
    data = case.data(ROWS + 3)
    past = data.ys[:, :ROWS]
    ahead = fx.forecast(
        case.filter(), data.ts[:ROWS], past, data.ts[ROWS:], inputs=data.inputs, key=KEY
    )
    ahead = Answer.of(ahead)
    before = case.run(case.data())
    case.assert_same(
        Answer(None, None, ahead.log_likelihood),
        Answer(None, None, before.log_likelihood),
    )
    if not _misses_tell(case):
        data.ys[:, ROWS:] = np.nan
        case.assert_same(ahead, case.run(data).at(slice(None), slice(ROWS, None)))


@check("forecast", when=lambda case: case.has(Feature.SAMPLED) and not _misses_tell(case))
def padding_changes_nothing(case):
    data = case.data(ROWS + 2)
    data.ts[ROWS:] = data.ts[ROWS - 1]
    data.ys[:, ROWS:] = np.nan
    padded = case.run(data)
    expected = case.run(case.data())
    rows = np.minimum(np.arange(ROWS + 2), ROWS - 1)
    longer = expected.at(slice(None), rows)._replace(
        log_likelihood=expected.log_likelihood
    )
    case.assert_same(padded, longer)


@check()
def times_that_differ_by_rounding_change_nothing(case):
    data = case.data()
    nudged = np.where(np.arange(ROWS) % 2, np.nextafter(data.ts, np.inf), data.ts)
    case.assert_same(case.run(data._replace(ts=nudged)), case.run(data))


@check(when=lambda case: case.has(Feature.SAMPLED))
def a_time_that_repeats_to_rounding_is_one_time(case):
    data = case.data()
    data.ts[3] = data.ts[2]  # It is empty, so exact readings cannot disagree.
    expected = case.run(data)
    for towards in (-np.inf, np.inf):
        data.ts[3] = np.nextafter(data.ts[2], towards)
        case.assert_same(case.run(data), expected)


def _merged(data, at=None):
    inputs = None if data.inputs is None else (data.ts, data.inputs)
    return fx.merge({"y": (data.ts, data.ys[1])}, inputs=inputs, at=at)


def _asked_times(data):
    """On a row, three in one step, and one past the end."""
    inside = data.ts[6] + np.array([0.7, 0.8, 0.9]) * (data.ts[7] - data.ts[6])
    return np.array([data.ts[2], *inside, data.ts[-1] + STEP])


def _of_rows(estimate, rows):
    whole = Answer.of(estimate)
    return whole.at(rows)._replace(log_likelihood=whole.log_likelihood)


@check("tracks")
def padding_changes_no_track(case):
    data = case.data()
    lengths = [ROWS, ROWS - 3]
    ts, inputs = (
        None if x is None else [x[:n] for n in lengths] for x in (data.ts, data.inputs)
    )
    tracks = fx.Tracks(ts, [data.ys[k, :n] for k, n in enumerate(lengths)], inputs)
    verb = fx.smooth if case.can(Feature.SMOOTH) and not case.recipe.draws else fx.run
    found = verb(case.filter(), tracks, key=KEY)[1]
    expected = verb(case.filter(), tracks[1], key=jax.random.fold_in(KEY, 1))
    case.assert_same(Answer.of(found), Answer.of(expected))


@check("at")
def times_that_are_asked_for_are_forecasts(case):
    data = case.data()
    at = _asked_times(data)
    rows = _merged(data, at)
    key = jax.random.fold_in(KEY, 1)
    found = fx.run(case.filter(), rows, key=key)
    case.assert_same(_of_rows(found, rows.index["y"]), _of_path(case.run(data), 1))
    states = _live(case, data, 1)
    ahead = [
        states[row].step(t, None, _input(data, row))
        for row, t in zip([6, 6, 6, -1], at[1:], strict=True)
    ]
    expected = _stacked([states[2], *ahead])
    case.assert_same(Answer.of(found).at(rows.index["at"]), expected)


@check("at", when=lambda case: case.can(Feature.SMOOTH))
def times_that_are_asked_for_change_no_smoothed_row(case):
    data = case.data()
    rows = _merged(data, _asked_times(data))
    found = fx.smooth(case.filter(), rows, key=KEY)
    expected = fx.smooth(case.filter(), _merged(data), key=KEY)
    case.assert_same(_of_rows(found, rows.index["y"]), Answer.of(expected))
    # The state just before a row is nearly that at the row.
    near = Answer.of(found).mean[[rows.index["at"][3], rows.index["y"][7]]]
    assert np.abs(near[0] - near[1]).max() < 0.5


@check("live", when=_misses_tell)
def a_sensor_that_was_not_asked_has_not_missed(case):
    """A row at which only an input changes, beside one in which the sensor saw nothing."""
    data = case.data()
    others = np.arange(ROWS) != 3
    stream = {"y": (data.ts[others], data.ys[1, others])}
    rows = fx.merge(stream, inputs=(data.ts, np.zeros(ROWS)))
    with recorded_warnings():  # That the inputs may be ignored.
        found = fx.run(case.filter(), rows, key=jax.random.fold_in(KEY, 1))
    case.assert_same(Answer(found.mean[3], None), Answer(found.predicted_mean[3], None))
    live = _live(case, data, 1)[2].step(data.ts[3])
    for row in range(4, ROWS):
        live = live.step(data.ts[row], data.ys[1, row])
    case.assert_same(_stacked([live]), _of_rows(found, [-1]))


# A user's own signal is told each step's length, so it has nothing to be warned of.
@check(when=lambda case: case.has(Feature.DISCRETE) and not case.has(Feature.OWN_SIGNAL))
def rows_between_steps_change_nothing_or_are_warned_of(case):
    data = case.data(ROWS + 1)
    ts = np.insert(data.ts[:ROWS], 8, data.ts[7] + 0.3 * STEP)
    ys = np.insert(data.ys[:, :ROWS], 8, np.nan, axis=1)
    with recorded_warnings() as said:
        found = case.run(data._replace(ts=ts, ys=ys))
    if getattr(case.filter().model.signal, "period", None) is None:
        assert any("much closer than the usual step" in str(x.message) for x in said)
    else:
        others = found.at(slice(None), np.arange(ROWS + 1) != 8)
        case.assert_same(others, case.run(case.data()), redrawn=True)


@check("live")
def a_late_reading_takes_its_place(case):
    data = case.data()
    key = jax.random.fold_in(KEY, 1)
    live = fx.Online(case.filter(), key=key, period=STEP, lag=3 * STEP)
    with recorded_warnings():  # Of the long step, until the late row has come.
        for row in (*range(ROWS - 2), ROWS - 1, ROWS - 2):
            live = live.step(data.ts[row], data.ys[1, row], _input(data, row))
    states = _live(case, data, 1)
    case.assert_same(_stacked([live]), _stacked(states[-1:]))
    np.testing.assert_equal(np.asarray(live.nis), np.asarray(states[-2].nis))


@check("live smooth", when=lambda case: case.can(Feature.SMOOTH))
def smoothing_live_is_smooth(case):
    data = case.data()
    key = jax.random.fold_in(KEY, 1)
    live = fx.Online(case.filter(), key=key, period=STEP, lag=4 * STEP)
    for row, t in enumerate(data.ts):
        live = live.step(t, data.ys[1, row], _input(data, row))
    found = live.smoothed(data.ts[-3])
    expected = case.run(data, verb=fx.smooth).at(1, -3)
    if case.filter_name == "IteratedKalman" and not case.kind.is_linear_gaussian:
        # It sums up the earlier rows as a Gaussian, which `smooth` need not do.
        np.testing.assert_allclose(found.mean, expected.mean, atol=0.1)
    else:
        found = Answer(np.asarray(found.mean), np.asarray(found.cov))
        case.assert_same(found, expected, redrawn=True)


@check("expect", when=lambda case: not case.has(Feature.LIKELIHOOD))
def the_expected_reading_is_the_forecast(case):
    data = case.data()
    live = _live(case, data, 1)[-2]
    found = live.expect(data.ts[-1], _input(data, -1))
    if case.has(Feature.CLUTTER):
        assert found.mean.shape == (case.setting.m,)
        return
    whole = _run(case.filter(), data, extras=True)
    expected = Answer(whole.reading_mean, whole.reading_cov).at(1, -1)
    case.assert_same(Answer(found.mean, found.cov), expected)


@check("live")
def a_step_that_is_thrown_away_changes_nothing(case):
    data = case.data()
    states = _live(case, data, 1)
    states[-2].step(data.ts[-1] + STEP, None, _input(data, -1))
    again = states[-2].step(data.ts[-1], data.ys[1, -1], _input(data, -1))
    np.testing.assert_array_equal(again.mean, states[-1].mean)


# 3. Units do not matter.


def _check_units(case, verb, setting=None, rows=ROWS):
    setting = setting or case.setting
    data = case.data(rows, setting)
    expected = case.run(data, setting, verb)
    for unit in ("state_unit", "reading_unit", "time_unit"):
        for factor in (1e-4, 1e4):
            found = case.run(data, setting.but(**{unit: factor}), verb)
            if case.has(Feature.DIFFUSE) and unit == "state_unit":
                # A flat prior has no units to cancel those of the state.
                found = found._replace(log_likelihood=None)
            case.assert_same(found, expected)


@check()
def units_do_not_matter(case):
    _check_units(case, fx.run)


# An ARMA model: exact readings shrink a variance at every row, until it underflows.
_ARMA = {"unrest": 0, "lag": 1}
_FADING_ROWS = 130


def _can_fade(case, *features):
    return case.has(Feature.EXACT) and all(case.can(x) for x in features)


@check("smooth", when=lambda case: _can_fade(case, Feature.SMOOTH))
def a_variance_may_fade_in_any_units(case):
    for verb in (fx.run, fx.smooth):
        _check_units(case, verb, case.setting.but(**_ARMA), _FADING_ROWS)


@check("C", when=lambda case: _can_fade(case, Feature.EXPORT))
def a_variance_may_fade_through_subnormal_numbers(case):
    setting = case.setting.but(**_ARMA)
    data = case.data(_FADING_ROWS, setting)
    with tempfile.TemporaryDirectory() as folder:
        results, means, _ = replay(
            case.filter(setting), Path(folder), data.ts, data.ys[1], None, ()
        )
    assert not results.any()
    case.assert_same(Answer(means, None), case.run(data, setting).at(1))


def _keeps_remainders(case):
    is_plain = case.filter_name in (
        "Kalman",
        "ExtendedKalman",
        "UnscentedKalman",
        "TwoStep",
    )
    return is_plain and not case.is_wide and case.kind_name in ("inputs", "heavy tails")


@check(when=_keeps_remainders)
def steps_too_small_for_float32_add_up(case):
    data = case.data(LONGEST)
    inputs = None if data.inputs is None else np.ones_like(data.inputs)
    data = data._replace(ts=2e-8 * data.ts, ys=np.nan * data.ys, inputs=inputs)
    found = case.run(data).mean
    at_once = case.run(data._replace(ts=np.sign(data.ts) * data.ts[-1])).mean
    assert np.abs(at_once[:, -1] - at_once[:, 0]).max() > 5e-7
    np.testing.assert_allclose(found[:, -1], at_once[:, -1], 0, 1e-7)


# 4. Order does not matter.


def _draws_for_each_reading(case):
    is_heavy = case.kind_name in ("heavy tails", "Cauchy")
    return is_heavy and case.filter_name.startswith("RaoBlackwellised")


def _check_order(case, verb):
    data = case.data()
    expected = case.run(data, verb=verb)
    found = case.run(data, case.setting.but(readings_reversed=True), verb)
    case.assert_same(found, expected, redrawn=_draws_for_each_reading(case))
    found = case.run(data, case.setting.but(states_reversed=True), verb)
    case.assert_same(found, expected, redrawn=True)
    found = case.run(data._replace(ys=data.ys[::-1]), verb=verb)
    case.assert_same(_of_path(found, slice(None, None, -1)), expected, redrawn=True)


@check()
def order_does_not_matter(case):
    _check_order(case, fx.run)


@check("smooth", when=lambda case: case.can(Feature.SMOOTH))
def smoothing_obeys_the_rules_too(case):
    _check_units(case, fx.smooth)
    _check_order(case, fx.smooth)
    _check_covariance(case, fx.smooth)


def _below_a_ceiling(ceiling, x, u):
    return x[:1] + x[1:2] - ceiling


class _Limited(Case):
    """With a limit on the sum of two states, which binds on most paths."""

    def filter(self, setting=None):
        s = setting or self.setting
        limits = converted(s, _below_a_ceiling, np.float32(0.3), np.eye(1) * s.state_unit)
        return fx.IteratedKalman(self.kind.model(s), 4, 2, constraints=limits)


def _takes_limits(case):
    return case.filter_name == "IteratedKalman" and case.kind_name == "three states"


@check("limits", when=_takes_limits)
def limits_hold_in_any_units_and_order(case):
    limited = _Limited(case.filter_name, case.kind_name, case.precision)
    sums = limited.run(limited.data()).mean[..., :2].sum(axis=-1)
    assert sums.max() == pytest.approx(0.3, abs=1e-4)
    _check_units(limited, fx.run)
    _check_order(limited, fx.run)


# 5. A gap is nothing.


def _without_unread_inputs(data):
    if data.inputs is not None:
        data.inputs[np.isnan(data.ys[..., -1]).all(axis=0), -1] = np.nan
    return data


@check()
def a_gap_is_nothing(case):
    data = case.data()
    expected = case.run(data)
    case.assert_same(case.run(_without_unread_inputs(case.data())), expected)
    hidden = np.ma.masked_array(np.nan_to_num(data.ys, nan=1e6), np.isnan(data.ys))
    estimate = _run(case.filter(), data._replace(ys=hidden))
    case.assert_same(Answer.of(estimate), expected)
    if not _misses_tell(case):
        predicted = np.asarray(estimate.predicted_mean)[:, 3]
        case.assert_same(Answer(expected.mean[:, 3], None), Answer(predicted, None))


# 6. A stranger is left alone.


def _check_stranger(case, setting, rows):
    """The last state is as it would be without readings, or the filter says that it is not."""
    data = case.data(rows, setting)
    with recorded_warnings() as said:
        found = case.run(data, setting)
    # Only a filter of weighted points has an excuse: they may be too few.
    if said and case.filter_name.startswith(("Particle", "RaoBlackwellised", "Grid")):
        return
    with recorded_warnings():
        alone = case.run(data._replace(ys=np.nan * data.ys), setting)
    parts = [
        Answer(x.mean[..., -1], None if x.cov is None else x.cov[..., -1, -1])
        for x in (found, alone)
    ]
    if case.recipe.draws is None:
        case.assert_same(*parts)
        return
    shift = (parts[0].mean - parts[1].mean) / np.sqrt(parts[1].cov)
    ratio = np.sqrt(parts[0].cov / parts[1].cov)
    assert np.sqrt(np.mean(shift[:, -1] ** 2)) < 0.7
    assert 0.7 < np.median(ratio[:, -1]) < 1.3


@check(when=lambda case: case.has(Feature.VECTOR))
def a_stranger_is_left_alone(case):
    for noise in (1, 1e-2, 1e-5 if case.has(Feature.SAMPLED) else 0.1):
        _check_stranger(case, case.setting.but(coupling=0, noise=noise), ROWS)


@check(when=lambda case: case.has(Feature.VECTOR) and case.can(Feature.DISCRETE))
def a_constant_keeps_its_spread(case):
    constant = case.setting.but(coupling=0, unrest=0)
    _check_stranger(case, constant, ROWS)
    if case.filter_name.startswith("Particle"):  # Resampling wears it down slowly.
        _check_stranger(case, constant.but(noise=0.5), LONGEST)


# 7. A gradient is the slope.


def _check_slopes(case, slope_and_value):
    """Along the readings' noise and the coupling, and up from no process noise at all."""
    build = case.recipe.continuous or case.recipe.build
    h = 1e-5 if case.is_wide else 1e-2

    def filter_at(setting):
        return build(case.kind.model(setting), setting)

    def check(setting, name):
        filters = [
            filter_at(setting.but(**{name: getattr(setting, name) + k * h}))
            for k in range(3)
        ]
        numbers = [eqx.filter(x, eqx.is_inexact_array) for x in filters]
        direction = jax.tree.map(_one_sided(h), *numbers)
        slopes, values = zip(
            *(slope_and_value(x, direction) for x in filters), strict=True
        )
        tolerance = 1e-4 if case.is_wide else 3e-2
        expected = _one_sided(h)(*values)
        assert slopes[0] == pytest.approx(expected, tolerance, tolerance), name

    check(case.setting, "noise")
    check(case.setting, "coupling")
    if case.has(Feature.DISCRETE) and not case.recipe.draws:  # A draw has a root in it.
        check(case.setting.but(unrest=0), "unrest")


def _one_sided(h):
    def slope(*values):
        a, b, c = (np.nan_to_num(np.asarray(x, float), posinf=0) for x in values)
        return np.asarray((4 * (b - a) - (c - a)) / (2 * h), np.asarray(values[0]).dtype)

    return slope


def _loss(data):
    def loss(filter):
        estimate = _run(filter, data._replace(ys=data.ys[:2]))
        likelihood = estimate.log_likelihood
        return jnp.sum(estimate.mean**2) + (0 if likelihood is None else likelihood.sum())

    return loss


def _has_a_slope(case):
    """The run of a filter that makes choices jumps, and its gradient is right on average."""
    chooses = case.kind.has_choices and case.recipe.continuous is not None
    return not (chooses or _draws_for_each_reading(case))


@check("gradient", when=_has_a_slope)
def a_gradient_is_the_slope(case):
    both = eqx.filter_jit(
        eqx.filter_value_and_grad(_loss(_without_unread_inputs(case.data())))
    )

    def slope_and_value(filter, direction):
        with jax.numpy_dtype_promotion("strict"):
            value, gradient = both(filter)
        return sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, direction))), value

    _check_slopes(case, slope_and_value)


@check("forward mode", when=_has_a_slope)
def a_forward_derivative_is_the_slope(case):
    loss = _loss(_without_unread_inputs(case.data()))

    @eqx.filter_jit
    def slope_and_value(filter, direction):
        numbers, rest = eqx.partition(filter, eqx.is_inexact_array)
        return jax.jvp(lambda x: loss(eqx.combine(x, rest)), (numbers,), (direction,))[
            ::-1
        ]

    _check_slopes(case, slope_and_value)


# 8. What a user holds never changes, and a change that they make is never missed.


@check()
def what_a_user_holds_is_theirs(case):
    filter = case.filter()
    data = case.data()
    first = _run(filter, data)
    kept = Answer.of(first)
    np.testing.assert_equal(tuple(data), tuple(case.data()))

    data.ys[:, 1:] += 0.25
    data.ts[:] += STEP
    second = Answer.of(_run(filter, data))
    assert np.abs(second.mean - kept.mean).max() > 1e-3
    np.testing.assert_equal(tuple(second), tuple(Answer.of(_run(case.filter(), data))))
    np.testing.assert_equal(tuple(Answer.of(first)), tuple(kept))
    np.testing.assert_array_equal(first.ts, case.data().ts)


# 9. Bounds and covariances are honest, and a right filter raises no warning.

_SETTLED = slice(None), slice(4, None)  # By then a flat prior is forgotten.


def _with_stderr(values):
    """Rows are correlated, but paths are not."""
    means = values.reshape(PATHS, -1).mean(axis=1)
    return means.mean(), means.std(ddof=1) / np.sqrt(PATHS)


def _check_covariance(case, verb):
    data = case.data(60, gaps=False)
    mean, cov, _ = case.run(data, verb=verb).at(*_SETTLED)
    errors = _errors(case.filter().model, data.xs[_SETTLED], mean)
    rank = errors.shape[-1] - case.has(Feature.EXACT)
    inverse = np.linalg.pinv(cov, 1e-5, hermitian=True)
    nees, stderr = _with_stderr(np.einsum("...i,...ij,...j", errors, inverse, errors))
    approximation = 0 if case.kind.is_linear_gaussian else 0.1
    assert abs(nees / rank - 1) < 4 * stderr / rank + approximation


@check(when=lambda case: case.recipe.is_right)
def a_right_filter_has_an_honest_covariance(case):
    _check_covariance(case, fx.run)


def _is_near_or_warned(case, read, prior, truth, width):
    """A Gaussian filter finds a constant from its readings, or says that it may not have."""
    model = fx.Model(
        fx.Discrete(1.0, 0.0), fx.Sampled(read, fx.noise.Normal(width)), prior
    )
    ys = np.tile(read(0, np.asarray(truth), None), (ROWS, 1))
    with recorded_warnings() as said:
        found = fx.run(case.recipe.build(model, case.setting), np.arange(ROWS), ys)
    misses = np.abs(read(0, found.mean[-1], None) - ys[0])
    assert said or np.all(misses < 3 * np.asarray(width))


def _linearises(case):
    """The kind of model plays no part, so one of them stands for all."""
    is_gaussian = case.can(Feature.BANK) or case.filter_name == "InteractingModels"
    return is_gaussian and case.kind_name == "inputs"


def _polar(t, x, u):
    return jnp.stack([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])])


@check("far start", when=_linearises)
def a_failed_linearisation_is_not_silent(case):
    prior = fx.Gaussian([30.0, 30.0], 400.0)
    _is_near_or_warned(case, _polar, prior, [44.0, -24.0], [0.1, 0.01])


@check("far start", when=_linearises)
def a_blind_update_is_not_silent(case):
    prior = fx.Gaussian([0.0, 0.0], 1.0)
    _is_near_or_warned(case, lambda t, x, u: x**2, prior, [1.5, 0.5], 0.1)


def _has_residuals(case):
    if case.kind_name == "clutter":
        return "Kalman" in case.filter_name and not case.recipe.draws
    return case.kind_name != "own sensor"


@check(when=lambda case: case.recipe.is_right and _has_residuals(case))
def a_right_filter_passes_diagnose(case):
    """One in twenty may fail by chance, so only a failure beyond chance counts."""
    checks = fx.diagnose(_run(case.filter(), case.data(60))).checks
    assert {
        k: x for k, x in checks.items() if (x.p_value or 1) < 1e-4 or x.p_value == 0
    } == {}


@check("bound")
def no_filter_beats_a_lower_bound(case):
    data = case.data(60, gaps=False)
    model = case.filter().model
    errors = _errors(model, data.xs, case.run(data).mean)[_SETTLED]
    mse, stderr = _with_stderr(np.sum(errors**2, axis=-1))
    with contextlib.suppress(ValueError):  # A bound is valid, or refused.
        floor = fx.bounds.information(model, data.ts, paths=256, inputs=data.inputs)
        assert np.trace(floor[4:], axis1=1, axis2=2).mean() < mse + 4 * stderr
