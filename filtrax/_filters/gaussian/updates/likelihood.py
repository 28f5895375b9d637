"""The update that keeps the exact mean and covariance, for any likelihood."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...._checks.errors import Caution
from ...._engine import select
from ...._numerics import moments
from ...._numerics.factor import Factor, unit_lower
from ...._numerics.linalg import matmul, matvec, safe_sqrt
from ...._numerics.loops import anywhere
from ....quadrature import GaussHermite
from ...base import Notes
from .base import Change, Prediction
from .moments import quadrature_notes

_WIDER = 4.0  # A slice with this many times the variance has met another peak.
_UNSEEN = Caution(
    7,
    "a reading's likelihood depends on more directions of the state than were matched, "
    "or has no slope to find them by. Raise directions=, or use Particle.",
)


def match_likelihood(prediction: Prediction, y: Array, directions: int) -> Change:
    """It works on the z of x = m ⊞ L z, and moves the result to the frame at the end."""
    model = prediction.model
    belief = prediction.belief
    frame = prediction.frame
    step = prediction.step
    d = model.dimension
    eye = jnp.eye(model.dimension, dtype=y.dtype)

    # With one direction in all, the whole row is one likelihood.
    together = d == 1 or len(y) == 1
    order = jnp.arange(1)
    if not together:
        fits = jax.lax.stop_gradient(model.sensor.log_terms(belief.mean, y, step))
        # Readings that fit equally well go by their values.
        order = jnp.argsort(y)
        order = order[jnp.argsort(-fits[order])]

    def take(carry: tuple[Array, Factor], i: Array) -> tuple[tuple, tuple[Array, ...]]:
        shift, factor = carry
        root = factor.columns * safe_sqrt(factor.weights)[None]

        def log_likelihood(w: Array) -> Array:
            change = matvec(belief.factor.columns, shift + matvec(root, w))
            x = model.space.plus(belief.mean, change)
            terms = model.sensor.log_terms(x, y, step)
            return jnp.sum(terms) if together else terms[i]

        basis, found, unseen = _tilted(log_likelihood, eye, min(d, directions))
        inside = matmul(root, basis)
        spread = Factor.nearest(found.cov)
        after = spread.with_columns(matmul(inside, spread.columns))
        if d > 1:
            after = after.plus(
                Factor(root - matmul(inside, basis.T), jnp.ones_like(shift))
            )
        moved = (shift + matvec(inside, found.mean), after.triangular())
        seen = jnp.any(step.seen) if together else step.seen[i]
        return select(seen, moved, carry), (
            jnp.where(seen, found.log_total, 0),
            seen & unseen,
            seen & found.unresolved,
        )

    start = (jnp.zeros(d, y.dtype), Factor(eye, frame.weights))
    (shift, factor), (logs, unseen, unresolved) = jax.lax.scan(take, start, order)
    notes = Notes(log_likelihood=jnp.sum(logs), cautions={_UNSEEN: jnp.any(unseen)})
    notes = quadrature_notes(logs, unresolved).then(notes)
    after = factor.with_columns(unit_lower(matmul(frame.columns, factor.columns)))
    return Change(matvec(frame.columns, shift), after, notes)


def _tilted(
    log_likelihood: moments.LogLikelihood, eye: Array, r: int
) -> tuple[Float[Array, "d r"], moments.Tilted, Array]:
    """The directions that matter, the moments along them, and whether any was missed."""
    if len(eye) == 1:
        found = moments.in_one_direction(lambda w: log_likelihood(w[None]), eye)
        return eye, found, jnp.asarray(False)
    probes = jnp.concatenate([0 * eye[:1], 1.5 * eye, -1.5 * eye])
    values, slopes = jax.lax.map(jax.value_and_grad(log_likelihood), probes)
    basis, left = moments.leading_directions(
        jnp.where(jnp.isfinite(slopes), slopes, 0), r
    )
    unseen = (left[-1] > 0.05) | (jnp.all(basis == 0) & jnp.any(values != values[0]))

    def along_all() -> moments.Tilted:
        rule = GaussHermite({2: 9, 3: 5}.get(r, 3)).nodes(r)
        nodes, weights = (jnp.asarray(x, eye.dtype) for x in rule[:2])
        return moments.around_the_peak(
            lambda w: log_likelihood(matvec(basis, w)), eye[0, :r], nodes, weights
        )

    several = left[0] > 1e-6
    zero = jnp.zeros(r, eye.dtype)
    whole = blank = moments.Tilted(zero[0], zero, eye[:r, :r], jnp.asarray(False))
    if r > 1:
        whole = jax.lax.cond(
            anywhere(several), lambda: select(several, along_all(), blank), lambda: blank
        )
    # With one direction this slice is the answer. With several it checks for another peak.
    through = jax.lax.stop_gradient(whole.mean)
    line = moments.in_one_direction(
        lambda w: log_likelihood(matvec(basis, through.at[0].set(w))), eye
    )
    found = line._replace(
        mean=zero.at[0].set(line.mean[0]), cov=blank.cov.at[0, 0].set(line.cov[0, 0])
    )
    alone = line.cov[0, 0] + (line.mean[0] - through[0]) ** 2 < _WIDER * whole.cov[0, 0]
    whole = whole._replace(unresolved=whole.unresolved | ~alone)
    return basis, found if r == 1 else select(several, whole, found), unseen
