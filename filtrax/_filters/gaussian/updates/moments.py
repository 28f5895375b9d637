"""The update that keeps the exact mean and covariance, for additive noise of any density."""

import functools
import itertools
import math
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...._checks.errors import Caution, Result
from ...._engine import select
from ...._numerics import moments
from ...._numerics.angles import mask
from ...._numerics.conditioning import absorb
from ...._numerics.factor import Factor, unit_lower
from ...._numerics.linalg import divide, safe_sqrt
from ....noise import AbstractNoise
from ....noise._base import Components
from ....noise._normal import normal_log_density
from ...base import Notes
from ...standardised import standardised
from .base import Change, Prediction
from .kalman import digits_caution, read_back

_UNROLLED_READINGS = 8
# Readings are matched together up to this many choices of components times d². More is
# spent from three readings on, where a majority can outvote an outlier.
_CHOICES_FOR_A_PAIR = 128
_MOST_CHOICES = 2048
_MOST_ON_A_LINE = 16  # Readings of a single state.
_TIE = 1e-3  # Of two equal and opposite misses, the lower goes first.
_UNRESOLVED = Caution(
    6,
    "the quadrature could not resolve a reading's likelihood, so the moments after it may "
    "be wrong. It may have many peaks, a thin curved ridge, or a peak finer than rounding. "
    "Use Particle, a Sampled sensor if the noise is additive, or float64.",
)


class _Effect(NamedTuple):
    """What a reading says of a value of variance s."""

    log_density: Array
    pull: Array  # g
    trust: Array  # c
    kept: Array  # 1 - c s, worked out without the subtraction
    unresolved: Array


class _Readings(NamedTuple):
    """The readings ride along as more rows of the factor, in units of their noise."""

    joint: Factor  # Of the m readings, and then the d states.
    misses: Float[Array, " m"]
    turns: Float[Array, " m"] | None  # A whole turn of each angle, and else zero.
    seen: Array
    numbers: Array  # Their places in the row as it was given.

    def reordered(self, order: Array) -> "_Readings":
        m = len(order)
        columns = self.joint.columns
        joint = self.joint.with_columns(
            jnp.concatenate([columns[:m][order], columns[m:]])
        )
        return _Readings(joint, *jax.tree.map(lambda x: x[order], self[1:]))


class _Matched(NamedTuple):
    shift: Float[Array, " d"]
    factor: Factor
    log_density: Array
    nis: Array
    unresolved: Array
    left: Float[Array, " m"]  # What remains of each miss.


def quadrature_notes(logs: Array, unresolved: Array) -> Notes:
    """From the log densities that quadrature gave, and whether it vouched for each."""
    code = Result.NO_SUPPORT.when(jnp.any(jnp.isneginf(logs)))
    return Notes(code=code, cautions={_UNRESOLVED: jnp.any(unresolved)})


def _of_mixture(parts: Components, e: Array, s: Array) -> _Effect:
    variances = s + parts.scales**2
    logs = normal_log_density(e - parts.centres, variances)
    top = jax.lax.stop_gradient(jnp.max(logs + jnp.log(parts.weights)))
    shares = parts.weights * jnp.exp(jnp.minimum(logs - top, 60))
    total = jnp.sum(shares)
    shares = shares / total
    pulls = (e - parts.centres) / variances
    pull = jnp.sum(shares * pulls)
    doubt = jnp.sum(shares * (pulls - pull) ** 2)
    kept = jnp.sum(shares * parts.scales**2 / variances) + s * doubt
    trust = jnp.sum(shares / variances) - doubt
    return _Effect(top + jnp.log(total), pull, trust, kept, jnp.asarray(False))


def _by_quadrature(noise: AbstractNoise, i: Array, e: Array, s: Array) -> _Effect:
    def own(x: Array) -> Array:
        return x[..., i] if noise.shape else x

    width = own(noise.finest())
    spread = jnp.sqrt(jnp.maximum(s, jnp.finfo(s.dtype).eps ** 0.5 * width**2))
    centre = 0 if noise.mean is None else own(noise.mean)

    def log_likelihood(w: Array) -> Array:
        return own(noise.log_prob(jnp.broadcast_to(e - spread * w, noise.shape)))

    peak = (e - centre) / spread
    width = width / spread
    found = (
        moments.under_a_bell(log_likelihood, peak, width)
        if noise.is_bell
        else moments.along_a_line(log_likelihood, peak[None], width[None])
    )
    trust = (1 - found.cov[0, 0]) / spread**2
    kept = found.cov[0, 0] + trust * (spread**2 - s)
    return _Effect(found.log_total, found.mean[0] / spread, trust, kept, found.unresolved)


def _in_turn(row: _Readings, noise: AbstractNoise, parts: Components | None) -> _Matched:
    """One reading at a time. `parts` (m, K) stand in for the noise, in the row's order."""
    m = len(row.misses)
    d = len(row.joint.columns) - m

    def miss(e: Array, turn: Array | None) -> Array:
        return e if turn is None else e - turn * jnp.round(divide(e, turn))

    def take(carry: tuple[Factor, Array], own: tuple) -> tuple[tuple, tuple[Array, ...]]:
        (joint, shift) = carry
        (i, parts, turn) = own
        e = miss(row.misses[i] - shift[i], turn)
        s = joint.variances[i]
        effect = (
            _by_quadrature(noise, row.numbers[i], e, s)
            if parts is None
            else _of_mixture(parts, e, s)
        )
        zero = jnp.zeros_like(s)
        silent = _Effect(zero, zero, zero, zero + 1, jnp.asarray(False))
        effect = select(row.seen[i], effect, silent)
        joint, covariances = absorb(joint, i, effect.kept, effect.trust)
        found = (effect.log_density, effect.unresolved, e, s)
        return (joint, shift + covariances * effect.pull), found

    (joint, shift), (logs, unresolved, es, ss) = jax.lax.scan(
        take,
        (row.joint, jnp.zeros(m + d, row.misses.dtype)),
        (jnp.arange(m), parts, row.turns),
        unroll=parts is not None and m <= _UNROLLED_READINGS,
    )
    centres, variances = (
        jnp.broadcast_to(x, m)[row.numbers] for x in (_centre(noise), noise.variance)
    )
    return _Matched(
        shift[m:],
        Factor(unit_lower(joint.columns[m:, :d]), joint.weights[:d]),
        jnp.sum(logs),
        jnp.sum(jnp.where(row.seen, (es - centres) ** 2, 0) / (ss + variances)),
        jnp.any(unresolved),
        miss(row.misses - shift[:m], row.turns),
    )


def _centre(noise: AbstractNoise) -> Array:
    return jnp.zeros_like(noise.finest()) if noise.mean is None else noise.mean


def _as_normal(
    row: _Readings, noise: AbstractNoise, centres: Array, scales: Array
) -> _Matched:
    """The Kalman update, for noise of these means and deviations, () or (m,)."""
    ones = jnp.ones_like(row.misses)
    parts = Components(*((x * ones)[:, None] for x in (ones, centres, scales)))
    return _in_turn(row, noise, parts)


def _by_credibility(
    row: _Readings, noise: AbstractNoise, parts: Components | None
) -> _Matched:
    """First the readings that agree best with the rest and with the prediction.

    An outlier that went first would be believed, and the good readings then rejected.
    """
    centre = _centre(noise)
    width = noise.finest()
    left = (_as_normal(row, noise, centre, width).left - centre) / width
    order = jnp.argsort(jax.lax.stop_gradient(jnp.abs(left) + _TIE * left))
    return _in_turn(row.reordered(order), noise, jax.tree.map(lambda x: x[order], parts))


def _over_choices(row: _Readings, noise: AbstractNoise, parts: Components) -> _Matched:
    """The exact posterior is a Kalman update for each choice of the readings' components."""
    m, count = parts.scales.shape
    choices = np.array(list(itertools.product(range(count), repeat=m)))
    weights, centres, scales = (x[np.arange(m)[None], choices] for x in parts)
    each = jax.lax.map(lambda own: _as_normal(row, noise, *own), (centres, scales))
    # The weights stay outside the logarithm, since one may be zero.
    weights = functools.reduce(operator.mul, weights.T)
    top = jax.lax.stop_gradient(jnp.max(each.log_density + jnp.log(weights)))
    shares = weights * jnp.exp(jnp.minimum(each.log_density - top, 60))
    total = jnp.sum(shares)
    shares = shares / jnp.sum(shares)
    shift = jnp.sum(shares[:, None] * each.shift, axis=0)
    within = Factor(
        jnp.moveaxis(each.factor.columns, 0, 1).reshape(len(shift), -1),
        (shares[:, None] * each.factor.weights).ravel(),
    )
    factor = within.triangular(Factor((each.shift - shift[None]).T, shares))
    plain = _as_normal(row, noise, _centre(noise), jnp.sqrt(noise.variance))
    return plain._replace(shift=shift, factor=factor, log_density=top + jnp.log(total))


def _on_one_line(row: _Readings, noise: AbstractNoise) -> _Matched:
    """Readings that are linear in a single state make one likelihood of it."""
    m = len(row.misses)
    variance = row.joint.weights[0]
    centre = _centre(noise)
    width = noise.finest()
    slopes = row.joint.columns[:m, 0] * safe_sqrt(variance)
    # A reading that is much wider than the prediction needs no cuts of its own.
    steep = jnp.abs(slopes) > 1e-3 * width
    safe = jnp.where(steep, slopes, 1)
    found = moments.along_a_line(
        lambda w: jnp.sum(
            jnp.where(row.seen, noise.log_prob(row.misses - slopes * w), 0)
        ),
        jnp.where(steep, (row.misses - centre) / safe, 0),
        jnp.where(steep, width / jnp.abs(safe), 0),
    )
    finite = jnp.isfinite(noise.variance)
    plain = _as_normal(row, noise, centre, jnp.sqrt(jnp.where(finite, noise.variance, 1)))
    return plain._replace(
        shift=found.mean * safe_sqrt(variance),
        factor=Factor.of(found.cov[0] * variance),
        log_density=found.log_total,
        unresolved=found.unresolved,
    )


def match_noise(prediction: Prediction, y: Array) -> Change:
    """Exact for one reading, and for a row of them where that is cheap."""
    model = prediction.model
    belief = prediction.belief
    frame = prediction.frame
    step = prediction.step
    fit = prediction.fit
    assert fit is not None
    sensor = model.additive("Matching the moments of a noise")
    (m, d) = fit.spread.shape
    noise = sensor.noise
    parts = sensor.noise.components()
    stretch = jnp.where(step.seen, sensor.spread(belief.mean, step), 1)
    per_unit = jnp.where(step.seen, 1 / stretch, 0)
    joint = frame.with_columns(
        jnp.concatenate([per_unit[:, None] * fit.spread, frame.columns])
    )
    if fit.residual is not None:
        joint = joint.plus(fit.residual.scaled(per_unit).triangular())
    turns = jnp.where(mask(sensor.angles, m), math.tau / stretch, 0)
    row = _Readings(
        Factor(joint.columns, joint.weights),
        sensor.residual(y, fit.value, step) / stretch,
        turns if sensor.angles else None,
        step.seen,
        jnp.arange(m),
    )
    if parts is not None:
        parts = Components(*(jnp.broadcast_to(x, (m, x.shape[-1])) for x in parts))

    notes = Notes()
    on_a_line = d == 1 and m <= _MOST_ON_A_LINE and not sensor.angles
    budget = _CHOICES_FOR_A_PAIR if m == 2 else _MOST_CHOICES
    if m == 1:
        found = _in_turn(row, noise, parts)
    elif parts is not None and parts.scales.shape[1] ** m * d**2 <= budget:
        found = _over_choices(row, noise, parts)
    elif on_a_line and model.is_affine(sensor.at(step).function, step.u):
        found = _on_one_line(row, noise)
        parts = None
    else:
        found = _by_credibility(row, noise, parts)
    if parts is None:
        notes = quadrature_notes(found.log_density, found.unresolved)

    variances = stretch**2 * (joint.variances[:m] + noise.finest() ** 2)
    innovation = sensor.residual(y, fit.value + sensor.bias(belief.mean, step), step)
    is_finite = jnp.isfinite(noise.variance) & step.seen
    usual = joint.variances[:m] + jnp.where(is_finite, noise.variance, noise.width**2)
    own = Notes(
        innovation=innovation,
        standardised=standardised(
            sensor, innovation, fit.value, stretch**2 * usual, is_finite
        ),
        nis=found.nis,
        log_likelihood=found.log_density - jnp.sum(jnp.log(jnp.abs(stretch))),
        extras=read_back("sensor", fit.value, fit.slope, belief.mean),
        cautions=digits_caution(belief, fit, variances, step.seen),
    )
    return Change(found.shift, found.factor, notes.then(own))
